//! Finds the process for a request, or starts it, within `max_processes`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio::time::sleep;

use super::child::{Child, Ending, Hold};
use super::life::{Life, Surroundings};
use super::opening::{Eras, Unspoken};
use super::seat::{Need, Owner, Seat};
use super::settings::Settings;
use crate::backends::stdio::failure::{Busy, ProcessError};
use crate::backends::stdio::os::{Launch, start_reaping};
use crate::backends::stdio::routing::Sessions;
use crate::base::budget::Budget;
use crate::base::sync::Locked;
use crate::base::telemetry::METRICS;

const TIDY_EVERY: Duration = Duration::from_millis(200);
/// A caller waits out a pause up to this long, and is told to come back after a longer one.
const SHORT_PAUSE: Duration = Duration::from_secs(1);

pub struct Pool {
    pub surroundings: Arc<Surroundings>,
    budget: Arc<Budget>,
    state: Locked<State>,
}

#[derive(Default)]
struct State {
    seats: HashMap<Owner, Seat>,
    /// The processes that exist, those that are on their way out included.
    running: usize,
    closed: bool,
}

enum Found {
    Child(Hold),
    Pause(Duration),
}

impl Pool {
    /// The current runtime does its housekeeping.
    pub fn start(settings: Settings, budget: &Arc<Budget>) -> Arc<Self> {
        start_reaping();
        // An alert on `increase` misses the first event of a series that did not start at zero.
        let endpoint = settings.endpoint.endpoint.as_str();
        METRICS.processes.with_label_values(&[endpoint]);
        METRICS.process_starts.with_label_values(&[endpoint]);
        METRICS.process_exits.with_label_values(&[endpoint, "failed"]);
        let settings = ArcSwap::from_pointee(settings);
        let surroundings = Arc::new(Surroundings {
            settings,
            eras: Locked::default(),
            tools_changed: watch::Sender::new(()),
            last_failure: watch::Sender::new(None),
        });
        let pool = Arc::new(Self { surroundings, budget: budget.clone(), state: Locked::default() });
        let tidied = pool.clone();
        tokio::spawn(async move {
            while tidied.tidy() {
                sleep(TIDY_EVERY).await;
            }
        });
        pool
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.surroundings.settings.load_full()
    }

    /// The usual case, which needs no waiting.
    pub fn ready(&self, need: &Need<'_>) -> Option<Hold> {
        let state = self.state.lock();
        let child = state.seats.get(&need.owner)?.find(need).filter(|child| child.speaks(need.era))?;
        Some(Hold::new(child, need.is_use))
    }

    /// A process that is ready and speaks the era. The caller bounds the wait.
    pub async fn acquire(self: &Arc<Self>, need: &Need<'_>) -> Result<Result<Hold, Unspoken>, ProcessError> {
        let eras = &self.surroundings.eras;
        loop {
            if let Err(unspoken) = eras.lock().check(need.era) {
                return Ok(Err(unspoken));
            }
            let child = match self.find_or_start(need)? {
                Found::Child(child) => child,
                Found::Pause(pause) => {
                    sleep(pause).await;
                    continue;
                }
            };
            match child.opened.wait().await {
                Ok(greeting) if greeting.era == need.era => return Ok(Ok(child)),
                // A reload came between, and nothing has been sent.
                Err(_) if child.ended.get() == Some(&Ending::Reloaded) => {}
                // A probe that it did not survive is no failure of the call.
                Err(failure) if child.started_for == need.era && eras.lock().check(need.era).is_ok() => {
                    return Err(failure.clone());
                }
                Ok(_) | Err(_) => {}
            }
        }
    }

    /// Those of `owner` that have answered their opening and have not ended. None is started.
    pub fn running(&self, owner: Owner) -> Vec<Arc<Child>> {
        let state = self.state.lock();
        let children = state.seats.get(&owner).into_iter().flat_map(|seat| &seat.children);
        children.filter(|child| child.greeting().is_some() && !child.ended.initialized()).cloned().collect()
    }

    /// How many processes could start without ending another.
    pub fn free_places(&self) -> usize {
        self.settings().program.max_processes.saturating_sub(self.state.lock().alive().count())
    }

