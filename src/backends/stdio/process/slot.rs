//! One owner's share of the pool: their processes, and what outlasts each of them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::child::{Backoff, Child, ExitReason, Usage};
use super::opening::{ClientHello, Eras};
use super::settings::{Revocation, Settings};
use super::sse::CallerHead;
use crate::auth::identity::Identity;
use crate::backends::Busy;
use crate::backends::handshake::Era;
use crate::backends::stdio::routing::{Capabilities, REVISIONS, Router, SessionId, Sessions, Tenancy};
use crate::backends::stdio::wire::{ClientMessage, Stdin};
use crate::base::budget::{Account, Allowance};
use crate::base::clock;
use crate::base::crypto::{Digest, digest, hex};
use crate::base::sync::Locked;
use crate::protocol::mcp::{self, json::Object};

/// The most of a client's `capabilities` or `clientInfo` that is kept, for as long as the process is.
const MAX_HELLO: usize = 8 * 1024;
/// Processes that have been replaced stay until their calls end, and one caller must not fill the pool so.
const MAX_PER_OWNER: usize = 4;
/// How long sessions are remembered after their last process.
const MAX_DORMANCY: Duration = Duration::from_secs(24 * 3600);

/// Whose a process is.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Owner {
    User(Digest),
    /// All callers without a token together.
    Anonymous,
    /// Doorward itself, for its own listing.
    Gateway,
    /// Everybody, with `process = "shared"`.
    Shared,
}

/// The process that a request calls for.
#[derive(Clone, Copy)]
pub struct ChildSpec<'a> {
    /// Those of the config that allowed the request.
    pub settings: &'a Arc<Settings>,
    pub owner: Owner,
    pub era: Era,
    /// The one that a new process is offered in a handshake.
    pub revision: &'static str,
    /// Who asks, unless Doorward does.
    pub caller: Option<Account>,
    /// Set if the owner is a user.
    pub identity: Option<&'a Arc<Identity>>,
    /// The name and value of a variable for the user's own process, or the fingerprint of `head`.
    pub credential: Option<(&'a str, &'a str)>,
    /// Set for a server on HTTP+SSE.
    pub head: Option<&'a Arc<CallerHead>>,
    pub capabilities: Capabilities,
    /// The request's first message, which may introduce its client.
    pub first: Option<&'a ClientMessage>,
    /// False for what keeps no process alive.
    pub is_use: bool,
}

#[derive(Default)]
pub struct Slot {
    /// Oldest first, until each is gone. One serves for each era and credential.
    pub children: Vec<Arc<Child>>,
    pub sessions: Arc<Locked<Sessions>>,
    backoff: Arc<Locked<Backoff>>,
    /// What a user's processes have shown. It holds for that user alone, whose client or files may be the cause.
    pub eras: Arc<Locked<Eras>>,
    /// Since when it has had no process and no listener, and its weight then.
    pub dormant: Option<(Instant, usize)>,
    /// The union of those of the owner's clients so far.
    capabilities: Capabilities,
    /// Whether the last process was started with a credential.
    had_credential: bool,
}

impl Owner {
    /// What `{user}` stands for. Folders are named by it, so it can never change.
    pub(super) fn name(self) -> String {
        match self {
            Self::User(user) => hex(&user[..16]),
            Self::Anonymous => "anonymous".to_owned(),
            Self::Gateway => "doorward".to_owned(),
            Self::Shared => "everybody".to_owned(),
        }
    }

    /// Who pays for its processes' buffers. Those that are no user's have an account for each `endpoint`.
    pub fn account(self, endpoint: &str) -> Account {
        match self {
            Self::User(user) => Account::User(user),
            Self::Anonymous => Account::Anonymous,
            Self::Gateway | Self::Shared => Account::User(digest(endpoint.as_bytes())),
        }
    }
}

impl<'a> ChildSpec<'a> {
    /// Any process of `owner` in `era` that has no credential.
    pub fn new(settings: &'a Arc<Settings>, owner: Owner, era: Era) -> Self {
        let (caller, identity, credential, head, capabilities, first) = Default::default();
        Self {
            settings,
            owner,
            era,
            revision: REVISIONS[0],
            caller,
            identity,
            credential,
            head,
            capabilities,
            first,
            is_use: true,
        }
    }

