//! Shares and paces the reading of callers' own tool lists, and remembers what was learnt.

use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep_until};

use super::refusal::Refusal;
use crate::auth::policy::ToolList;
use crate::base::budget::Charge;
use crate::base::cache::table::{self, Table};
use crate::base::crypto::Digest;

/// The least time from one of a caller's reads to their next.
const GAP: Duration = Duration::from_millis(250);
/// The same after a read that failed, or lacked what it was made for. Anyone can make up names.
const GAP_AFTER_MISS: Duration = Duration::from_secs(3);
const MAX_ASKERS: u64 = 10_000;
const LEARNT_BYTES: u64 = 8 << 20;

pub struct Lookups {
    askers: Table<Arc<Asker>>,
    learnt: Table<Learnt>,
}

/// One caller's list, read whole.
pub struct Listed {
    pub catalog: ToolList,
    /// Whether it lacks something that the call it was read for names.
    pub is_miss: bool,
    pub _charge: Charge,
}

type Round = OnceCell<Result<Arc<Listed>, Refusal>>;

#[derive(Default)]
struct Asker {
    /// Held during a read. It holds when the next may begin.
    turn: tokio::sync::Mutex<Option<Instant>>,
    /// The reads that have yet to begin, by their view.
    upcoming: Mutex<Vec<(Digest, Weak<Round>)>>,
}

#[derive(Clone)]
struct Learnt {
    catalog: Arc<ToolList>,
    until: Instant,
}

impl Default for Lookups {
    fn default() -> Self {
        let weigh = |learnt: &Learnt| size_of::<ToolList>() + learnt.catalog.weight();
        Self { askers: table::by_count(MAX_ASKERS), learnt: table::by_bytes(LEARNT_BYTES, weigh) }
    }
}

impl Lookups {
    /// The outcome of a read that begins after this is called. Calls with the same `view` would
    /// be shown the same list, so they share one. If its reader hangs up, another of them takes over.
    pub async fn read(
        &self,
        asker: Digest,
        view: Digest,
        read: impl Future<Output = Result<Listed, Refusal>>,
    ) -> Result<Arc<Listed>, Refusal> {
        let asker = self.askers.get_with(asker, Arc::default);
        let round = asker.join(view);
        let run = async || {
            let mut next = asker.turn.lock().await;
            if let Some(next) = *next {
                sleep_until(next).await;
            }
            asker.close(view);
            let began = Instant::now();
            *next = Some(began + GAP_AFTER_MISS);
            let listed = read.await?;
            if !listed.is_miss {
                *next = Some(began + GAP);
            }
            Ok(Arc::new(listed))
        };
        round.get_or_init(run).await.clone()
    }

    /// `key` stands for a view and one name.
    pub fn recall(&self, key: &Digest) -> Option<Arc<ToolList>> {
        self.learnt.get(key).filter(|learnt| Instant::now() < learnt.until).map(|learnt| learnt.catalog)
    }

    pub fn learn(&self, key: Digest, catalog: Arc<ToolList>, lasts: Duration) {
        let now = Instant::now();
        self.learnt.insert(key, Learnt { catalog, until: now.checked_add(lasts).unwrap_or(now) });
    }
}

impl Asker {
    fn join(&self, view: Digest) -> Arc<Round> {
        let mut upcoming = self.upcoming.lock().unwrap_or_else(PoisonError::into_inner);
        upcoming.retain(|(_, round)| round.strong_count() > 0);
        let joined = upcoming.iter().filter(|(known, _)| *known == view).find_map(|(_, round)| round.upgrade());
        joined.unwrap_or_else(|| {
            let round = Arc::default();
            upcoming.push((view, Arc::downgrade(&round)));
            round
        })
    }

    /// Whoever comes from now on waits for the next read.
    fn close(&self, view: Digest) {
        self.upcoming.lock().unwrap_or_else(PoisonError::into_inner).retain(|(known, _)| *known != view);
    }
}
