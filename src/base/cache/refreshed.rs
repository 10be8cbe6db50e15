//! One value that a background task keeps fresh. Only that task fetches, so callers share each
//! fetch, and one who hangs up cancels nobody's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout};

use crate::base::sync::Locked;

const FIRST_RETRY: Duration = Duration::from_millis(250);
const SLOWEST_RETRY: Duration = Duration::from_secs(4);
/// How long a caller waits for a fetch.
const MAX_WAIT: Duration = Duration::from_secs(6);

pub struct Refreshed<T> {
    shared: Arc<Shared<T>>,
    task: AbortHandle,
}

#[derive(Clone, Copy)]
pub struct Schedule {
    pub every: Duration,
    /// The least time between two fetches that `demand` causes.
    pub demand_gap: Duration,
    /// The least time between two fetches that `invalidate` causes.
    pub notice_gap: Duration,
}

struct Shared<T> {
    schedule: Schedule,
    latest: ArcSwapOption<(Arc<T>, Instant)>,
    rounds: Locked<Rounds>,
    /// Whether round `valid_from` has yet to end. It changes under the lock, and spares `settled` it.
    outdated: AtomicBool,
    /// How many fetches have ended, well or not.
    finished: watch::Sender<u64>,
    wake: Notify,
}

#[derive(Default)]
struct Rounds {
    started: u64,
    /// The round that someone has asked for.
    wanted: u64,
    /// The first round that began after the value was last known to be outdated.
    valid_from: u64,
    demanded_at: Option<Instant>,
}

impl<T: Send + Sync + 'static> Refreshed<T> {
    /// `fetch` bounds its own time, and reports its own failures. A failure is soon tried again, and
    /// may bring a value that holds until then.
    pub fn start<F>(schedule: Schedule, fetch: impl FnMut() -> F + Send + 'static) -> Self
    where
        F: Future<Output = Result<T, Option<T>>> + Send + 'static,
    {
        let shared = Arc::new(Shared {
            schedule,
            latest: ArcSwapOption::empty(),
            rounds: Locked::new(Rounds { valid_from: 1, ..Rounds::default() }),
            outdated: AtomicBool::new(true),
            finished: watch::Sender::new(0),
            wake: Notify::new(),
        });
        let task = tokio::spawn(keep_fresh(shared.clone(), fetch)).abort_handle();
        Self { shared, task }
    }

    /// The last value that could be fetched, and its age.
    pub fn latest(&self) -> Option<(Arc<T>, Duration)> {
        self.shared.latest.load().as_deref().map(|(value, fetched)| (value.clone(), fetched.elapsed()))
    }

    /// It changes whenever a fetch has ended, well or not.
    pub fn fetches(&self) -> watch::Receiver<u64> {
        self.shared.finished.subscribe()
    }

    pub fn has_tried(&self) -> bool {
        *self.shared.finished.borrow() > 0
    }

    /// Asks for a fetch, unless one was asked for lately, and waits for it.
    pub async fn demand(&self) {
        let round = {
            let mut rounds = self.shared.rounds.lock();
            if !self.has_tried() {
                1
            } else if rounds.demanded_at.is_none_or(|at| at.elapsed() >= self.shared.schedule.demand_gap) {
                rounds.demanded_at = Some(Instant::now());
                rounds.wanted = rounds.started + 1;
                self.shared.wake.notify_one();
                rounds.wanted
            } else {
                rounds.wanted
            }
        };
        self.wait_for(round).await;
    }

    /// Notes that the value is outdated. `settled` then waits for a newer one.
    pub fn invalidate(&self) {
        let mut rounds = self.shared.rounds.lock();
        rounds.valid_from = rounds.started + 1;
        self.shared.outdated.store(true, Ordering::Release);
        self.shared.wake.notify_one();
    }

    pub fn is_settled(&self) -> bool {
        !self.shared.outdated.load(Ordering::Acquire)
    }

    pub async fn settled(&self) {
        if !self.is_settled() {
            let round = self.shared.rounds.lock().valid_from;
            self.wait_for(round).await;
        }
    }

    async fn wait_for(&self, round: u64) {
        if *self.shared.finished.borrow() < round {
            let mut finished = self.shared.finished.subscribe();
            // Past the bound, the caller goes on with what there is.
            let _ = Box::pin(timeout(MAX_WAIT, finished.wait_for(|finished| *finished >= round))).await;
        }
    }
}

impl<T> Drop for Refreshed<T> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl<T> Shared<T> {
    fn finish(&self, round: u64) {
        let rounds = self.rounds.lock();
        self.outdated.store(rounds.valid_from > round, Ordering::Release);
        self.finished.send_replace(round);
    }
}

async fn keep_fresh<T, F: Future<Output = Result<T, Option<T>>>>(shared: Arc<Shared<T>>, mut fetch: impl FnMut() -> F) {
    let mut retry = FIRST_RETRY;
    for round in 1.. {
        let began = Instant::now();
        shared.rounds.lock().started = round;
        let fetched = fetch().await;
        let pause = if fetched.is_ok() { shared.schedule.every } else { retry.min(shared.schedule.every) };
        retry = if fetched.is_ok() { FIRST_RETRY } else { SLOWEST_RETRY.min(retry * 2) };
        if let Ok(value) | Err(Some(value)) = fetched {
            shared.latest.store(Some(Arc::new((Arc::new(value), Instant::now()))));
        }
        shared.finish(round);
        loop {
            let pause = match &*shared.rounds.lock() {
                rounds if rounds.wanted > round => break,
                rounds if rounds.valid_from > round => pause.min(shared.schedule.notice_gap),
                _ => pause,
            };
            tokio::select! {
                () = sleep_until(began + pause) => break,
                () = shared.wake.notified() => {}
            }
        }
    }
}