    /// Narrows it to a process that suits the client of `session`.
    pub fn for_session(self, session: SessionId) -> Self {
        Self { capabilities: session.capabilities, revision: session.revision(), ..self }
    }

    /// Whether `child` has a credential that will not be asked for again: the token that it was traded
    /// for has expired, or is now traded for another.
    fn outdates(&self, child: &Child) -> bool {
        let (Some(earlier), Some(present)) = (&child.identity, self.identity) else { return false };
        let has_expired = earlier.expires.is_some_and(|at| at <= clock::now());
        !child.has_credential(self.credential) && (has_expired || earlier.grant == present.grant)
    }
}

impl Slot {
    /// The children that have not ended.
    pub fn alive(&self) -> impl Iterator<Item = &Arc<Child>> {
        self.children.iter().filter(|child| !child.ended.initialized())
    }

    /// A child that fits `spec`, or else one whose era is not known yet. Those that must make way are retired.
    pub fn find(&self, spec: &ChildSpec<'_>) -> Option<&Arc<Child>> {
        for child in self.alive() {
            let lacks_capabilities = child.tenancy == Tenancy::SingleUser
                && !child.capabilities.covers(spec.capabilities)
                && child.fits(spec)
                && child.speaks(Era::Handshake)
                && child.idle_since().is_some();
            if spec.outdates(child) || lacks_capabilities {
                child.retire(ExitReason::Replaced);
            }
        }
        let fitting = || self.children.iter().filter(|child| child.fits(spec));
        fitting().find(|child| child.speaks(spec.era)).or_else(|| fitting().find(|child| !child.opened.initialized()))
    }

    /// Makes room among the owner's own processes, and says how long a new one must wait for its start.
    pub fn pause_before(&mut self, spec: &ChildSpec<'_>) -> Result<Duration, Busy> {
        if self.alive().count() >= MAX_PER_OWNER {
            let longest =
                self.alive().filter(|child| child.idle_since().is_some()).min_by_key(|child| child.idle_since());
            longest.ok_or(Busy::OwnProcesses(MAX_PER_OWNER))?.end(ExitReason::Replaced);
        }
        // The credential may be all that the last ones lacked.
        if spec.credential.is_some() && !self.had_credential {
            self.backoff = Arc::default();
        }
        Ok(self.backoff.lock().pause(None))
    }

    /// How long the caller must wait before using a shared process again, since it has failed under their calls.
    pub fn pause_of_caller(&self, spec: &ChildSpec<'_>) -> Duration {
        spec.caller.map_or(Duration::ZERO, |caller| self.backoff.lock().pause(Some(caller)))
    }

    /// Adds a child, whose process the caller must then run.
    pub fn add(&mut self, spec: &ChildSpec<'_>, allowance: Allowance) -> (Arc<Child>, ClientHello) {
        let tenancy = if matches!(spec.owner, Owner::User(_)) { Tenancy::SingleUser } else { Tenancy::Shared };
        let (capabilities, hello) = self.hello(spec);
        self.had_credential = spec.credential.is_some();
        self.dormant = None;
        let eras = match tenancy {
            Tenancy::SingleUser => {
                self.eras.lock().learn_from(&spec.settings.eras.lock());
                self.eras.clone()
            }
            Tenancy::Shared => spec.settings.eras.clone(),
        };
        let stdin = Arc::new(Stdin::default());
        let child = Arc::new(Child {
            settings: spec.settings.clone(),
            owner: spec.owner,
            tenancy,
            capabilities,
            started_for: spec.era,
            revision: spec.revision,
            identity: spec.identity.cloned(),
            credential: spec.credential.map(|(name, value)| (name.to_owned(), value.to_owned())),
            head: spec.head.cloned().into(),
            allowance,
            router: Locked::new(Router::new(tenancy, capabilities, stdin.clone(), self.sessions.clone())),
            stdin,
            sessions: self.sessions.clone(),
            opened: SetOnce::new(),
            ended: SetOnce::new(),
            eras,
            backoff: self.backoff.clone(),
            usage: Locked::new(Usage { guards: 0, last: Instant::now(), retired: None }),
        });
        self.children.push(child.clone());
        (child, hello)
    }

