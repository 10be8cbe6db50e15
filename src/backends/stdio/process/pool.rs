//! Finds the process for a request, or starts it, within `max_processes`.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

use super::child::{Child, ChildGuard, ExitReason};
use super::opening::ClientHello;
use super::settings::Settings;
use super::slot::{ChildSpec, Owner, Slot};
use super::supervisor::Supervisor;
use crate::backends::catalog::Notices;
use crate::backends::handshake::RpcError;
use crate::backends::stdio::routing::Sessions;
use crate::backends::{BackendError, Busy};
use crate::base::budget::Budget;
use crate::base::sync::Locked;
use crate::base::telemetry::METRICS;

const SWEEP_EVERY: Duration = Duration::from_millis(200);
/// A caller waits out a back-off up to this long, and is told to come back after a longer one.
const SHORT_PAUSE: Duration = Duration::from_secs(1);
/// What the sessions of the owners without a process may hold together.
const MAX_DORMANT_BYTES: usize = 16 << 20;
const SLOT_OVERHEAD: usize = 4096;

/// The processes of one endpoint. It outlasts reloads.
pub struct Pool {
    /// Those of the config that is live, which say when processes end.
    settings: ArcSwap<Settings>,
    budget: Arc<Budget>,
    state: Locked<State>,
    /// Wakes the children that wait for another to be gone.
    child_gone: Notify,
    /// Told when any process says that its tools have changed.
    pub notices: Arc<Notices>,
    /// How the last process failed, as the log says it. `None` while its stderr is still being read.
    pub last_failure: watch::Sender<Option<String>>,
}

#[derive(Default)]
struct State {
    slots: HashMap<Owner, Slot>,
    /// The processes that exist, those that are on their way out included.
    running: usize,
    closed: bool,
}

pub(super) enum Found {
    Existing(ChildGuard),
    /// Its process has yet to be started.
    New(ChildGuard, ClientHello),
    Pause(Duration),
}

impl Pool {
    /// The current runtime does its housekeeping.
    pub fn start(settings: Arc<Settings>, budget: &Arc<Budget>) -> Arc<Self> {
        // An alert on `increase` misses the first event of a series that did not start at zero.
        let endpoint = settings.endpoint.as_str();
        METRICS.processes.with_label_values(&[endpoint]);
        METRICS.process_starts.with_label_values(&[endpoint]);
        METRICS.process_exits.with_label_values(&[endpoint, "failed"]);
        let (state, child_gone, notices, last_failure) = Default::default();
        let (settings, budget) = (ArcSwap::new(settings), budget.clone());
        let pool = Arc::new(Self { settings, budget, state, child_gone, notices, last_failure });
        let swept = pool.clone();
        tokio::spawn(async move {
            while swept.sweep() {
                sleep(SWEEP_EVERY).await;
            }
        });
        pool
    }