    /// Changes `owner`'s sessions, whether or not they have a process.
    pub fn with_sessions<T>(&self, owner: Owner, change: impl FnOnce(&Arc<Locked<Sessions>>) -> T) -> Result<T, Busy> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Busy::Closed);
        }
        Ok(change(&state.seats.entry(owner).or_default().sessions))
    }

    /// If the processes are to be made in another way, those that run end when their calls have.
    pub fn reconfigure(&self, settings: Settings) {
        let mut state = self.state.lock();
        let settings = Arc::new(settings);
        if self.surroundings.settings.swap(settings.clone()).program.recipe != settings.program.recipe {
            state.seats.values_mut().for_each(Seat::start_anew);
            *self.surroundings.eras.lock() = Eras::default();
        }
        drop(state);
        self.tidy();
    }

    /// Its processes end when their calls have. No other starts.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.seats.values_mut().for_each(Seat::start_anew);
    }

    fn find_or_start(self: &Arc<Self>, need: &Need<'_>) -> Result<Found, Busy> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(Busy::Closed);
        }
        let seat = state.seats.entry(need.owner).or_default();
        if let Some(child) = seat.find(need) {
            return Ok(Found::Child(Hold::new(child, need.is_use)));
        }
        let pause = seat.pause_before(need)?;
        if !pause.is_zero() {
            return if pause <= SHORT_PAUSE { Ok(Found::Pause(pause)) } else { Err(Busy::BackingOff(pause)) };
        }
        let settings = self.surroundings.settings.load();
        state.make_room(settings.program.max_processes)?;
        let allowance = self.budget.allowance(need.owner.account(&settings.endpoint.endpoint));
        let (life, launch) = state.seats.entry(need.owner).or_default().add(need, &self.surroundings, allowance);
        let hold = Hold::new(&life.child, need.is_use);
        // On the caller's own worker, a reply does not have to wake a second thread.
        tokio::spawn(self.clone().run(need.owner, life, launch));
        Ok(Found::Child(hold))
    }

    async fn run(self: Arc<Self>, owner: Owner, life: Life, launch: Launch) {
        let child = life.child.clone();
        let mut has_place = false;
        while !child.ended.initialized() && !has_place {
            let limit = self.surroundings.settings.load().program.max_processes;
            has_place = self.state.lock().take_place(owner, limit);
            if !has_place {
                sleep(Duration::from_millis(10)).await;
            }
        }
        if has_place {
            life.run(launch).await;
        }
        let mut state = self.state.lock();
        state.running -= usize::from(has_place);
        if let Some(seat) = state.seats.get_mut(&owner) {
            seat.children.retain(|other| !Arc::ptr_eq(other, &child));
        }
    }

    /// False when there is nothing more to do, ever.
    fn tidy(&self) -> bool {
        let (settings, mut state) = (self.surroundings.settings.load(), self.state.lock());
        state.seats.retain(|_, seat| seat.tidy(&settings));
        !state.closed || state.seats.values().any(|seat| !seat.children.is_empty())
    }
}

impl State {
    fn alive(&self) -> impl Iterator<Item = (Owner, &Arc<Child>)> {
        let all = self.seats.iter().flat_map(|(owner, seat)| seat.children.iter().map(|child| (*owner, child)));
        all.filter(|(_, child)| !child.ended.initialized())
    }

    /// Ends the longest idle ones until one more fits. Doorward's own go first, since they hold nothing of a user's.
    fn make_room(&self, limit: usize) -> Result<(), Busy> {
        while self.alive().count() >= limit {
            let idle = self.alive().filter_map(|(owner, child)| Some((owner, child.idle_since()?, child)));
            let first = idle.min_by_key(|(owner, since, _)| (*owner != Owner::Doorward, *since));
            let (.., child) = first.ok_or(Busy::Processes(limit))?;
            child.end(Ending::Evicted);
        }
        Ok(())
    }

    /// A process starts only when the one that made room for it is gone, and its owner's last one,
    /// which may still be writing the owner's files.
    fn take_place(&mut self, owner: Owner, limit: usize) -> bool {
        let mut siblings = self.seats.get(&owner).into_iter().flat_map(|seat| &seat.children);
        let is_free = self.running < limit && !siblings.any(|child| child.ended.initialized());
        self.running += usize::from(is_free);
        is_free
    }
}
