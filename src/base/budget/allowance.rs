//! One request's access to the budget: it charges, waits for room, and moves costly work off the worker.

use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot};
use tokio::time::error::Elapsed;
use tokio::time::{Instant, timeout_at};

use super::ledger::{Account, Bound, Ledger, Stage};
use crate::base::sync::Locked;

/// The ledger is told in steps of this size. A request keeps its first step to its end, so a small
/// call goes to the ledger once to take it and once to give it back.
const STEP: usize = 8 * 1024;
const REQUEST_WAIT: Duration = Duration::from_secs(3);
const REPLY_WAIT: Duration = Duration::from_secs(120);
/// Reading this much JSON takes well under a millisecond.
const CHEAP: usize = 64 * 1024;

/// `server.max_buffered`.
pub struct Budget {
    state: Locked<State>,
    /// For the jobs that run off the workers.
    threads: Arc<Semaphore>,
}

/// One request's part of the [`Budget`].
#[derive(Clone)]
pub struct Allowance(Arc<Holder>);

/// Bytes that count against an [`Allowance`] until this is dropped.
pub struct Charge {
    allowance: Allowance,
    size: usize,
    is_reservation: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
#[error("there was no room for it within server.max_buffered")]
pub struct NoRoom;

struct State {
    ledger: Ledger,
    /// In the order in which they came.
    waiters: Vec<Waiter>,
}

struct Holder {
    budget: Arc<Budget>,
    account: Account,
    /// What the ledger has for it. It changes only under the budget's lock.
    holds: AtomicUsize,
    sums: Locked<Sums>,
}

#[derive(Default)]
struct Sums {
    charged: usize,
    reserved: usize,
    /// For room, in the waits that have ended.
    waited: Duration,
    waiting_since: Option<Instant>,
}

struct Waiter {
    allowance: Allowance,
    wanted: usize,
    stage: Stage,
    waits_for: Bound,
    granted: oneshot::Sender<()>,
}

/// A place among the waiters, which is given up when this is dropped.
struct Waiting<'a> {
    allowance: &'a Allowance,
    granted: oneshot::Receiver<()>,
}

impl Budget {
    pub fn new(size: usize) -> Arc<Self> {
        // With two, one caller's jobs never hold up another's.
        let threads = std::thread::available_parallelism().map_or(1, NonZeroUsize::get).max(2);
        let state = Locked::new(State { ledger: Ledger::new(size), waiters: Vec::new() });
        Arc::new(Self { state, threads: Arc::new(Semaphore::new(threads)) })
    }

    /// What is held already stays.
    pub fn resize(&self, size: usize) {
        let mut state = self.state.lock();
        state.ledger.size = size;
        state.serve_waiters(|_| true);
    }

    pub fn held(&self) -> usize {
        self.state.lock().ledger.total()
    }

    pub fn allowance(self: &Arc<Self>, account: Account) -> Allowance {
        Allowance(Arc::new(Holder { budget: self.clone(), account, holds: 0.into(), sums: Locked::default() }))
    }
}

impl State {
    /// Makes `holder` hold `wanted` bytes. What it gives back goes to the waiters that now fit.
    fn set(&mut self, holder: &Holder, wanted: usize, stage: Stage) -> Result<(), Bound> {
        let holds = holder.holds.load(Relaxed);
        self.ledger.change(holder.account, holds, wanted, stage)?;
        holder.holds.store(wanted, Relaxed);
        if wanted < holds {
            self.serve_waiters(|account| account == holder.account);
        }
        Ok(())
    }

    /// Only those are woken that have got their room, so a crowd of waiters costs the others next to nothing.
    fn serve_waiters(&mut self, has_more_room: impl Fn(Account) -> bool) {
        let Self { ledger, waiters } = self;
        let gets_room = |waiter: &mut Waiter| {
            let holder = &waiter.allowance.0;
            if waiter.waits_for == Bound::Share && !has_more_room(holder.account) {
                return false;
            }
            let holds = holder.holds.load(Relaxed);
            let wanted = waiter.wanted.max(holds);
            let outcome = ledger.change(holder.account, holds, wanted, waiter.stage);
            match outcome {
                Ok(()) => holder.holds.store(wanted, Relaxed),
                Err(bound) => waiter.waits_for = bound,
            }
            outcome.is_ok()
        };
        for waiter in waiters.extract_if(.., gets_room) {
            let _ = waiter.granted.send(());
        }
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
        Charge { allowance: self.clone(), size: 0, is_reservation: false }
    }

    /// A charge that stands for room, and not for bytes: other charges of this request use that room first.
    pub fn empty_reservation(&self) -> Charge {
        Charge { allowance: self.clone(), size: 0, is_reservation: true }
    }

    /// Waits for room, for as long as `stage` allows.
    pub async fn charge(&self, size: usize, stage: Stage) -> Result<Charge, NoRoom> {
        let mut charge = self.empty_charge();
        charge.resize(size, stage).await?;
        Ok(charge)
    }

