//! Doorward's own list of one server: how it is read, kept fresh, and how far it can be relied on.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use crate::auth::policy::{Listing, Permit, Rules};
use crate::backends::backend::Readiness;
use crate::backends::client::{McpClient, ServerInfo};
use crate::backends::handshake::Era;
use crate::backends::pages::Listed;
use crate::backends::{BackendError, UpstreamServer};
use crate::base::cache::{Refreshed, Schedule};
use crate::base::net::NetError;
use crate::base::telemetry::{Status, clip};
use crate::protocol::mcp::List;

/// The least time between two reads that callers' lists cause by differing from Doorward's.
const DEMAND_GAP: Duration = Duration::from_secs(3);
const NOTICE_GAP: Duration = Duration::from_millis(500);
/// An older server may never answer a method that it does not know.
const PROBE_TIMEOUT: Duration = Duration::from_secs(3);

/// What one read found.
pub struct Edition {
    pub listing: Arc<Listing>,
    /// The text of each entry, if the reader keeps them.
    pub entries: Vec<(List, String)>,
    /// What the server said in each era that it speaks.
    pub eras: Vec<(Era, ServerInfo)>,
    /// How many notices there had been when the read began.
    pub(super) notices: u64,
}

/// What is read of a server.
#[derive(Clone, Copy, PartialEq)]
pub struct Reader {
    pub allow_anonymous: bool,
    pub keeps_entries: bool,
    /// Whether prompts and resources are read too, which tell whose a name is where there are several servers.
    pub reads_all: bool,
    /// For a list, over all its pages.
    pub limit: usize,
}

pub struct OwnList {
    state: Arc<State>,
    editions: Refreshed<Edition>,
}

/// What the background task shares with the callers.
struct State {
    server: ArcSwap<UpstreamServer>,
    reader: Reader,
    status: Status,
    /// The eras of the last read that found any.
    eras: ArcSwap<Vec<Era>>,
    /// When the first of the reads began that have failed in a row.
    failing_since: ArcSwapOption<Instant>,
    /// Whether a read was due and was skipped, since a program is not started just for that.
    is_dormant: AtomicBool,
    /// Whether a call has needed the list since the last read.
    is_wanted: AtomicBool,
}

impl Reader {
    pub fn new(rules: &Rules, limit: usize) -> Self {
        let reads_all = !rules.is_relay();
        Self { allow_anonymous: rules.allow_anonymous, keeps_entries: reads_all || rules.is_locked, reads_all, limit }
    }

    /// A server that speaks both eras may list other entries in each, so it is read in both.
    /// `spoke_both` says that it did last time. It is read as the caller of `user`, or else as Doorward.
    pub async fn read(
        self,
        server: &UpstreamServer,
        user: Option<&Permit>,
        spoke_both: bool,
    ) -> Result<Edition, BackendError> {
        let (notices, patience) = (server.notices.count(), server.settings.list_timeout());
        let (mut listed, mut eras, mut refusal) =
            (Listed::new(self.allow_anonymous, self.keeps_entries), Vec::new(), None);
        for era in server.eras() {
            let mut client = McpClient::new(server, user, self.limit)?;
            let is_probe = era == Era::Stateless && (!eras.is_empty() || refusal.is_some());
            let limit = if is_probe && !eras.is_empty() && !spoke_both { PROBE_TIMEOUT } else { patience };
            match within(limit, client.open(era)).await {
                Ok(info) => {
                    let read = within(patience, self.read_lists(&mut client, &info, listed)).await;
                    client.close().await;
                    listed = read?;
                    eras.push((era, info));
                }
                Err(_) if is_probe => {}
                Err(error @ (BackendError::Refused { .. } | BackendError::Status(_) | BackendError::NotStateless)) => {
                    refusal = Some(error)
                }
                Err(error) => return Err(error),
            }
        }
        match refusal.filter(|_| eras.is_empty()) {
            Some(refusal) => Err(refusal),
            None => Ok(Edition {
                listing: Arc::new(listed.listing),
                entries: listed.entries.unwrap_or_default(),
                eras,
                notices,
            }),
        }
    }

    async fn read_lists(
        self,
        client: &mut McpClient<'_>,
        info: &ServerInfo,
        listed: Listed,
    ) -> Result<Listed, BackendError> {
        let mut listed = client.list(List::Tools, listed).await?;
        for (list, capability) in
            [(List::Prompts, "prompts"), (List::Resources, "resources"), (List::Templates, "resources")]
        {
            if self.reads_all && info.capabilities[capability].is_object() {
                listed = client.list(list, listed).await?;
            }
        }
        if self.reads_all && info.capabilities["extensions"]["io.modelcontextprotocol/events"].is_object() {
            listed = client.list(List::Events, listed).await?;
        }
        Ok(listed)
    }
}

impl Edition {
    pub fn entries_of(&self, list: List) -> impl Iterator<Item = &str> {
        self.entries.iter().filter(move |(of, _)| *of == list).map(|(_, text)| text.as_str())
    }

    pub fn info(&self, era: Era) -> Option<&ServerInfo> {
        self.eras.iter().find(|(spoken, _)| *spoken == era).map(|(_, info)| info)
    }
}

