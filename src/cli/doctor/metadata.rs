//! The protected resource's metadata (RFC 9728), at each place where clients look for it.

use url::{Position, Url};

use super::front::FirstReply;
use super::report::Status;
use super::wire::{Document, difference, strings};
use super::{Doctor, wire};
use crate::auth::oauth::METADATA_PATH;
use crate::base::net::HttpUrl;
use crate::base::telemetry::clip;

const ROUTE_FIX: &str = "route /.well-known/oauth-protected-resource, and all under it, to the gateway without \
                         rewriting the path; it lies at the host's root, outside any prefix";
const PUBLIC_URL_FIX: &str = "set server.public_url to the URL that clients see, or give hosts the gateway's own URL";

/// Where a client goes to sign in, and what it asks for.
pub struct SignIn {
    pub resource: String,
    pub issuer: String,
    pub scopes: Vec<String>,
}

impl Doctor<'_, '_> {
    pub(super) async fn metadata(&mut self, url: &HttpUrl, front: &FirstReply) -> Option<SignIn> {
        let challenge = |name: &str| front.challenge.as_ref()?.get(name);
        let document = match challenge("resource_metadata") {
            Some(named) => self.named_metadata(url, named).await?,
            None => self.guessed_metadata(url, front).await?,
        };
        let resource = document.json["resource"].as_str().unwrap_or_default();
        // Clients compare parsed URLs, so the case of a host and the slash of a bare origin do not count.
        let typed = &url.url()[..Position::AfterPath];
        if Url::parse(resource).is_ok_and(|url| url.as_str() == typed) {
            self.report.pass("resource", format_args!("the metadata's `resource` is {resource}"));
        } else {
            let (found, hint) = (clip(resource), difference(resource, typed));
            let detail = format_args!("expected the metadata's `resource` to be {typed}, found {found}{hint}");
            self.report.fail("resource", detail, PUBLIC_URL_FIX);
        }
        let Some(issuer) = document.json["authorization_servers"][0].as_str() else {
            self.no_authorization_server();
            return None;
        };
        let scopes = challenge("scope").map(|scope| scope.split_whitespace().collect());
        let scopes = scopes.or_else(|| strings(&document.json["scopes_supported"])).unwrap_or_default();
        let scopes = scopes.into_iter().map(str::to_owned).collect();
        Some(SignIn { resource: resource.to_owned(), issuer: issuer.to_owned(), scopes })
    }

    pub(super) fn no_authorization_server(&mut self) {
        let detail = "none is advertised, so ChatGPT and Claude have nowhere to sign in";
        let mut endpoints = self.config.iter().flat_map(|config| &config.endpoints);
        let fix = match endpoints.any(|endpoint| endpoint.auth.is_behind_access()) {
            true => "turn on Managed OAuth in the Access application, and give the URL that leads through Access",
            false => "add a provider at which hosts can sign in; Privy and Firebase need a bridge in front",
        };
        // A config may mean to serve only callers who bring their own token.
        let status = if self.config.is_some() { Status::Warn } else { Status::Fail };
        self.report.add(status, "authorization server", detail, fix);
    }

    async fn named_metadata(&mut self, url: &HttpUrl, named: &str) -> Option<Document> {
        let [own, _] = well_known(url)?;
        let fetched = match wire::named(named, url) {
            Ok(named) => fetch(self, &named).await,
            Err(why) => Err(why.to_owned()),
        };
        let document = match fetched {
            Ok(document) => document,
            Err(why) => {
                let is_own = Url::parse(named).is_ok_and(|named| named == *own.url());
                let detail = format_args!("{}, which the challenge names, {why}", clip(named));
                self.report.fail("metadata", detail, if is_own { ROUTE_FIX } else { PUBLIC_URL_FIX });
                return None;
            }
        };
        self.report.pass("metadata", format_args!("served at {}", document.url));
        // Some clients never read the challenge.
        match self.first_well_known(url).await {
            Ok(other) if other.json["authorization_servers"] != document.json["authorization_servers"] => {
                let detail = format_args!("{} names other authorization servers than {}", other.url, document.url);
                self.report.warn("metadata", detail, ROUTE_FIX);
            }
            // Then `resource` is wrong too, and says it better.
            Err(_)
                if document.json["resource"].as_str().and_then(|text| Url::parse(text).ok()).as_ref()
                    != Some(url.url()) => {}
            Err(why) => {
                self.report.warn("metadata", format_args!("clients that guess the URL find none: {why}"), ROUTE_FIX)
            }
            Ok(_) => {}
        }
        Some(document)
    }

    async fn guessed_metadata(&mut self, url: &HttpUrl, front: &FirstReply) -> Option<Document> {
        match self.first_well_known(url).await {
            Ok(document) => {
                self.report.pass("metadata", format_args!("served at {}", document.url));
                return Some(document);
            }
            Err(why) if front.is_open && front.challenge.is_none() => self.report.fail(
                "metadata",
                format_args!("the server asks for no sign-in at all: {why}"),
                "give hosts the gateway's URL, not that of the MCP server behind it",
            ),
            Err(why) => self.report.fail("metadata", why, ROUTE_FIX),
        }
        None
    }

    async fn first_well_known(&self, url: &HttpUrl) -> Result<Document, String> {
        let mut places: Vec<_> = well_known(url).into_iter().flatten().collect();
        places.dedup();
        let mut tried = Vec::new();
        for place in places {
            match fetch(self, &place).await {
                Ok(document) => return Ok(document),
                Err(why) => tried.push(format!("{place} {why}")),
            }
        }
        Err(tried.join(", and "))
    }
}

async fn fetch(doctor: &Doctor<'_, '_>, url: &HttpUrl) -> Result<Document, String> {
    let document = wire::document(&doctor.client, url).await.map_err(|why| why.to_string())?;
    document.json["resource"].is_string().then_some(document).ok_or_else(|| "has no `resource`".to_owned())
}

/// With the resource's path, and bare.
fn well_known(url: &HttpUrl) -> Option<[HttpUrl; 2]> {
    let bare = format!("{}{METADATA_PATH}", &url.url()[..Position::AfterPort]);
    let path = Some(url.url().path()).filter(|path| *path != "/").unwrap_or_default();
    Some([HttpUrl::parse(&format!("{bare}{path}")).ok()?, HttpUrl::parse(&bare).ok()?])
}
