//! One process, as its callers see it.

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::opening::{Eras, ServerHello};
use super::settings::Settings;
use super::slot::{ChildSpec, Owner};
use crate::auth::identity::Identity;
use crate::backends::handshake::Era;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::routing::{Capabilities, Client, Router, Sessions, Tenancy};
use crate::backends::stdio::wire::Stdin;
use crate::base::budget::Allowance;
use crate::base::sync::Locked;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A failure after this long without one starts the count anew.
const FORGIVEN: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq)]
pub enum ExitReason {
    Idle,
    Evicted,
    Revoked,
    /// Another has taken over, with a newer credential or more capabilities.
    Replaced,
    Reloaded,
    Shutdown,
    Failed(ProcessError),
}

/// How often one owner's processes have failed of late.
#[derive(Default)]
pub struct Backoff(Option<(u32, Instant)>);

pub struct Child {
    /// Those that it was started under.
    pub settings: Arc<Settings>,
    pub owner: Owner,
    pub tenancy: Tenancy,
    /// What it was told that its client can do.
    pub capabilities: Capabilities,
    /// It may turn out to speak the other. The SDKs' servers keep to the era of their first message.
    pub started_for: Era,
    /// Whom it was started for, if it is a user's.
    pub identity: Option<Arc<Identity>>,
    pub credential: Option<(String, String)>,
    /// Pays for the buffers that are no one call's.
    pub allowance: Allowance,
    pub stdin: Arc<Stdin>,
    pub sessions: Arc<Locked<Sessions>>,
    pub router: Locked<Router>,
    pub opened: SetOnce<Result<ServerHello, ProcessError>>,
    pub ended: SetOnce<ExitReason>,
    pub(super) eras: Arc<Locked<Eras>>,
    pub(super) backoff: Arc<Locked<Backoff>>,
    pub(super) usage: Locked<Usage>,
}

pub(super) struct Usage {
    pub guards: usize,
    pub last: Instant,
    /// Since when it takes no new calls, and why.
    pub retired: Option<(Instant, ExitReason)>,
}

/// Keeps a child from being ended for idleness, or to make room.
pub struct ChildGuard {
    child: Arc<Child>,
    is_use: bool,
}

impl ExitReason {
    /// What its running calls fail with.
    pub fn error(&self) -> ProcessError {
        match self {
            Self::Failed(error) => error.clone(),
            reason => ProcessError::Ended(reason.label()),
        }
    }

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
    pub fn hello(&self) -> Option<&ServerHello> {
        self.opened.get()?.as_ref().ok()
    }

    pub fn speaks(&self, era: Era) -> bool {
        self.hello().is_some_and(|hello| hello.era == era)
    }

    pub fn has_credential(&self, credential: Option<(&str, &str)>) -> bool {
        self.credential.as_ref().map(|(name, value)| (name.as_str(), value.as_str())) == credential
    }

    /// Whether a call for `spec` may go to it, whatever its era.
    ///
    /// Nothing tells what a credential is good for, so a call runs only with the very one that its own
    /// token was traded for. Two tokens of one user may so have a process each.
    pub fn fits(&self, spec: &ChildSpec<'_>) -> bool {
        self.settings.generation == spec.settings.generation && self.has_credential(spec.credential) && self.serves()
    }

    /// Whether new calls may go to it.
    pub fn serves(&self) -> bool {
        !self.ended.initialized() && self.usage.lock().retired.is_none()
    }

    /// Since when nobody has waited for it.
    pub fn idle_since(&self) -> Option<Instant> {
        let usage = self.usage.lock();
        (usage.guards == 0).then_some(usage.last)
    }

    /// Whether no request waits for it and no call runs in it.
    pub fn is_unused(&self) -> bool {
        self.idle_since().is_some() && !self.router.lock().is_working()
    }

    /// Two sessions that call in the same instant take turns. Most servers that ask their client
    /// something do so at once, and it is then known whom they mean.
    pub async fn wait_for_turn(&self, client: Client) {
        loop {
            let Err(turn_ends) = self.router.lock().take_turn(client) else { return };
            turn_ends.await;
        }
    }

    /// Sends it no new calls, and ends it when its running calls have.
    pub fn retire(&self, reason: ExitReason) {
        self.usage.lock().retired.get_or_insert((Instant::now(), reason.clone()));
        if self.is_unused() {
            self.end(reason);
        }
    }

    /// Fails its calls at once. Its supervisor then stops the process.
    pub fn end(&self, reason: ExitReason) {
        let failure = reason.error();
        // Whoever sees that it has ended finds the failure counted.
        let mut backoff = self.backoff.lock();
        let has_failed = matches!(reason, ExitReason::Failed(_));
        if self.ended.set(reason).is_err() {
            return;
        }
        if has_failed {
            backoff.note_failure();
        }
        drop(backoff);
        let _ = self.opened.set(Err(failure.clone()));
        self.router.lock().close(&failure);
    }
}

impl ChildGuard {
    /// With `is_use`, the child's idle time starts anew when it is dropped.
    pub(super) fn new(child: &Arc<Child>, is_use: bool) -> Self {
        child.usage.lock().guards += 1;
        Self { child: child.clone(), is_use }
    }
}

impl Deref for ChildGuard {
    type Target = Arc<Child>;

    fn deref(&self) -> &Arc<Child> {
        &self.child
    }
}

impl Drop for ChildGuard {
    fn drop(&mut self) {
        let mut usage = self.child.usage.lock();
        usage.guards -= 1;
        if self.is_use {
            usage.last = Instant::now();
        }
    }
}