    /// For when the program has changed: ends the streams, for their clients to open new ones, and forgets its failures.
    pub fn reset(&mut self) {
        self.sessions.lock().end_streams();
        (self.backoff, self.eras) = Default::default();
    }

    /// Ends what is due under the `live` settings. False if nothing is left to remember.
    pub fn sweep(&mut self, live: &Settings) -> bool {
        let mut kinds = Vec::new();
        for child in self.alive() {
            sweep(child, live);
            // A process may turn out to speak another era than it was started for.
            let era = child.hello().filter(|_| child.serves()).map(|hello| hello.era);
            match era.map(|era| (era, child.revision, child.settings.generation, &child.credential)) {
                Some(kind) if kinds.contains(&kind) => child.retire(ExitReason::Replaced),
                kind => kinds.extend(kind),
            }
        }
        let (has_failures, mut sessions) = (self.backoff.lock().sweep(), self.sessions.lock());
        if sessions.has_listeners() || has_failures || !self.children.is_empty() {
            self.dormant = None;
            return true;
        }
        let (since, weight) = *self.dormant.get_or_insert_with(|| (Instant::now(), sessions.weight()));
        weight > 0 && since.elapsed() < MAX_DORMANCY
    }

    /// What a new process is told of its client.
    fn hello(&mut self, spec: &ChildSpec<'_>) -> (Capabilities, ClientHello) {
        let own = mcp::implementation().to_string();
        let fixed = match spec.owner {
            Owner::User(_) => None,
            // Servers list some tools only to clients that can do what those need.
            Owner::Gateway => Some(Capabilities::ALL),
            // It cannot ask anything of strangers. But some servers list widgets only to a client that shows them.
            Owner::Anonymous | Owner::Shared => Some(Capabilities::UI),
        };
        if let Some(fixed) = fixed {
            return (fixed, ClientHello { capabilities: fixed.to_json(), client_info: own });
        }
        let is_usable = |text: &&str| text.len() <= MAX_HELLO && Object::parse(text).is_some();
        let sent = spec.first.and_then(|first| first.get(&first.capabilities)).filter(is_usable).unwrap_or("{}");
        let client_info = spec.first.and_then(|first| first.get(&first.client_info)).filter(is_usable).unwrap_or(&own);
        let declared = Capabilities::read(sent);
        self.capabilities = self.capabilities.union(declared).union(spec.capabilities);

        let mut capabilities = Object::parse(sent).unwrap_or_default();
        let of_all = if declared == self.capabilities { "{}".to_owned() } else { self.capabilities.to_json() };
        for (name, value) in Object::parse(&of_all).unwrap_or_default().members() {
            capabilities.set(name, value.to_owned());
        }
        let mut sessions = self.sessions.lock();
        sessions.note_extensions(&of_all);
        sessions.note_extensions(sent);
        if !sessions.extensions.is_empty() {
            capabilities.set("extensions", sessions.extensions.clone());
        }
        (self.capabilities, ClientHello { capabilities: capabilities.to_string(), client_info: client_info.to_owned() })
    }
}

fn sweep(child: &Child, live: &Settings) {
    match child.identity.as_deref().and_then(|identity| live.revocation(identity)) {
        Some(Revocation::User) => return child.end(ExitReason::Revoked),
        Some(Revocation::Token) => child.retire(ExitReason::Revoked),
        None if child.settings.generation < live.generation => child.retire(ExitReason::Reloaded),
        None => {}
    }
    let mut router = child.router.lock();
    router.sweep(live.timeout);
    let is_working = router.is_working();
    if child.speaks(Era::Stateless) && child.serves() {
        router.resume_listens();
    }
    drop(router);
    // Its idle time starts when the work that nobody waits for has ended.
    if let Some(mut usage) = Some(child.usage.lock()).filter(|usage| is_working && usage.guards == 0) {
        usage.last = Instant::now();
    }

    let retired = child.usage.lock().retired.clone();
    // One that is still being installed has `timeout` for that.
    let idle_since = child.idle_since().filter(|_| child.opened.initialized());
    match retired {
        _ if idle_since.is_some_and(|since| since.elapsed() >= live.idle_timeout) => child.end(ExitReason::Idle),
        Some((since, reason)) if since.elapsed() >= live.timeout => child.end(reason),
        Some((_, reason)) => child.retire(reason),
        None => {}
    }
}
