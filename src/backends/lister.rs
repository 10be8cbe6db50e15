//! Keeps Doorward's own [`ToolList`] of an upstream's tools, and says how far it can be relied on.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::BackendSettings;
use super::listing::Listing;
use super::stdio::Reread;
use crate::auth::policy::ToolList;
use crate::base::cache::{Refreshed, Schedule};
use crate::base::telemetry::{Status, clip};
use crate::protocol::mcp::List;
use crate::protocol::mcp::json::Object;

/// The least time between two listings that callers' lists can cause by differing from Doorward's.
const DEMAND_GAP: Duration = Duration::from_secs(3);
const NOTICE_GAP: Duration = Duration::from_millis(500);

pub struct Lister {
    reader: Arc<Reader>,
    catalog: Refreshed<Edition>,
    notices: AtomicU64,
    /// Those of a program, which may give one while no client is there to get it.
    announced: Option<Mutex<watch::Receiver<()>>>,
}

pub enum OwnList {
    /// The last read gave it.
    Fresh(Arc<ToolList>),
    /// It could not be read since, for less than `list_max_stale`.
    Stale(Arc<ToolList>),
    /// It was never read, is too old to go by, or rests.
    Missing,
}

/// One read's list. It rests once the next read is due and is left out, since a program is not
/// started again just for that.
struct Edition {
    catalog: Arc<ToolList>,
    number: u64,
}

/// What the background task works with.
struct Reader {
    listing: Listing,
    allow_anonymous: bool,
    status: Status,
    /// When the first of the reads began that have failed in a row.
    failing_since: Mutex<Option<Instant>>,
    /// How many reads have succeeded, and how many had when the list last came to rest.
    good_reads: AtomicU64,
    rested_at: AtomicU64,
    /// Whether a call has needed the list since the last read.
    is_wanted: AtomicBool,
}

impl Lister {
    /// Goes on with `earlier` if that asks the same upstream in the same way.
    pub fn start(endpoint: &BackendSettings, listing: Listing, earlier: Option<&Arc<Self>>) -> Arc<Self> {
        let allow_anonymous = endpoint.auth.rules.allow_anonymous;
        let is_alike = |it: &Reader| it.allow_anonymous == allow_anonymous && it.listing.is_like(&listing);
        if let Some(earlier) = earlier.filter(|it| is_alike(&it.reader)) {
            return earlier.clone();
        }
        let schedule =
            Schedule { every: listing.upstream.list_refresh, demand_gap: DEMAND_GAP, notice_gap: NOTICE_GAP };
        let reader = Arc::new(Reader {
            listing,
            allow_anonymous,
            status: Status::default(),
            failing_since: Mutex::default(),
            good_reads: 0.into(),
            rested_at: 0.into(),
            is_wanted: true.into(),
        });
        let source = reader.clone();
        let catalog = Refreshed::start(schedule, move || source.clone().refresh());
        let changes = reader.listing.way.host().map(|host| host.changes_of_tools());
        let announced = changes.clone().map(Mutex::new);
        let lister = Arc::new(Self { reader, catalog, notices: AtomicU64::new(0), announced });
        if let Some(changes) = changes {
            tokio::spawn(follow(changes, Arc::downgrade(&lister)));
        }
        lister
    }

    /// It never waits.
    pub fn own_list(&self) -> OwnList {
        let Some((edition, _)) = self.catalog.latest() else { return OwnList::Missing };
        let catalog = edition.catalog.clone();
        match *self.reader.failing_since() {
            _ if self.reader.rests(&edition) => OwnList::Missing,
            None => OwnList::Fresh(catalog),
            Some(since) if since.elapsed() < self.reader.listing.upstream.list_max_stale => OwnList::Stale(catalog),
            Some(_) => OwnList::Missing,
        }
    }

    /// The same, or else the list that rests. It is good for naming scopes and tools, and decides nothing.
    pub fn last_known(&self) -> Option<Arc<ToolList>> {
        self.own_list().usable().or_else(|| self.resting())
    }

    /// A call needs the list. If that rests, this asks for a read and waits for it, for a few seconds at most.
    pub async fn wake(&self) {
        if self.resting().is_some() && self.reader.failing_since().is_none() {
            self.reader.is_wanted.store(true, Relaxed);
            self.catalog.demand().await;
        }
    }

    /// Whether a read has ended since the start, and since the last notice that the tools have changed.
    pub fn is_settled(&self) -> bool {
        self.catch_up();
        self.catalog.is_settled()
    }

    /// Waits for that, for a few seconds at most.
    pub async fn settled(&self) {
        self.catalog.settled().await;
    }

