//! Loads a config, and fetches the OpenAPI documents that it names by URL. A load waits a moment for them.
//! One that is late, down or unusable goes on being fetched, and its arrival is a reason to load again.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http::header::{ACCEPT, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method};
use tokio::task::JoinError;
use tokio::time::timeout;

use super::block_on;
use super::output::Error;
use crate::backends::rest::openapi::MAX_SIZE;
use crate::base::cache::{Refreshed, Schedule};
use crate::base::crypto::{Digest, digest};
use crate::base::net::{AGENT, Client, HttpUrl, NetError, OutboundRequest, read_body};
use crate::config::{self, CompiledApis, DocumentRequest, Invalid, Loaded, Source};

/// For all documents together: at the start, and in a reload, which may carry a revocation.
const FIRST_WAIT: Duration = Duration::from_secs(5);
const RELOAD_WAIT: Duration = Duration::from_secs(1);
const FETCH_TIMEOUT: Duration = Duration::from_secs(60);
/// A document that has arrived is fetched again only while a load rejects it.
const SCHEDULE: Schedule = Schedule {
    every: Duration::from_secs(10 * 365 * 24 * 3600),
    demand_gap: Duration::ZERO,
    notice_gap: Duration::from_secs(4),
};

pub struct Loader {
    source: Source,
    /// By `DocumentRequest::id`.
    fetches: HashMap<String, Fetch>,
}

struct Fetch {
    latest: Refreshed<Result<(Bytes, Digest), String>>,
    /// Of the copy that the last load was given.
    given: Option<Digest>,
    is_rejected: bool,
}

/// The config that `-c` names.
pub fn source(path: Option<&Path>) -> Result<Source, Error> {
    Source::from_argument(path).map_err(|error| Error::wrong(format!("the config cannot be read: {error}")))
}

/// For a command that does not serve.
pub fn once(source: Source) -> Result<Loaded, Error> {
    block_on(async { Ok(Loader::start(source).await?.1) })
}

impl Loader {
    /// Makes the first load.
    pub async fn start(source: Source) -> Result<(Self, Loaded), Error> {
        let mut loader = Self { source, fetches: HashMap::new() };
        let loaded = loader.load(FIRST_WAIT).await.map_err(|panic| Error::Failed(panic.to_string()))??;
        Ok((loader, loaded))
    }

    /// Loads again, with each document fetched anew if `refetch`. That must not hold for a load that
    /// a late document caused, or two slow documents would set each other off for ever.
    pub async fn reload(&mut self, refetch: bool) -> Result<Result<Loaded, Invalid>, JoinError> {
        if refetch {
            self.fetches.clear();
        }
        self.load(if refetch { RELOAD_WAIT } else { Duration::ZERO }).await
    }

    /// These APIs are being served now. Later loads fall back on their documents and hold new names against theirs.
    pub fn commit(&mut self, apis: CompiledApis) {
        self.source.documents.in_use = apis;
    }

    /// Whether a document has come that the last load did not have. Asks again for those that it rejected.
    pub fn poll_documents(&self) -> bool {
        self.fetches.values().filter(|fetch| fetch.is_rejected).for_each(|fetch| fetch.latest.invalidate());
        self.fetches.values().any(|fetch| matches!(fetch.newest(), Some(Ok((_, hash))) if Some(hash) != fetch.given))
    }

    async fn load(&mut self, wait: Duration) -> Result<Result<Loaded, Invalid>, JoinError> {
        let (outcome, has_new_urls) = self.attempt().await?;
        if !has_new_urls {
            return Ok(outcome);
        }
        drop(outcome);
        // Past the wait, the load goes on without what is late.
        let _ = timeout(wait, join_all(self.fetches.values().map(|fetch| fetch.latest.settled()))).await;
        Ok(self.attempt().await?.0)
    }

    /// Loads with the documents at hand. The flag says whether that has started a fetch.
    async fn attempt(&mut self) -> Result<(Result<Loaded, Invalid>, bool), JoinError> {
        let mut source = self.source.clone();
        for (id, fetch) in &mut self.fetches {
            let Some(newest) = fetch.newest() else { continue };
            fetch.given = newest.as_ref().ok().map(|(_, hash)| *hash);
            source.documents.fetched.insert(id.clone(), newest.map(|(text, _)| text));
        }
        let outcome = tokio::task::spawn_blocking(move || config::load(&source)).await?;
        let (Ok(Loaded { wanted, .. }) | Err(Invalid { wanted, .. })) = &outcome;
        self.fetches.retain(|id, _| wanted.iter().any(|request| request.id == *id));
        let has_new_urls = self.fetches.len() < wanted.len();
        for request in wanted {
            let fetch = self.fetches.entry(request.id.clone()).or_insert_with(|| Fetch::start(request.clone()));
            fetch.is_rejected = request.is_rejected;
        }
        Ok((outcome, has_new_urls))
    }
}

impl Fetch {
    fn start(request: DocumentRequest) -> Self {
        let latest = Refreshed::start(SCHEDULE, move || {
            let DocumentRequest { client, url, headers, .. } = request.clone();
            async move {
                let text = fetch_document(&client, &url, headers).await.map_err(|why| Some(Err(why)))?;
                Ok(Ok((text.clone(), digest(&text))))
            }
        });
        Self { latest, given: None, is_rejected: false }
    }

    fn newest(&self) -> Option<Result<(Bytes, Digest), String>> {
        self.latest.latest().map(|(newest, _)| (*newest).clone())
    }
}

/// One attempt, through one redirect on the URL's own origin.
pub async fn fetch_document(client: &Client, url: &HttpUrl, mut headers: HeaderMap) -> Result<Bytes, String> {
    headers.insert(ACCEPT, HeaderValue::from_static("application/json, application/yaml, */*;q=0.5"));
    headers.entry(USER_AGENT).or_insert(AGENT);
    let exchange = async {
        let get = |url| OutboundRequest::new(Method::GET, url, Bytes::new()).with(&headers).accept_gzip();
        let mut reply = client.send(|| get(url)).await?;
        let location = reply.headers().get(LOCATION).filter(|_| reply.status().is_redirection());
        let next = location.and_then(|to| url.redirect(to.to_str().ok()?, None));
        if let Some(next) = &next {
            reply = client.send(|| get(next)).await?;
        }
        Ok(match reply.status() {
            status if status.is_success() => Ok(read_body(reply.body_mut(), MAX_SIZE).await?),
            status => Err(format!("it answered {status}")),
        })
    };
    let outcome = timeout(FETCH_TIMEOUT, exchange).await.unwrap_or(Err(NetError::Timeout(FETCH_TIMEOUT)));
    outcome.map_err(|error| error.to_string())?
}