impl OwnList {
    pub(super) fn start(server: &Arc<UpstreamServer>, reader: Reader, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        if let Some(earlier) =
            earlier.filter(|earlier| earlier.state.reader == reader && earlier.state.server.load().is_like(server))
        {
            earlier.state.server.store(server.clone());
            return earlier.clone();
        }
        let state = Arc::new(State {
            server: ArcSwap::new(server.clone()),
            reader,
            status: Status::default(),
            eras: ArcSwap::default(),
            failing_since: ArcSwapOption::empty(),
            is_dormant: false.into(),
            is_wanted: true.into(),
        });
        let schedule = Schedule { every: server.settings.list_refresh, demand_gap: DEMAND_GAP, notice_gap: NOTICE_GAP };
        let source = state.clone();
        let list = Arc::new(Self { state, editions: Refreshed::start(schedule, move || source.clone().refresh()) });
        tokio::spawn(follow(server.notices.subscribe(), Arc::downgrade(&list)));
        list
    }

    /// The last list that could be read, and whether calls may be decided by it. It never waits.
    pub(super) fn latest(&self) -> Option<(Arc<Edition>, bool)> {
        let (edition, state, server) = (self.editions.latest()?.0, &self.state, self.state.server.load());
        let is_too_old =
            state.failing_since.load().as_ref().is_some_and(|since| since.elapsed() >= server.settings.list_max_stale);
        // A call must not get ahead of the task that follows the notices.
        let will_be_skipped =
            || server.notices.count() > edition.notices && server.readiness(&state.eras.load()) != Readiness::Ready;
        let is_usable = !is_too_old && !state.is_dormant.load(Relaxed) && !will_be_skipped();
        Some((edition, is_usable))
    }

    /// Waits for the first read, for a few seconds at most. False if that has ended already.
    pub async fn first_read(&self) -> bool {
        let is_under_way = !self.editions.has_tried();
        if is_under_way {
            self.editions.demand().await;
        }
        is_under_way
    }

    /// Waits until a read has worked, however long that takes.
    pub async fn first_success(&self) {
        self.reads().wait_for(|_| self.editions.latest().is_some()).await.ok();
    }

    /// A call has needed the list. If that is dormant, it is read again in the background.
    pub fn wake(&self) {
        if self.latest().is_some_and(|(_, is_usable)| !is_usable) && self.state.failing_since.load().is_none() {
            self.state.is_wanted.store(true, Relaxed);
            self.editions.demand().now_or_never();
        }
    }

    /// A client was shown something else. Waits for a new read, unless one was asked for lately or
    /// reads fail. True if there is a newer list.
    pub async fn read_again(&self) -> bool {
        let before = self.latest();
        if before.as_ref().is_none_or(|(_, is_usable)| *is_usable) && self.state.failing_since.load().is_none() {
            self.editions.demand().await;
        }
        let fingerprint = |(edition, _): (Arc<Edition>, bool)| edition.listing.fingerprint();
        self.latest().map(fingerprint) != before.map(fingerprint)
    }

    /// It changes whenever a read has ended, well or not.
    pub(super) fn reads(&self) -> watch::Receiver<u64> {
        self.editions.fetches()
    }
}

impl State {
    async fn refresh(self: Arc<Self>) -> Result<Edition, Option<Edition>> {
        let (server, began, eras) = (self.server.load_full(), Instant::now(), self.eras.load_full());
        let readiness = if self.failing_since.load().is_some() { Readiness::Ready } else { server.readiness(&eras) };
        if readiness != Readiness::Ready {
            self.is_dormant.store(true, Relaxed);
            if readiness == Readiness::NoRoom || !self.is_wanted.load(Relaxed) {
                return Err(None);
            }
        }
        let read = self.reader.read(&server, None, eras.len() > 1).await.and_then(|edition| {
            self.eras.store(Arc::new(edition.eras.iter().map(|(era, _)| *era).collect()));
            // One failed request must not make an era's tools, and their schemes, unknown.
            if edition.eras.len() < eras.len() { Err(BackendError::EraLost) } else { Ok(edition) }
        });
        match &read {
            Ok(edition) => {
                self.report(&server, &edition.listing);
                self.failing_since.store(None);
                self.is_wanted.store(false, Relaxed);
                self.is_dormant.store(false, Relaxed);
            }
            Err(error) => {
                let (upstream, fix) = (
                    &server.settings,
                    "to do without the schemes that it declares, set upstream.declared_schemes = false",
                );
                let fix = if self.reader.keeps_entries { String::new() } else { format!("; {fix}") };
                self.status.set(false, format!("the tool list of upstream {upstream} cannot be read: {error}{fix}"));
                self.failing_since.rcu(|since| since.clone().or(Some(Arc::new(began))));
                server.note_up(!error.is_outage());
            }
        }
        read.or(Err(None))
    }

    fn report(&self, server: &UpstreamServer, listing: &Listing) {
        let mut closed: Vec<_> = listing.unreadable().collect();
        closed.sort_unstable();
        let mut text = format!("upstream {} lists {} tools", server.settings, listing.tools().len());
        if !closed.is_empty() {
            let closed = closed.join(", ");
            text +=
                &format!("; the securitySchemes of {} cannot be understood, so only a rule opens them", clip(&closed));
        }
        self.status.set(closed.is_empty(), text);
    }
}

async fn follow(mut notices: watch::Receiver<()>, list: Weak<OwnList>) {
    while notices.changed().await.is_ok()
        && let Some(list) = list.upgrade()
    {
        list.editions.invalidate();
    }
}

pub async fn within<T>(
    limit: Duration,
    step: impl Future<Output = Result<T, BackendError>>,
) -> Result<T, BackendError> {
    timeout(limit, step).await.map_err(|_| NetError::Timeout(limit))?
}
