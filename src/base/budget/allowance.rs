//! One request's way to the ledger: it charges, waits for room, and moves costly work off the worker.

use std::num::NonZeroUsize;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::ledger::{Account, Holder, Ledger, Stage};

/// The ledger is told in steps of this size, so a small call takes its lock only twice.
const STEP: usize = 8 * 1024;
const REQUEST_WAIT: Duration = Duration::from_secs(3);
const REPLY_WAIT: Duration = Duration::from_secs(120);
/// Waiters look again rather than being woken: a crowd of them then costs the others nothing.
const LOOK_EVERY: Duration = Duration::from_millis(20);
/// Reading this much JSON takes well under a millisecond.
const CHEAP: usize = 64 * 1024;

/// `server.max_buffered`.
pub struct Budget {
    ledger: Mutex<Ledger>,
    /// For the jobs that run off the workers.
    threads: Arc<Semaphore>,
}

#[derive(Clone)]
pub struct Allowance(Arc<Tab>);

/// Bytes that count against an [`Allowance`] until this is dropped.
pub struct Charge {
    allowance: Allowance,
    size: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("there was no room for it within server.max_buffered")]
pub struct NoRoom;

struct Tab {
    budget: Arc<Budget>,
    account: Account,
    /// The sum of its charges.
    used: Mutex<usize>,
}

impl Budget {
    pub fn new(size: usize) -> Arc<Self> {
        // With two, one caller's jobs never hold up another's.
        let threads = std::thread::available_parallelism().map_or(1, NonZeroUsize::get).max(2);
        Arc::new(Self { ledger: Mutex::new(Ledger::new(size)), threads: Arc::new(Semaphore::new(threads)) })
    }

    /// What is held already stays.
    pub fn resize(&self, size: usize) {
        self.ledger().size = size;
    }

    pub fn held(&self) -> usize {
        self.ledger().total
    }

    pub fn allowance(self: &Arc<Self>, account: Account) -> Allowance {
        Allowance(Arc::new(Tab { budget: self.clone(), account, used: Mutex::new(0) }))
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Allowance {
    /// For what Doorward reads for itself, one thing at a time, and which the size limits alone bound.
    pub fn unlimited() -> Self {
        static UNBOUNDED: LazyLock<Arc<Budget>> = LazyLock::new(|| Budget::new(usize::MAX));
        UNBOUNDED.allowance(Account::Anonymous)
    }

    /// A new one of the same caller, for what outlasts this request.
    pub fn detached(&self) -> Self {
        self.0.budget.allowance(self.0.account)
    }

    /// A charge of no bytes, which can grow.
    pub fn empty_charge(&self) -> Charge {
        Charge { allowance: self.clone(), size: 0 }
    }

    /// Waits for room, for as long as `stage` allows.
    pub async fn charge(&self, size: usize, stage: Stage) -> Result<Charge, NoRoom> {
        let mut charge = self.empty_charge();
        charge.resize(size, stage).await?;
        Ok(charge)
    }

    /// Runs `job`, whose cost grows with `size` bytes of a peer's: at once if that is little, else off the worker.
    pub async fn compute<T: Send + 'static>(&self, size: usize, job: impl FnOnce() -> T + Send + 'static) -> T {
        if size <= CHEAP { job() } else { Box::pin(self.off_worker(job)).await }
    }

    /// Runs `job` on another thread, after this caller's earlier jobs. It must bound its own time:
    /// once it has begun it keeps its place, whether or not anyone still waits for it.
    pub async fn off_worker<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let turn = self.0.budget.ledger().turn(self.0.account);
        let turn = turn.lock_owned().await;
        let thread = self.0.budget.threads.clone().acquire_owned().await;
        let running = tokio::task::spawn_blocking(move || {
            let _place = (turn, thread);
            job()
        });
        match running.await.map_err(tokio::task::JoinError::try_into_panic) {
            Ok(outcome) => outcome,
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and drops this future too.
            Err(Err(_)) => std::future::pending().await,
        }
    }

    /// Replaces `from` bytes of its sum with `to`. False if they do not fit.
    fn change(&self, from: usize, to: usize, stage: Stage) -> bool {
        let tab = &self.0;
        let mut used = tab.used.lock().unwrap_or_else(PoisonError::into_inner);
        let wanted = *used - from + to;
        let (holds, needs) = (used.next_multiple_of(STEP), wanted.next_multiple_of(STEP));
        let holder = Holder { account: tab.account, id: Arc::as_ptr(tab).addr(), holds };
        if needs < holds {
            tab.budget.ledger().give_back(holder, holds - needs);
        } else if needs > holds && !tab.budget.ledger().take(holder, needs - holds, stage) {
            return false;
        }
        *used = wanted;
        true
    }
}

impl Charge {
    pub fn size(&self) -> usize {
        self.size
    }

    /// Never waits. Shrinking always works.
    pub fn try_resize(&mut self, size: usize, stage: Stage) -> Result<(), NoRoom> {
        if size != self.size && !self.allowance.change(self.size, size, stage) {
            return Err(NoRoom);
        }
        self.size = size;
        Ok(())
    }

    /// Waits for room, for as long as `stage` allows. It is safe to cancel.
    pub async fn resize(&mut self, size: usize, stage: Stage) -> Result<(), NoRoom> {
        if self.try_resize(size, stage).is_ok() {
            return Ok(());
        }
        Box::pin(self.wait_for(size, stage)).await
    }

    /// Moves up to `size` of its bytes to a charge of their own.
    pub fn split_off(&mut self, size: usize) -> Self {
        let size = size.min(self.size);
        self.size -= size;
        Self { allowance: self.allowance.clone(), size }
    }

    /// Takes over the bytes of `other`, which is of the same allowance.
    pub fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.allowance.0, &other.allowance.0));
        self.size += std::mem::take(&mut other.size);
    }

    async fn wait_for(&mut self, size: usize, stage: Stage) -> Result<(), NoRoom> {
        let patience = match stage {
            Stage::Request => REQUEST_WAIT,
            Stage::Reply => REPLY_WAIT,
        };
        let deadline = Instant::now() + patience;
        while Instant::now() < deadline {
            sleep(LOOK_EVERY).await;
            if self.try_resize(size, stage).is_ok() {
                return Ok(());
            }
        }
        Err(NoRoom)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        if self.size > 0 {
            self.allowance.change(self.size, 0, Stage::Reply);
        }
    }
}
