//! One process, as its callers see it.

use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::SetOnce;
use tokio::time::{Instant, timeout_at};

use super::opening::{Eras, ServerHello};
use super::settings::{Settings, Source};
use super::slot::{ChildSpec, Owner};
use super::sse::CallerHead;
use crate::auth::identity::Identity;
use crate::backends::handshake::Era;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::routing::{Capabilities, Client, Router, Sessions, Tenancy};
use crate::backends::stdio::wire::Stdin;
use crate::base::budget::{Account, Allowance};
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

/// How often one owner's processes have failed of late, and when last. A shared process that has
/// failed under a call counts against the caller, and anything else against `None`.
#[derive(Default)]
pub struct Backoff(HashMap<Option<Account>, (u32, Instant)>);

pub struct Child {
    /// Those that it was started under.
    pub settings: Arc<Settings>,
    pub owner: Owner,
    pub tenancy: Tenancy,
    /// What it was told that its client can do.
    pub capabilities: Capabilities,
    /// It may turn out to speak the other. The SDKs' servers keep to the era of their first message.
    pub started_for: Era,
    /// The one that it is offered in a handshake.
    pub revision: &'static str,
    /// Whom it was started for, if it is a user's.
    pub identity: Option<Arc<Identity>>,
    pub credential: Option<(String, String)>,
    /// For HTTP+SSE, what the server is told of the caller: that of the newest call with this credential.
    pub head: ArcSwapOption<CallerHead>,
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
    /// How long `caller` must still wait, or with `None` the next start.
    pub fn pause(&self, caller: Option<Account>) -> Duration {
        let Some((failures, at)) = self.0.get(&caller) else { return Duration::ZERO };
        FIRST_PAUSE.saturating_mul(1 << failures.min(&16)).min(LONGEST_PAUSE).saturating_sub(at.elapsed())
    }

    /// Forgets the failures of long ago. False if none is left.
    pub fn sweep(&mut self) -> bool {
        self.0.retain(|_, (_, at)| at.elapsed() < FORGIVEN);
        !self.0.is_empty()
    }

    fn note_failure(&mut self, caller: Option<Account>) {
        let failures = self.0.get(&caller).map_or(0, |(failures, _)| failures + 1);
        self.0.insert(caller, (failures, Instant::now()));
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
        let spoken = || self.hello()?.offer.revisions.first().map(String::as_str);
        // A program that is older than both revisions answers each alike.
        let has_revision = self.revision == spec.revision
            || spoken().is_some_and(|spoken| spoken < self.revision && spoken <= spec.revision);
        self.settings.generation == spec.settings.generation
            && has_revision
            && self.has_credential(spec.credential)
            && self.serves()
    }

    /// Notes that a tool call of `caller` has been answered, so earlier failures were likely another's doing.
    pub fn note_success(&self, caller: Account) {
        self.backoff.lock().0.remove(&Some(caller));
    }

    /// Takes over the headers of a call for `spec`, since an assertion among its own may have expired.
    pub fn renew_head(&self, spec: &ChildSpec<'_>) {
        if let Some(head) = spec.head.filter(|_| self.owner == spec.owner && self.has_credential(spec.credential)) {
            self.head.store(Some(head.clone()));
        }
    }

    /// Whether new calls may go to it.
    pub fn serves(&self) -> bool {
        !self.ended.initialized() && self.usage.lock().retired.is_none()
    }

    /// Since when no request has waited for it, if no call or task runs in it either.
    pub fn idle_since(&self) -> Option<Instant> {
        let last = Some(self.usage.lock()).filter(|usage| usage.guards == 0).map(|usage| usage.last);
        last.filter(|_| !self.router.lock().is_working())
    }

    /// Two sessions that call in the same instant take turns. Most servers that ask their client
    /// something do so at once, and it is then known whom they mean.
    pub async fn wait_for_turn(&self, client: Client) {
        loop {
            let Err((until, mut turn)) = self.router.lock().take_turn(client) else { return };
            let _ = timeout_at(until, turn.changed()).await;
        }
    }

    /// Sends it no new calls, and ends it when its running calls have.
    pub fn retire(&self, reason: ExitReason) {
        self.usage.lock().retired.get_or_insert((Instant::now(), reason.clone()));
        if self.idle_since().is_some() {
            self.end(reason);
        }
    }

    /// Fails its calls at once. Its supervisor then stops the process.
    pub fn end(&self, reason: ExitReason) {
        let failure = reason.error();
        // Whoever sees that it has ended finds the failure counted.
        let mut backoff = self.backoff.lock();
        // A new connection costs next to nothing, so only processes back off.
        let has_failed = matches!((&reason, &self.settings.source), (ExitReason::Failed(_), Source::Program(_)));
        if self.ended.set(reason).is_err() {
            return;
        }
        if has_failed {
            let suspects = self.router.lock().suspects();
            match self.tenancy == Tenancy::Shared && !suspects.is_empty() {
                true => suspects.into_iter().for_each(|caller| backoff.note_failure(Some(caller))),
                false => backoff.note_failure(None),
            }
        }
        drop(backoff);
        let _ = self.opened.set(Err(failure.clone()));
        self.router.lock().close(&failure);
    }
}

impl ChildGuard {
    /// With `is_use`, the child's idle time starts anew when it is dropped.
    pub fn new(child: &Arc<Child>, is_use: bool) -> Self {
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