    /// A time limit for a backend. Its clock stands still while this request waits for room.
    pub async fn timeout<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Result<T, Elapsed> {
        let (mut work, mut waited, mut deadline) = (pin!(work), self.waited(), Instant::now() + limit);
        loop {
            match timeout_at(deadline, &mut work).await {
                Err(_) if self.waited() > waited => {
                    let before = std::mem::replace(&mut waited, self.waited());
                    deadline += waited - before;
                }
                outcome => return outcome,
            }
        }
    }

    /// Whether work on `size` bytes of a peer's may be done on the worker.
    pub fn is_cheap(size: usize) -> bool {
        size <= CHEAP
    }

    /// Runs `job`, whose cost grows with `size` bytes of a peer's: at once if that is little, else off the worker.
    pub async fn compute<T: Send + 'static>(&self, size: usize, job: impl FnOnce() -> T + Send + 'static) -> T {
        if size <= CHEAP { job() } else { Box::pin(self.off_worker(job)).await }
    }

    /// Runs `job` on another thread, after this caller's earlier jobs. It must bound its own time:
    /// once it has begun it keeps its place, whether or not anyone still waits for it.
    pub async fn off_worker<T: Send + 'static>(&self, job: impl FnOnce() -> T + Send + 'static) -> T {
        let queue = self.0.budget.state.lock().ledger.job_queue(self.0.account);
        let turn = queue.lock_owned().await;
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

    fn waited(&self) -> Duration {
        let sums = self.0.sums.lock();
        sums.waited + sums.waiting_since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Replaces `from` bytes of a sum with `to`. The error is what the request would have to hold.
    fn change(&self, is_reservation: bool, from: usize, to: usize, stage: Stage) -> Result<(), usize> {
        let holder = &*self.0;
        let mut sums = holder.sums.lock();
        let (mut charged, mut reserved) = (sums.charged, sums.reserved);
        let sum = if is_reservation { &mut reserved } else { &mut charged };
        *sum = *sum - from + to;
        let holds = holder.holds.load(Relaxed);
        let wanted = charged.max(reserved).next_multiple_of(STEP).max(holds.min(STEP));
        if wanted != holds {
            holder.budget.state.lock().set(holder, wanted, stage).or(Err(wanted))?;
        }
        (sums.charged, sums.reserved) = (charged, reserved);
        Ok(())
    }

    /// Joins the waiters, unless `wanted` bytes fit by now.
    fn queue_for(&self, wanted: usize, stage: Stage) -> Waiting<'_> {
        self.0.sums.lock().waiting_since.get_or_insert_with(Instant::now);
        let (sender, granted) = oneshot::channel();
        let mut state = self.0.budget.state.lock();
        if let Err(waits_for) = state.set(&self.0, wanted.max(self.0.holds.load(Relaxed)), stage) {
            state.waiters.push(Waiter { allowance: self.clone(), wanted, stage, waits_for, granted: sender });
        }
        Waiting { allowance: self, granted }
    }
}

impl Charge {
    pub fn size(&self) -> usize {
        self.size
    }

    /// Never waits. Shrinking always works.
    pub fn try_resize(&mut self, size: usize, stage: Stage) -> Result<(), NoRoom> {
        if size != self.size {
            self.allowance.change(self.is_reservation, self.size, size, stage).or(Err(NoRoom))?;
            self.size = size;
        }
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
        Self { allowance: self.allowance.clone(), size, is_reservation: self.is_reservation }
    }

    /// Takes over the bytes of `other`, which is of the same allowance.
    pub fn absorb(&mut self, mut other: Self) {
        debug_assert!(Arc::ptr_eq(&self.allowance.0, &other.allowance.0));
        self.size += std::mem::take(&mut other.size);
    }

    /// Moves it to another request, at once. That caller may then hold up to half of the budget.
    pub fn transfer(&mut self, to: &Allowance) -> Result<(), NoRoom> {
        let mut moved = to.empty_charge();
        moved.try_resize(self.size, Stage::Transfer)?;
        *self = moved;
        Ok(())
    }

    async fn wait_for(&mut self, size: usize, stage: Stage) -> Result<(), NoRoom> {
        let deadline = Instant::now() + if stage == Stage::Request { REQUEST_WAIT } else { REPLY_WAIT };
        let allowance = self.allowance.clone();
        // A place is kept until its room has been used, since giving it up returns that room.
        let mut place = None;
        while let Err(wanted) = allowance.change(self.is_reservation, self.size, size, stage) {
            drop(place.take());
            let waiting = place.insert(allowance.queue_for(wanted, stage));
            let _ = timeout_at(deadline, &mut waiting.granted).await.or(Err(NoRoom))?;
        }
        self.size = size;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let _ = self.try_resize(0, Stage::Reply);
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let holder = &self.allowance.0;
        self.granted.close();
        holder.budget.state.lock().waiters.retain(|waiter| !waiter.granted.is_closed());
        // Room that was granted and not used goes back.
        let _ = self.allowance.change(false, 0, 0, Stage::Reply);
        let mut sums = holder.sums.lock();
        if let Some(since) = sums.waiting_since.take() {
            sums.waited += since.elapsed();
        }
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        if self.holds.load(Relaxed) > 0 {
            let _ = self.budget.state.lock().set(self, 0, Stage::Reply);
        }
    }
}
