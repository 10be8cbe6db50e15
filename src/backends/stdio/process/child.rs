//! One process, as its callers see it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::Instant;

use crate::auth::identity::Identity;
use crate::backends::stdio::failure::ProcessError;
use crate::backends::stdio::routing::{Abilities, Privacy, Sessions, Switchboard};
use crate::backends::stdio::wire::{Inlet, Parcel};
use crate::base::budget::Allowance;
use crate::base::sync::Locked;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A failure after this long without one starts the count anew.
const FORGIVEN: Duration = Duration::from_secs(60);

/// A process speaks one: the SDKs' servers keep to that of the first message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Era {
    Handshake,
    Stateless,
}

/// The child's answer to `initialize` or `server/discover`.
pub struct Greeting {
    pub era: Era,
    pub answer: Parcel,
}

#[derive(Clone, PartialEq)]
pub enum Ending {
    Idle,
    Evicted,
    Revoked,
    /// By one with another credential, or that is told of more capabilities.
    Replaced,
    Reloaded,
    Shutdown,
    Failed(ProcessError),
}

/// How often one owner's processes have failed of late.
#[derive(Default)]
pub struct Backoff(Option<(u32, Instant)>);

pub struct Child {
    pub privacy: Privacy,
    pub told: Abilities,
    pub started_for: Era,
    /// Whom it was started for, if it is a user's.
    pub identity: Option<Arc<Identity>>,
    pub credential: Option<(String, String)>,
    /// For what is held of it that is no one call's.
    pub allowance: Allowance,
    pub inlet: Arc<Inlet>,
    pub sessions: Arc<Locked<Sessions>>,
    pub board: Locked<Switchboard>,
    pub opened: SetOnce<Result<Greeting, ProcessError>>,
    pub ended: SetOnce<Ending>,
    pub(super) backoff: Arc<Locked<Backoff>>,
    pub(super) usage: Locked<Usage>,
}

pub(super) struct Usage {
    pub holders: usize,
    pub last: Instant,
    /// Since when it takes no new calls, and why.
    pub retired: Option<(Instant, Ending)>,
}

/// Keeps a child from being ended for idleness, or to make room.
pub struct Hold {
    child: Arc<Child>,
    is_use: bool,
}

impl Ending {
    /// One of a fixed set of names, so that it can label a metric.
    pub fn label(&self) -> &'static str {
        match self {
            Self::Idle => "idle",
            Self::Evicted => "evicted",
            Self::Revoked => "revoked",
            Self::Replaced => "replaced",
            Self::Reloaded => "reloaded",
            Self::Shutdown => "shutdown",
            Self::Failed(_) => "failed",
        }
    }
}

impl Backoff {
    /// How long the next start must still wait.
    pub fn pause(&self) -> Duration {
        let Some((failures, at)) = self.0 else { return Duration::ZERO };
        FIRST_PAUSE.saturating_mul(1 << failures.min(16)).min(LONGEST_PAUSE).saturating_sub(at.elapsed())
    }

    pub fn is_clear(&self) -> bool {
        self.0.is_none_or(|(_, at)| at.elapsed() >= FORGIVEN)
    }

    fn note_failure(&mut self) {
        let earlier = self.0.filter(|_| !self.is_clear()).map_or(0, |(failures, _)| failures + 1);
        self.0 = Some((earlier, Instant::now()));
    }
}

impl Child {
    pub fn greeting(&self) -> Option<&Greeting> {
        self.opened.get()?.as_ref().ok()
    }

    pub fn speaks(&self, era: Era) -> bool {
        self.greeting().is_some_and(|greeting| greeting.era == era)
    }

    pub fn has(&self, credential: Option<(&str, &str)>) -> bool {
        self.credential.as_ref().map(|(name, value)| (name.as_str(), value.as_str())) == credential
    }

    /// Whether new calls may go to it.
    pub fn serves(&self) -> bool {
        !self.ended.initialized() && self.usage.lock().retired.is_none()
    }

    /// Since when nobody has waited for it.
    pub fn idle_since(&self) -> Option<Instant> {
        let usage = self.usage.lock();
        (usage.holders == 0).then_some(usage.last)
    }

    /// It ends when its running calls have.
    pub fn retire(&self, why: Ending) {
        self.usage.lock().retired.get_or_insert((Instant::now(), why.clone()));
        if self.idle_since().is_some() && !self.board.lock().is_working() {
            self.end(why);
        }
    }

    /// Fails its calls at once. Its own task then stops the process.
    pub fn end(&self, ending: Ending) {
        let failure = match &ending {
            Ending::Failed(failure) => failure.clone(),
            ending => ProcessError::Ended(ending.label()),
        };
        // Whoever sees that it has ended finds the failure counted.
        let mut backoff = self.backoff.lock();
        let has_failed = matches!(ending, Ending::Failed(_));
        if self.ended.set(ending).is_err() {
            return;
        }
        if has_failed {
            backoff.note_failure();
        }
        drop(backoff);
        let _ = self.opened.set(Err(failure.clone()));
        self.board.lock().close(&failure);
    }
}

impl Hold {
    /// With `is_use`, the child's idle time starts anew when it is dropped.
    pub(super) fn new(child: &Arc<Child>, is_use: bool) -> Self {
        child.usage.lock().holders += 1;
        Self { child: child.clone(), is_use }
    }
}

impl Deref for Hold {
    type Target = Arc<Child>;

    fn deref(&self) -> &Arc<Child> {
        &self.child
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut usage = self.child.usage.lock();
        usage.holders -= 1;
        if self.is_use {
            usage.last = Instant::now();
        }
    }
}
