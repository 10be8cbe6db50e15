//! One owner's place at an endpoint: their processes, and what outlasts each of them.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::child::{Backoff, Child, Ending, Era, Usage};
use super::life::{Life, Surroundings};
use super::opening::Hello;
use super::settings::{Settings, Standing};
use crate::auth::identity::Identity;
use crate::backends::stdio::failure::Busy;
use crate::backends::stdio::os::Launch;
use crate::backends::stdio::routing::{Abilities, Privacy, Sessions, Switchboard};
use crate::backends::stdio::wire::{Draft, Inlet};
use crate::base::budget::{Account, Allowance};
use crate::base::clock;
use crate::base::crypto::{Digest, hex};
use crate::base::sync::Locked;
use crate::protocol::mcp::json::Object;

/// Of a client's `capabilities` or `clientInfo`, which are kept for as long as the process is.
const MAX_INTRODUCTION: usize = 8 * 1024;
/// Those that have been replaced stay until their calls end, and one caller must not fill every place so.
const MAX_PER_OWNER: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Owner {
    User(Digest),
    /// All callers without a token together.
    Anonymous,
    /// For Doorward's own listing.
    Doorward,
    /// With `process = "shared"`.
    Everybody,
}

/// The process that a request calls for.
pub struct Need<'a> {
    pub owner: Owner,
    pub era: Era,
    /// Set if the owner is a user.
    pub identity: Option<&'a Arc<Identity>>,
    pub credential: Option<(&'a str, &'a str)>,
    pub abilities: Abilities,
    /// The request's first message, which may introduce its client.
    pub first: Option<&'a Draft>,
    /// False for what keeps no process alive.
    pub is_use: bool,
}

#[derive(Default)]
pub struct Seat {
    /// Oldest first, until each is gone. One serves for each era and credential.
    pub children: Vec<Arc<Child>>,
    pub sessions: Arc<Locked<Sessions>>,
    pub backoff: Arc<Locked<Backoff>>,
    /// Of all the owner's clients so far.
    abilities: Abilities,
    /// Whether the last process was started with a credential.
    had_credential: bool,
}

impl Owner {
    /// What `{user}` stands for. Folders are named by it, so it can never change.
    fn name(self) -> String {
        match self {
            Self::User(user) => hex(&user[..16]),
            Self::Anonymous => "anonymous".to_owned(),
            Self::Doorward => "doorward".to_owned(),
            Self::Everybody => "everybody".to_owned(),
        }
    }

    /// `endpoint` sets apart the processes that are no user's.
    pub fn account(self, endpoint: &str) -> Account {
        match self {
            Self::User(user) => Account::User(user),
            Self::Anonymous => Account::Anonymous,
            Self::Doorward | Self::Everybody => Account::User(crate::base::crypto::digest(endpoint.as_bytes())),
        }
    }
}

impl Need<'_> {
    /// Whether `child` has a credential that will not be asked for again: the token that it was traded
    /// for has expired, or is now traded for another.
    fn outdates(&self, child: &Child) -> bool {
        let (Some(earlier), Some(present)) = (&child.identity, self.identity) else { return false };
        let has_expired = earlier.expires.is_some_and(|at| at <= clock::now());
        !child.has(self.credential) && (has_expired || earlier.grant == present.grant)
    }
}

impl Seat {
    /// One that fits, or else one whose era is not known yet. Those that must make way are retired.
    ///
    /// Nothing tells what a credential is good for, so a call runs only with the very one that its own
    /// token was traded for. Two tokens of one user may so have a process each.
    pub fn find(&self, need: &Need<'_>) -> Option<&Arc<Child>> {
        let serving = || self.children.iter().filter(|child| child.serves());
        for child in serving() {
            let is_told_too_little = child.privacy == Privacy::Personal
                && child.has(need.credential)
                && !child.told.covers(need.abilities)
                && child.speaks(Era::Handshake)
                && child.idle_since().is_some()
                && !child.board.lock().is_working();
            if need.outdates(child) || is_told_too_little {
                child.retire(Ending::Replaced);
            }
        }
        let entitled = || serving().filter(|child| child.has(need.credential));
        let fitting = entitled().find(|child| child.speaks(need.era));
        fitting.or_else(|| entitled().find(|child| !child.opened.initialized()))
    }

    /// How long a new process must wait for its start.
    pub fn pause_before(&mut self, need: &Need<'_>) -> Result<Duration, Busy> {
        let alive = || self.children.iter().filter(|child| !child.ended.initialized());
        if alive().count() >= MAX_PER_OWNER {
            let idle = alive().filter(|child| !child.board.lock().is_working());
            let longest = idle.filter_map(|child| Some((child.idle_since()?, child))).min_by_key(|(since, _)| *since);
            longest.ok_or(Busy::OwnProcesses(MAX_PER_OWNER))?.1.end(Ending::Replaced);
        }
        // The credential may be all that the last ones lacked.
        if need.credential.is_some() && !self.had_credential {
            self.backoff = Arc::default();
        }
        Ok(self.backoff.lock().pause())
    }

