//! Why `upstream.url` answers, but not as Streamable HTTP: it is the old transport, or the path is wrong.

use bytes::Bytes;
use http::header::{ACCEPT, HOST};
use http::{HeaderMap, HeaderValue, Method};
use http_body_util::BodyExt;
use tokio::time::timeout;

use super::front::is_mcp;
use super::{Doctor, front};
use crate::base::net::{Client, HttpUrl, OutboundRequest};
use crate::protocol::mcp::header;

/// The old transport's first event is a line or two.
const MAX_GREETING: usize = 4096;

/// What was found, and its fix.
pub struct Finding {
    pub found: String,
    pub fix: String,
}

impl Doctor<'_, '_> {
    /// `headers` are the upstream's. Another path may be another app's, so it gets none of them but `Host`.
    pub(super) async fn find_transport(&self, url: &HttpUrl, headers: &HeaderMap) -> Option<Finding> {
        let host: Vec<_> = header::text(headers, &HOST).map(|host| (HOST, host)).into_iter().collect();
        let is_old = self.greets_as_old(url, headers).await;
        for other in neighbours(url, &["mcp", "mcp/", ""]) {
            if self.initialize(&other, &host).await.is_ok_and(|reply| reply.status() == 200 && is_mcp(&reply)) {
                let fault = if is_old { "it is the old HTTP+SSE transport" } else { "the path is wrong" };
                let found = format!("{fault}, and Streamable HTTP answers at {other}");
                return Some(Finding { found, fix: format!("set upstream.url = \"{other}\"") });
            }
        }
        let mut old = is_old.then(|| url.clone());
        for other in neighbours(url, &["sse"]) {
            if old.is_none() && self.greets_as_old(&other, &front::headers(&host)).await {
                old = Some(other);
            }
        }
        old.map(|old| Finding {
            found: format!("{old} is the old HTTP+SSE transport"),
            fix: format!(
                "set upstream.transport = \"sse\" and upstream.url = \"{old}\", or run it over stdio with upstream.command"
            ),
        })
    }

    /// That transport answers a GET with an `endpoint` event.
    async fn greets_as_old(&self, url: &HttpUrl, headers: &HeaderMap) -> bool {
        let events = HeaderValue::from_static("text/event-stream");
        let request = || OutboundRequest::new(Method::GET, url, Bytes::new()).with(headers).with([(&ACCEPT, &events)]);
        let greeting = async {
            let reply = self.client.send(request).await.ok()?;
            let mut body = header::is_events(reply.headers()).then(|| reply.into_body())?;
            let mut start = Vec::new();
            while start.len() < MAX_GREETING {
                start.extend(body.frame().await?.ok()?.into_data().ok()?);
                let text = String::from_utf8_lossy(&start);
                if text.lines().any(|line| line.strip_prefix("event:").is_some_and(|event| event.trim() == "endpoint"))
                {
                    return Some(());
                }
            }
            None
        };
        timeout(Client::FETCH_TIMEOUT, greeting).await.is_ok_and(|greeted| greeted.is_some())
    }
}

/// Each of `names` beside the URL's last segment, below it, and at the root.
fn neighbours(url: &HttpUrl, names: &[&str]) -> Vec<HttpUrl> {
    let path = url.url().path().trim_end_matches('/');
    let folders = [path.rsplit_once('/').map_or("", |(folder, _)| folder), path, ""];
    let mut found = Vec::new();
    for name in names {
        for folder in folders {
            let other = HttpUrl::parse(&format!("{}{folder}/{name}", url.origin())).ok();
            found.extend(other.filter(|other| other.url().path() != url.url().path() && !found.contains(other)));
        }
    }
    found
}
