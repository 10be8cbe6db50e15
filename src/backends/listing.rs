//! How Doorward asks an upstream for its lists, under its own name.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::timeout;

use super::credentials::{Asserter, CredentialProvider};
use super::peer::{Peer, add_value};
use super::way::Way;
use super::{BackendError, Remote, Upstream, program};
use crate::backends::Context;
use crate::base::net::{Client, NetError};
use crate::protocol::mcp::{self, List};

const MAX_STEP: Duration = Duration::from_secs(20);
/// An older server may never answer a method that it does not know.
const MAX_PROBE: Duration = Duration::from_secs(3);

pub struct Listing {
    pub upstream: Upstream,
    pub way: Way,
    asserter: Option<Arc<Asserter>>,
    client: Client,
    limit: usize,
    /// Whether the upstream spoke both eras when it was last asked.
    spoke_both: AtomicBool,
}

impl Listing {
    pub fn new(context: &Context, upstream: &Upstream, way: Way, presenter: &CredentialProvider) -> Self {
        let (upstream, asserter, limit) = (upstream.clone(), presenter.asserter.clone(), context.max_response_size);
        Self { upstream, way, asserter, client: context.client.clone(), limit, spoke_both: false.into() }
    }

    /// The upstream's newest revision, and the entries of `list`.
    pub async fn read(&self, list: List) -> Result<(String, Vec<Value>), BackendError> {
        let (revision, mut entries) = self.read_into(list, Vec::new(), add_value).await?;
        // A name that is declared in two ways stays in twice, for the catalog to close.
        let mut known = HashSet::new();
        entries.retain(|it| known.insert(json!([it[list.key()], it["securitySchemes"], it["_meta"]]).to_string()));
        Ok((revision, entries))
    }

    /// The same, with `add` putting the text of each entry into `found`. An upstream that speaks
    /// both eras may list other entries in each, so it is asked in both.
    pub async fn read_into<T: Send + 'static>(
        &self,
        list: List,
        found: T,
        add: fn(&mut T, &str),
    ) -> Result<(String, T), BackendError> {
        let remote = match &self.way {
            Way::Http(remote) => remote,
            Way::Stdio(host) => return program::read_into(host, list, self.limit, found, add).await,
        };
        let (client, step, headers) = (&self.client, self.step(), self.headers(remote));
        let read_once = async |mut peer: Peer<'_>, found| {
            let found = within(step, peer.list_into(list, found, add)).await;
            let revision = peer.revision.clone();
            peer.close().await;
            found.map(|found| (revision, found))
        };
        let peer = within(step, Peer::connect(client, remote, headers.clone(), self.limit)).await?;
        let (revision, found) = read_once(peer, found).await?;

        let spoke_both = self.spoke_both.load(Relaxed);
        let probe =
            within(if spoke_both { step } else { MAX_PROBE }, Peer::discover(client, remote, headers, self.limit));
        let second = if mcp::is_stateless(&revision) { None } else { probe.await.ok() };
        self.spoke_both.store(second.is_some(), Relaxed);
        match second {
            Some(peer) => read_once(peer, found).await,
            // One failed request must not make an era's tools, and their schemes, unknown.
            None if spoke_both => Err(BackendError::EraLost),
            None => Ok((revision, found)),
        }
    }

    /// The `_meta` of each of the resources `uris`, or `None` for one that the upstream does not serve.
    pub async fn resource_metas(&self, uris: &[&str]) -> Result<Vec<Option<Value>>, BackendError> {
        let remote = match &self.way {
            Way::Http(remote) => remote,
            Way::Stdio(host) => return program::resource_metas(host, uris).await,
        };
        let step = self.step();
        let mut peer = within(step, Peer::connect(&self.client, remote, self.headers(remote), self.limit)).await?;
        let metas = within(step, async {
            let mut metas = Vec::new();
            for uri in uris {
                metas.push(peer.resource_meta(uri).await?);
            }
            Ok(metas)
        });
        let metas = metas.await;
        peer.close().await;
        metas
    }

    /// How long the pages of one list may take.
    pub fn step(&self) -> Duration {
        match self.way {
            Way::Http(_) => self.upstream.timeout.min(MAX_STEP),
            // A first start may install the program.
            Way::Stdio(_) => self.upstream.timeout,
        }
    }

    pub fn is_like(&self, other: &Self) -> bool {
        let same_assertion = match (&self.asserter, &other.asserter) {
            (Some(own), Some(other)) => own.is_like(other),
            (own, other) => own.is_none() && other.is_none(),
        };
        let same_host = self.way.host().zip(other.way.host()).is_none_or(|(own, other)| own.is_like(other));
        same_assertion && same_host && self.upstream == other.upstream && self.limit == other.limit
    }

    fn headers(&self, remote: &Remote) -> http::HeaderMap {
        let mut headers = remote.headers.clone();
        headers.extend(self.asserter.as_ref().map(|asserter| asserter.about_doorward()));
        headers
    }
}

async fn within<T>(limit: Duration, step: impl Future<Output = Result<T, BackendError>>) -> Result<T, BackendError> {
    timeout(limit, step).await.map_err(|_| NetError::Timeout(limit))?
}
