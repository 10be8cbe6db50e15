//! A client's first request: HTTPS, redirects, the challenge and CORS.

use bytes::Bytes;
use http::header::{
    ACCEPT, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, AUTHORIZATION, CONTENT_TYPE, LOCATION, ORIGIN,
    USER_AGENT, WWW_AUTHENTICATE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::report::Status;
use super::wire::{Bearer, describe};
use super::{Doctor, TIMEOUT, wire};
use crate::base::net::{self, HttpUrl, NetError, OutboundRequest};
use crate::base::telemetry::clip;
use crate::protocol::mcp::{self, header};

const CHATGPT: &str = "openai-mcp/1.0.0 (ChatGPT)";
const CLAUDE: &str = "Claude-User";
const HOST_ORIGINS: [&str; 2] = ["https://chatgpt.com", "https://claude.ai"];
/// Shaped like an API key, so that a gateway does not take it to a provider.
const MADE_UP_TOKEN: &str = "Bearer dwk_doctor-probe";

/// What a client knows after its first request.
pub struct FirstReply {
    /// `None` if no usable one came.
    pub challenge: Option<Bearer>,
    /// Whether the handshake needs no token.
    pub is_open: bool,
    pub clock: Option<i64>,
}

impl Doctor<'_, '_> {
    /// `None` if no MCP server answers at `url`.
    pub(super) async fn front(&mut self, url: &HttpUrl) -> Option<FirstReply> {
        self.https(url);
        let mut url = url.clone();
        let mut reply = self.first_request(&url).await?;
        if reply.status().is_redirection() {
            let next = header::text(reply.headers(), &LOCATION).and_then(|to| url.redirect(to, None));
            let next = next.filter(|_| matches!(reply.status().as_u16(), 307 | 308));
            self.report.add(
                if next.is_some() { Status::Warn } else { Status::Fail },
                "redirect",
                format_args!("{url} answers {}; clients may lose the body or the token on the way", describe(&reply)),
                "give hosts the final URL; if that is a login page, exempt this path from the front proxy's sign-in",
            );
            url = next?;
            reply = self.first_request(&url).await?;
        }
        let (status, is_open) = (reply.status().as_u16(), is_mcp(&reply));
        if status != 401 && !is_open {
            let fix = match status {
                403 => "let hosts through: see `allowed_networks`, and any firewall or bot filter in front",
                429 => "wait for the rate limit to refill, and run this again",
                500.. => "read the log of the server, and see that the front proxy can reach it",
                _ => "check the URL's path (by default /mcp), and that the front proxy routes it to the MCP server",
            };
            let found = format_args!("expected 401 or an MCP reply, but {url} answers {}", describe(&reply));
            self.report.fail("challenge", found, fix);
            return None;
        }
        let made_up = self.initialize(&url, &[(AUTHORIZATION, MADE_UP_TOKEN)]).await.ok();
        let refusal = if is_open { made_up.as_ref().filter(|reply| reply.status() == 401) } else { Some(&reply) };
        let challenge = refusal.and_then(|refusal| self.challenge(refusal, is_open));
        if let Some(made_up) = made_up.as_ref().filter(|_| challenge.is_some() || is_open && refusal.is_none()) {
            self.bad_token(made_up);
        }
        self.hosts(&url, status).await;
        self.cors(&url).await;
        Some(FirstReply { challenge, is_open, clock: wire::clock_offset(reply.headers()) })
    }

    fn https(&mut self, url: &HttpUrl) {
        match (url.url().scheme(), url.url().port()) {
            _ if net::is_loopback(url.url()) => self.report.pass("https", "on loopback, so only for local clients"),
            ("https", None) => self.report.pass("https", "HTTPS on port 443"),
            ("https", Some(port)) => {
                self.report.warn("https", format_args!("the port is {port}"), "serve on 443: Claude uses no other")
            }
            _ => self.report.fail(
                "https",
                "the URL is plain HTTP; ChatGPT and Claude connect only to https",
                "put a TLS proxy or tunnel in front, and set server.public_url to its https URL",
            ),
        }
    }

    async fn first_request(&mut self, url: &HttpUrl) -> Option<Response<Bytes>> {
        let report = |error: NetError| match error {
            NetError::Tls(_) => ("https", error, "serve a public CA's certificate for this name, with its whole chain"),
            _ => ("connect", error, "start the server (`doorward serve`), and check DNS, the port and the front proxy"),
        };
        let reply = self.initialize(url, &[]).await.map_err(report);
        reply.map_err(|(name, error, fix)| self.report.fail(name, format_args!("{url}: {error}"), fix)).ok()
    }

    fn challenge(&mut self, refusal: &Response<Bytes>, is_open: bool) -> Option<Bearer> {
        let headers = refusal.headers();
        let Some(bearer) = wire::bearer(headers) else {
            let renamed = headers.iter().find(|(name, value)| {
                name.as_str().contains("authenticate") && value.as_bytes().to_ascii_lowercase().starts_with(b"bearer")
            });
            let (found, fix) = match (renamed, header::text(headers, &WWW_AUTHENTICATE)) {
                (Some((name, _)), _) => (
                    format!("a front proxy has renamed WWW-Authenticate to {name}"),
                    "have the proxy pass the header unchanged, or map it back",
                ),
                (None, Some(other)) => (
                    format!("the 401 has no Bearer challenge, only {}", clip(other)),
                    "turn off the front proxy's own sign-in for this path and for /.well-known/",
                ),
                (None, None) => (
                    "the 401 has no WWW-Authenticate header; a front proxy may have dropped it".to_owned(),
                    "have the proxy pass the header and the 401 unchanged, without an error page of its own",
                ),
            };
            self.report.fail("challenge", found, fix);
            return None;
        };
        let when =
            if is_open { "the handshake is open, and a bad token gets" } else { "a request without a token gets" };
        match bearer.get("resource_metadata") {
            Some(url) => self.report.pass("challenge", format_args!("{when} 401, which names {}", clip(url))),
            None => self.report.warn(
                "challenge",
                "the challenge has no resource_metadata, so clients must guess where the metadata is",
                "add resource_metadata=\"URL\" to WWW-Authenticate (RFC 9728, section 5.1)",
            ),
        }
        Some(bearer)
    }

    /// A server that never sees the `Authorization` header answers as if none had been sent.
    fn bad_token(&mut self, reply: &Response<Bytes>) {
        let found = match wire::bearer(reply.headers()) {
            Some(bearer) if reply.status() == 401 && bearer.contains_key("error") => {
                return self.report.pass("bad token", "a made-up token gets 401 with an error, so clients refresh");
            }
            _ if reply.status() == 401 => "401 without `error`, as if no token had been sent".to_owned(),
            _ => describe(reply),
        };
        // Of a server that is not Doorward, less is certain.
        self.report.add(
            if self.config.is_some() { Status::Fail } else { Status::Warn },
            "bad token",
            format_args!("expected 401 with error=\"invalid_token\" for a made-up token, found {found}"),
            "have the front proxy pass the Authorization header on, and the server check it",
        );
    }

    async fn hosts(&mut self, url: &HttpUrl, expected: u16) {
        let as_hosts = [
            ("ChatGPT's User-Agent", (USER_AGENT, CHATGPT)),
            ("Claude's User-Agent", (USER_AGENT, CLAUDE)),
            (HOST_ORIGINS[0], (ORIGIN, HOST_ORIGINS[0])),
            (HOST_ORIGINS[1], (ORIGIN, HOST_ORIGINS[1])),
        ];
        let mut sound = true;
        for (who, header) in as_hosts {
            let (who, fix) = match header.0 {
                ORIGIN => (format!("Origin {who}"), "add it to server.allowed_origins"),
                _ => (who.to_owned(), "let it through the bot filter or firewall in front"),
            };
            let found = match self.initialize(url, &[header]).await {
                Ok(reply) if reply.status() == expected || reply.status() == 429 => continue,
                Ok(reply) => describe(&reply),
                Err(error) => error.to_string(),
            };
            self.report.fail("hosts", format_args!("with {who}: expected {expected}, found {found}"), fix);
            sound = false;
        }
        if sound {
            self.report.pass("hosts", "the answer is the same for ChatGPT's and Claude's User-Agent and Origin");
        }
    }

    async fn cors(&mut self, url: &HttpUrl) {
        let origin = (ORIGIN, HOST_ORIGINS[1]);
        let Ok(reply) = self.initialize(url, std::slice::from_ref(&origin)).await else { return };
        if reply.status() == 403 {
            return self.report.skip("cors", "the origin is refused");
        }
        let asked = [
            origin,
            (ACCESS_CONTROL_REQUEST_METHOD, "POST"),
            (ACCESS_CONTROL_REQUEST_HEADERS, "authorization, content-type, mcp-protocol-version"),
        ];
        let names = |reply: &Response<Bytes>, header: HeaderName, any: &[&str]| {
            let mut all = reply.headers().get_all(header).into_iter().flat_map(HeaderValue::to_str);
            all.any(|line| line.split(',').any(|item| any.iter().any(|name| item.trim().eq_ignore_ascii_case(name))))
        };
        let allows = |reply| names(reply, ACCESS_CONTROL_ALLOW_ORIGIN, &["*", HOST_ORIGINS[1]]);
        let found = match &self.client.fetch(Method::OPTIONS, url, headers(&asked), Bytes::new()).await {
            Err(error) => format!("the preflight fails: {error}"),
            Ok(it) if !it.status().is_success() => format!("the preflight gets {}", describe(it)),
            Ok(it) if !allows(it) || !allows(&reply) => "Access-Control-Allow-Origin is missing".to_owned(),
            // The wildcard does not stand for this header.
            Ok(it) if !names(it, ACCESS_CONTROL_ALLOW_HEADERS, &["authorization"]) => {
                "the preflight does not allow Authorization".to_owned()
            }
            _ if reply.status() == 401 && !names(&reply, ACCESS_CONTROL_EXPOSE_HEADERS, &["*", "www-authenticate"]) => {
                "WWW-Authenticate is not exposed".to_owned()
            }
            _ => return self.report.pass("cors", "a browser may send a token and read the challenge"),
        };
        self.report.warn(
            "cors",
            format_args!("{found}, so clients that run in a browser cannot sign in"),
            "have the front proxy pass OPTIONS requests and Access-Control-* headers unchanged",
        );
    }

    /// Sends `initialize`, and ends any session that it opens.
    pub(super) async fn initialize(
        &self,
        url: &HttpUrl,
        extra: &[(HeaderName, &str)],
    ) -> Result<Response<Bytes>, NetError> {
        let [.., revision] = mcp::HANDSHAKE_REVISIONS;
        let params = json!({ "protocolVersion": revision, "capabilities": {}, "clientInfo": mcp::implementation() });
        let body: Bytes =
            json!({ "jsonrpc": "2.0", "id": 1, "method": "initialize", "params": params }).to_string().into();
        let mut sent = headers(extra);
        sent.extend([(ACCEPT, header::JSON_OR_EVENTS), (CONTENT_TYPE, header::JSON)]);
        sent.entry(USER_AGENT).or_insert(net::AGENT);
        let request = || OutboundRequest::new(Method::POST, url, body.clone()).with(&sent).repeatable(true);
        let exchange = async {
            let (head, mut body) = self.client.send(request).await?.into_parts();
            // A stream need never end.
            let start = match header::is_events(&head.headers) {
                true => Bytes::new(),
                false => net::read_while(&mut body, |size| size <= 1 << 20).await?.0,
            };
            Ok::<_, NetError>(Response::from_parts(head, start))
        };
        let reply = timeout(TIMEOUT, exchange).await.map_err(|_| NetError::Timeout(TIMEOUT))??;
        if let Some(session) = reply.headers().get(header::SESSION) {
            sent.insert(header::SESSION, session.clone());
            let _ = self.client.fetch(Method::DELETE, url, sent, Bytes::new()).await;
        }
        Ok(reply)
    }
}

/// A stateless server refuses `initialize`, but in MCP's own words.
pub fn is_mcp(reply: &Response<Bytes>) -> bool {
    let json: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
    match reply.status().as_u16() {
        200 => json["jsonrpc"] == "2.0" || header::is_events(reply.headers()),
        400 | 404 => json["jsonrpc"] == "2.0" && json["error"]["code"].as_i64().is_some_and(|code| code < 0),
        _ => false,
    }
}

pub fn headers(pairs: &[(HeaderName, &str)]) -> HeaderMap {
    pairs.iter().filter_map(|(name, value)| Some((name.clone(), value.parse().ok()?))).collect()
}