    /// The settings of the config that is live.
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.load_full()
    }

    /// The process for `spec` if it is ready, which is the usual case and needs no waiting.
    pub fn ready(&self, spec: &ChildSpec<'_>) -> Option<ChildGuard> {
        let state = self.state.lock();
        let child = state
            .slots
            .get(&spec.owner)
            .filter(|slot| slot.pause_of_caller(spec).is_zero())?
            .find(spec)
            .filter(|child| child.speaks(spec.era))?;
        Some(ChildGuard::new(child, spec.is_use))
    }

    /// Fails if the program is known not to speak the era of `spec`.
    pub fn check_era(&self, spec: &ChildSpec<'_>) -> Result<(), RpcError> {
        spec.settings.eras.lock().check(spec.era)?;
        self.state.lock().slots.get(&spec.owner).map_or(Ok(()), |slot| slot.eras.lock().check(spec.era))
    }

    /// A process that is ready, or what to tell a client whose era the program lacks. The caller bounds the wait.
    pub async fn acquire(self: &Arc<Self>, spec: &ChildSpec<'_>) -> Result<Result<ChildGuard, RpcError>, BackendError> {
        loop {
            if let Err(wrong_era) = self.check_era(spec) {
                return Ok(Err(wrong_era));
            }
            let child = match self.find_or_add(spec)? {
                Found::Existing(child) => child,
                Found::New(child, hello) => {
                    // On the caller's own worker, a reply does not have to wake a second thread.
                    tokio::spawn(self.clone().run(Arc::clone(&child), hello));
                    child
                }
                Found::Pause(pause) => {
                    sleep(pause).await;
                    continue;
                }
            };
            match child.opened.wait().await {
                Ok(hello) if hello.era == spec.era => return Ok(Ok(child)),
                // A probe that it did not survive is no failure of the call.
                Err(error) if child.started_for == spec.era && self.check_era(spec).is_ok() => {
                    return Err(error.clone().into());
                }
                Ok(_) | Err(_) => {}
            }
        }
    }

    /// The processes of `owner` that have answered their opening and have not ended. None is started.
    pub fn running(&self, owner: Owner) -> Vec<Arc<Child>> {
        let state = self.state.lock();
        let children = state.slots.get(&owner).into_iter().flat_map(Slot::alive);
        children.filter(|child| child.hello().is_some()).cloned().collect()
    }

    /// How many processes could start without ending another.
    pub fn free_places(&self) -> usize {
        self.settings().max_processes.saturating_sub(self.state.lock().alive().count())
    }

    /// Changes `owner`'s sessions, whether or not they have a process.
    pub fn with_sessions<T>(&self, owner: Owner, change: impl FnOnce(&Arc<Locked<Sessions>>) -> T) -> Result<T, Busy> {
        let mut state = self.state.lock();
        let slot = state.slot(owner)?;
        slot.dormant = None;
        Ok(change(&slot.sessions))
    }

    /// Makes `settings` the live ones. Processes that were made in another way end when their calls have.
    pub fn activate(&self, settings: &Arc<Settings>) {
        if self.settings.swap(settings.clone()).generation != settings.generation {
            self.state.lock().slots.values_mut().for_each(Slot::reset);
        }
        self.sweep();
    }

    /// Ends each process when its calls have. No other starts.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.slots.values_mut().for_each(Slot::reset);
        state.alive().for_each(|child| child.retire(ExitReason::Reloaded));
    }

    pub(super) fn find_or_add(&self, spec: &ChildSpec<'_>) -> Result<Found, Busy> {
        let mut state = self.state.lock();
        let slot = state.slot(spec.owner)?;
        let mut pause = slot.pause_of_caller(spec);
        if pause.is_zero() {
            if let Some(child) = slot.find(spec) {
                return Ok(Found::Existing(ChildGuard::new(child, spec.is_use)));
            }
            pause = slot.pause_before(spec)?;
        }
        if !pause.is_zero() {
            return if pause <= SHORT_PAUSE { Ok(Found::Pause(pause)) } else { Err(Busy::BackingOff(pause)) };
        }
        state.make_room(spec.settings.max_processes)?;
        let allowance = self.budget.allowance(spec.owner.account(&spec.settings.endpoint));
        let (child, hello) = state.slot(spec.owner)?.add(spec, allowance);
        Ok(Found::New(ChildGuard::new(&child, spec.is_use), hello))
    }

    async fn run(self: Arc<Self>, child: Arc<Child>, hello: ClientHello) {
        let has_place = self.wait_for_place(&child).await;
        if has_place {
            Supervisor { pool: self.clone(), child: child.clone() }.run(hello).await;
        }
        self.remove(&child, has_place);
    }

    /// A process starts only when the one that made room for it is gone, and its owner's last one,
    /// which may still be writing the owner's files. False if `child` has ended meanwhile.
    pub(super) async fn wait_for_place(&self, child: &Child) -> bool {
        loop {
            let child_gone = self.child_gone.notified();
            let limit = child.settings.max_processes.max(self.settings().max_processes);
            if self.state.lock().take_place(child.owner, limit) {
                return true;
            }
            tokio::select! {
                biased;
                _ = child.ended.wait() => return false,
                () = child_gone => {}
            }
        }
    }

    /// Forgets a child whose process is gone, or never got a place.
    pub(super) fn remove(&self, child: &Arc<Child>, had_place: bool) {
        let mut state = self.state.lock();
        state.running -= usize::from(had_place);
        if let Some(slot) = state.slots.get_mut(&child.owner) {
            slot.children.retain(|other| !Arc::ptr_eq(other, child));
        }
        self.child_gone.notify_waiters();
    }

    /// Ends what is due. False when there is nothing more to do, ever.
    fn sweep(&self) -> bool {
        let (settings, mut state) = (self.settings.load(), self.state.lock());
        state.keep_listing_process();
        let (is_closed, is_shared) = (state.closed, settings.is_shared());
        state.slots.retain(|owner, slot| {
            let is_kept = slot.sweep(&settings);
            // No process will come for these.
            if is_closed || is_shared != (*owner == Owner::Shared) {
                slot.sessions.lock().end_listens();
            }
            is_kept
        });
        state.forget_dormant();
        !state.closed || state.slots.values().any(|slot| !slot.children.is_empty())
    }
}

impl State {
    fn slot(&mut self, owner: Owner) -> Result<&mut Slot, Busy> {
        if self.closed { Err(Busy::Closed) } else { Ok(self.slots.entry(owner).or_default()) }
    }

    fn alive(&self) -> impl Iterator<Item = &Arc<Child>> {
        self.slots.values().flat_map(Slot::alive)
    }

    /// Ends the longest idle ones until one more fits. Doorward's own go first, since they hold nothing of a user's.
    fn make_room(&self, limit: usize) -> Result<(), Busy> {
        while self.alive().count() >= limit {
            let idle = self.alive().filter_map(|child| Some((child.idle_since()?, child)));
            let first = idle.min_by_key(|(since, child)| (child.owner != Owner::Gateway, *since));
            first.ok_or(Busy::Processes(limit))?.1.end(ExitReason::Evicted);
        }
        Ok(())
    }

    /// Doorward's own process is not idle while users' are in use, or they would all wait for its start.
    fn keep_listing_process(&self) {
        let in_use = self.alive().filter(|child| child.owner != Owner::Gateway);
        let Some(last_use) = in_use.map(|child| child.usage.lock().last).max() else { return };
        for child in self.slots.get(&Owner::Gateway).into_iter().flat_map(Slot::alive) {
            let mut usage = child.usage.lock();
            usage.last = usage.last.max(last_use);
        }
    }

    /// Keeps the dormant slots within their bound. The largest goes first, so that one user cannot push out the others.
    fn forget_dormant(&mut self) {
        loop {
            let dormant = || self.slots.iter().filter_map(|(owner, slot)| Some((*owner, slot.dormant?)));
            let is_over = dormant().map(|(_, (_, weight))| SLOT_OVERHEAD + weight).sum::<usize>() > MAX_DORMANT_BYTES;
            let first = dormant()
                .filter(|_| is_over)
                .min_by_key(|(_, (since, weight))| (Reverse(weight / SLOT_OVERHEAD), *since));
            let Some((owner, _)) = first else { return };
            self.slots.remove(&owner);
        }
    }

    fn take_place(&mut self, owner: Owner, limit: usize) -> bool {
        let mut siblings = self.slots.get(&owner).into_iter().flat_map(|slot| &slot.children);
        let is_free = self.running < limit && !siblings.any(|child| child.ended.initialized());
        self.running += usize::from(is_free);
        is_free
    }
}