    /// Asks for a read, unless one was asked for lately, and waits for it.
    pub async fn demand(&self) {
        self.catalog.demand().await;
    }

    /// It changes whenever a read has ended, well or not.
    pub fn reads(&self) -> watch::Receiver<u64> {
        self.catalog.fetches()
    }

    /// How many notices that the tools have changed it has seen.
    pub fn notices(&self) -> u64 {
        self.notices.load(Relaxed)
    }

    /// How long the pages of one list may take.
    pub fn patience(&self) -> Duration {
        self.reader.listing.step()
    }

    /// Looks whether a message on its way to a client is that notice.
    pub fn watch(&self, message: &[u8]) {
        if is_notice(message) {
            self.take_notice();
        }
    }

    fn resting(&self) -> Option<Arc<ToolList>> {
        let (edition, _) = self.catalog.latest()?;
        self.reader.rests(&edition).then(|| edition.catalog.clone())
    }

    /// A call must not get ahead of the task that follows a program's notices.
    fn catch_up(&self) {
        let Some(announced) = &self.announced else { return };
        let mut announced = announced.lock().unwrap_or_else(PoisonError::into_inner);
        if announced.has_changed().unwrap_or(false) {
            announced.mark_unchanged();
            self.take_notice();
        }
    }

    fn take_notice(&self) {
        self.notices.fetch_add(1, Relaxed);
        self.catalog.invalidate();
    }
}

impl OwnList {
    pub fn usable(self) -> Option<Arc<ToolList>> {
        match self {
            Self::Fresh(catalog) | Self::Stale(catalog) => Some(catalog),
            Self::Missing => None,
        }
    }
}

impl Reader {
    async fn refresh(self: Arc<Self>) -> Result<Edition, Option<Edition>> {
        if !self.may_read() {
            return Err(None);
        }
        let (url, began) = (&self.listing.upstream, Instant::now());
        let empty = ToolList::new(&[], self.allow_anonymous);
        match self.listing.read_into(List::Tools, empty, ToolList::add_entry).await {
            Ok((_, catalog)) => {
                self.report(&catalog);
                *self.failing_since() = None;
                self.is_wanted.store(false, Relaxed);
                Ok(Edition { catalog: Arc::new(catalog), number: self.good_reads.fetch_add(1, Relaxed) + 1 })
            }
            Err(failure) => {
                let fix = "to do without the schemes that it declares, set upstream.declared_schemes = false";
                self.status.set(false, format!("the tool list of upstream {url} cannot be read: {failure}; {fix}"));
                self.failing_since().get_or_insert(began);
                Err(None)
            }
        }
    }

    fn rests(&self, edition: &Edition) -> bool {
        edition.number <= self.rested_at.load(Relaxed)
    }

    /// Lets the list rest if the process that gave it is gone.
    fn may_read(&self) -> bool {
        let reread = self.listing.way.host().map_or(Reread::AtOnce, |host| host.reread());
        if reread != Reread::AtOnce {
            self.rested_at.store(self.good_reads.load(Relaxed), Relaxed);
        }
        match reread {
            Reread::AtOnce => true,
            Reread::AfterStart => self.is_wanted.load(Relaxed),
            Reread::NoRoom => false,
        }
    }

    fn report(&self, catalog: &ToolList) {
        let mut closed: Vec<_> = catalog.unreadable().collect();
        closed.sort_unstable();
        let mut text = format!("upstream {} lists {} tools", self.listing.upstream, catalog.names().len());
        if !closed.is_empty() {
            let closed = closed.join(", ");
            text +=
                &format!("; the securitySchemes of {} cannot be understood, so only a rule opens them", clip(&closed));
        }
        self.status.set(closed.is_empty(), text);
    }

    fn failing_since(&self) -> std::sync::MutexGuard<'_, Option<Instant>> {
        self.failing_since.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn follow(mut changes: watch::Receiver<()>, lister: Weak<Lister>) {
    while changes.changed().await.is_ok()
        && let Some(lister) = lister.upgrade()
    {
        lister.catch_up();
    }
}

/// Calls wait for the listing that a notice causes, so a tool's result that quotes one must not count.
fn is_notice(message: &[u8]) -> bool {
    const MAX_NOTICE: usize = 64 * 1024;
    let is_likely = message.len() <= MAX_NOTICE && memchr::memmem::find(message, b"list_changed").is_some();
    let names_it = |it: Object<'_>| it.string("method").as_deref() == Some("notifications/tools/list_changed");
    is_likely && Object::parse(&String::from_utf8_lossy(message)).is_some_and(names_it)
}