    /// Adds a child, whose process the caller must then run.
    pub fn add(&mut self, need: &Need<'_>, surroundings: &Arc<Surroundings>, allowance: Allowance) -> (Life, Launch) {
        let privacy = if need.identity.is_some() { Privacy::Personal } else { Privacy::Communal };
        let (told, hello) = self.introduce(need);
        let credential = need.credential.map(|(name, value)| (name.to_owned(), value.to_owned()));
        self.had_credential = credential.is_some();
        let inlet = Arc::new(Inlet::default());
        let child = Arc::new(Child {
            privacy,
            told,
            started_for: need.era,
            identity: need.identity.cloned(),
            credential: credential.clone(),
            allowance,
            board: Locked::new(Switchboard::new(privacy, told, inlet.clone(), self.sessions.clone())),
            inlet,
            sessions: self.sessions.clone(),
            opened: SetOnce::new(),
            ended: SetOnce::new(),
            backoff: self.backoff.clone(),
            usage: Locked::new(Usage { holders: 0, last: Instant::now(), retired: None }),
        });
        self.children.push(child.clone());
        let launch = Launch {
            recipe: surroundings.settings.load().program.recipe.clone(),
            user: need.owner.name(),
            identity: need.identity.map(|identity| variables(identity)).unwrap_or_default(),
            credential,
        };
        (Life { child, surroundings: surroundings.clone(), hello }, launch)
    }

    /// Its processes end when their calls have. Streams end now, for their clients to open new ones.
    pub fn start_anew(&mut self) {
        self.sessions.lock().end_streams();
        self.backoff = Arc::default();
        for child in &self.children {
            if child.opened.initialized() { child.retire(Ending::Reloaded) } else { child.end(Ending::Reloaded) }
        }
    }

    /// Ends what is due. False if nothing is left to remember.
    pub fn tidy(&self, settings: &Settings) -> bool {
        let mut kinds = Vec::new();
        for child in self.children.iter().filter(|child| !child.ended.initialized()) {
            tidy(child, settings);
            // A process may turn out to speak another era than it was started for.
            match child.greeting().filter(|_| child.serves()).map(|greeting| (greeting.era, &child.credential)) {
                Some(kind) if kinds.contains(&kind) => child.retire(Ending::Replaced),
                kind => kinds.extend(kind),
            }
        }
        !self.children.is_empty() || !self.backoff.lock().is_clear() || self.sessions.lock().streams().next().is_some()
    }

    fn introduce(&mut self, need: &Need<'_>) -> (Abilities, Hello) {
        let own = crate::protocol::mcp::implementation().to_string();
        let told = match need.owner {
            Owner::User(_) => None,
            // Servers list some tools only to clients that can do what those need.
            Owner::Doorward => Some(Abilities::ALL),
            Owner::Anonymous | Owner::Everybody => Some(Abilities::default()),
        };
        if let Some(told) = told {
            return (told, Hello { capabilities: told.declared(), client_info: own });
        }
        let is_fit = |text: &&str| text.len() <= MAX_INTRODUCTION && Object::parse(text).is_some();
        let capabilities = need.first.and_then(|it| it.get(&it.capabilities)).filter(is_fit).unwrap_or("{}");
        let client_info = need.first.and_then(|it| it.get(&it.client_info)).filter(is_fit).unwrap_or(&own);
        let declared = Abilities::read(capabilities);
        self.abilities = self.abilities.with(declared).with(need.abilities);

        let mut capabilities = Object::parse(capabilities).unwrap_or_default();
        let of_all = if declared == self.abilities { "{}".to_owned() } else { self.abilities.declared() };
        let of_all = Object::parse(&of_all).unwrap_or_default();
        for name in of_all.keys() {
            capabilities.set(name, of_all.get(name).unwrap_or("{}").to_owned());
        }
        (self.abilities, Hello { capabilities: capabilities.to_string(), client_info: client_info.to_owned() })
    }
}

fn variables(identity: &Identity) -> Vec<(&'static str, String)> {
    let email = identity.email.clone().map(|email| ("DOORWARD_EMAIL", email));
    let always = [("DOORWARD_SUBJECT", identity.subject.clone()), ("DOORWARD_ISSUER", identity.issuer.clone())];
    always.into_iter().chain(email).collect()
}

fn tidy(child: &Child, settings: &Settings) {
    match child.identity.as_deref().map_or(Standing::Good, |identity| settings.standing(identity)) {
        Standing::UserRevoked => return child.end(Ending::Revoked),
        Standing::TokenRevoked => child.retire(Ending::Revoked),
        Standing::Good => {}
    }
    let mut board = child.board.lock();
    board.cancel_where(|call| call.mailbox.is_none() && call.since.elapsed() >= settings.timeout);
    board.place_questions();
    drop(board);

    let retired = child.usage.lock().retired.clone();
    // One that is still being installed has `timeout` for that.
    let idle_since = child.idle_since().filter(|_| child.opened.initialized());
    match retired {
        _ if idle_since.is_some_and(|since| since.elapsed() >= settings.program.idle_timeout) => {
            child.end(Ending::Idle)
        }
        Some((since, why)) if since.elapsed() >= settings.timeout => child.end(why),
        Some((_, why)) => child.retire(why),
        None => {}
    }
}
