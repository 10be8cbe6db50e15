//! What sessions have asked for beside their calls. It outlasts a process, for the next one to be
//! told. A session that has asked for nothing has no entry.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use tokio::time::Instant;

use super::calls::PendingCall;
use super::client::Client;
use super::queue::{Delivery, ReplyQueue};
use crate::base::budget::{Allowance, Charge, NoRoom, Stage};
use crate::protocol::mcp::json::Object;

/// Clients often leave without a DELETE. Past these, the oldest session without a stream is forgotten.
const MAX_PER_CALLER: usize = 64;
const MAX_IN_ALL: usize = 1024;
/// What an entry of a table costs beside its text.
const OVERHEAD: usize = 128;
/// The least that the budget counts for a charge.
const MIN_CHARGE: usize = 8 * 1024;
const MAX_EXTENSIONS: usize = 8 * 1024;

/// A log level, by its rank.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogLevel(usize);

#[derive(Default)]
pub struct Sessions {
    by_client: HashMap<Client, Session>,
    /// The `extensions` that sessions have declared, as one JSON object. Empty if there are none.
    pub extensions: String,
    /// The listens that wait for the next process.
    pub(super) parked: Vec<PendingCall>,
}

struct Session {
    stream: Option<Arc<ReplyQueue>>,
    level: Option<LogLevel>,
    subscriptions: HashSet<String>,
    used: Instant,
    /// For its subscriptions.
    charge: Charge,
}

impl LogLevel {
    const NAMES: [&str; 8] = ["debug", "info", "notice", "warning", "error", "critical", "alert", "emergency"];

    pub fn parse(name: &str) -> Option<Self> {
        Self::NAMES.iter().position(|known| *known == name).map(Self)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self.0]
    }
}

impl Sessions {
    /// A session has one stream, so an earlier one ends.
    pub fn open_stream(&mut self, client: Client, stream: Arc<ReplyQueue>) {
        if let Some(earlier) = self.entry(client, &stream.allowance).stream.replace(stream) {
            earlier.push(Delivery::Closed);
        }
    }

    pub fn close_stream(&mut self, client: &Client, stream: &Arc<ReplyQueue>) {
        let Some(session) = self.by_client.get_mut(client) else { return };
        session.stream.take_if(|open| Arc::ptr_eq(open, stream));
        if session.stream.is_none() && session.level.is_none() && session.subscriptions.is_empty() {
            self.by_client.remove(client);
        }
    }

    pub fn stream(&self, client: &Client) -> Option<&Arc<ReplyQueue>> {
        self.by_client.get(client)?.stream.as_ref()
    }

    /// The clients that have a stream open.
    pub fn streams(&self) -> impl Iterator<Item = &Client> {
        self.by_client.iter().filter(|(_, session)| session.stream.is_some()).map(|(client, _)| client)
    }

    pub fn set_level(&mut self, client: Client, level: LogLevel, allowance: &Allowance) {
        self.entry(client, allowance).level = Some(level);
    }

    /// What the child must be set to for every session to get its own.
    pub fn lowest_level(&self) -> Option<LogLevel> {
        self.by_client.values().filter_map(|session| session.level).min()
    }

    pub fn wants_log(&self, client: &Client, level: &str) -> bool {
        let least = self.by_client.get(client).and_then(|session| session.level);
        least.zip(LogLevel::parse(level)).is_none_or(|(least, level)| level >= least)
    }

    /// False if it was subscribed already.
    pub fn subscribe(&mut self, client: Client, uri: &str, allowance: &Allowance) -> Result<bool, NoRoom> {
        let session = self.entry(client, allowance);
        if session.subscriptions.contains(uri) {
            return Ok(false);
        }
        let size = session.charge.size() + uri.len() + OVERHEAD;
        session.charge.try_resize(size, Stage::Request)?;
        Ok(session.subscriptions.insert(uri.to_owned()))
    }

    pub fn unsubscribe(&mut self, client: &Client, uri: &str) {
        if let Some(session) = self.by_client.get_mut(client)
            && session.subscriptions.remove(uri)
        {
            drop(session.charge.split_off(uri.len() + OVERHEAD));
        }
    }

    pub fn subscribers<'a>(&'a self, uri: &'a str) -> impl Iterator<Item = &'a Client> {
        self.by_client.iter().filter(move |(_, session)| session.subscriptions.contains(uri)).map(|(client, _)| client)
    }

    pub fn subscriptions(&self) -> HashSet<&str> {
        self.by_client.values().flat_map(|session| &session.subscriptions).map(String::as_str).collect()
    }

    /// Returns the resources that nobody is subscribed to any more.
    pub fn end(&mut self, client: &Client) -> Vec<String> {
        let Some(session) = self.by_client.remove(client) else { return Vec::new() };
        if let Some(stream) = session.stream {
            stream.push(Delivery::Closed);
        }
        session.subscriptions.into_iter().filter(|uri| self.subscribers(uri).next().is_none()).collect()
    }

    /// Adds the `extensions` among the JSON `capabilities` of a new session.
    pub fn note_extensions(&mut self, capabilities: &str) {
        let capabilities = Object::parse(capabilities).unwrap_or_default();
        let Some(declared) = capabilities.object("extensions") else { return };
        let mut all = Object::parse(&self.extensions).unwrap_or_default();
        declared.members().for_each(|(name, value)| all.set(name, value));
        if let Some(all) = Some(all.to_string()).filter(|all| all.len() <= MAX_EXTENSIONS) {
            self.extensions = all;
        }
    }

    /// Whether any client still listens. It forgets the listens of those that have gone.
    pub fn has_listeners(&mut self) -> bool {
        self.parked.retain(|call| !call.is_abandoned());
        !self.parked.is_empty() || self.streams().next().is_some()
    }

    /// About how many bytes it holds.
    pub fn weight(&self) -> usize {
        let sessions =
            self.by_client.values().map(|session| OVERHEAD + session.charge.size().next_multiple_of(MIN_CHARGE));
        self.extensions.len() + sessions.sum::<usize>()
    }

    pub fn end_listens(&mut self) {
        self.parked.drain(..).filter_map(|call| call.queue).for_each(|queue| queue.push(Delivery::Closed));
    }

    pub fn end_streams(&mut self) {
        self.by_client
            .values_mut()
            .filter_map(|session| session.stream.take())
            .for_each(|stream| stream.push(Delivery::Closed));
    }

    fn entry(&mut self, client: Client, allowance: &Allowance) -> &mut Session {
        let session = match self.by_client.remove(&client) {
            Some(session) => session,
            None => {
                self.make_room(MAX_PER_CALLER, |other| other.account == client.account);
                self.make_room(MAX_IN_ALL, |_| true);
                let charge = allowance.detached().empty_charge();
                Session { stream: None, level: None, subscriptions: HashSet::new(), used: Instant::now(), charge }
            }
        };
        self.by_client.entry(client).or_insert(Session { used: Instant::now(), ..session })
    }

    fn make_room(&mut self, limit: usize, counts: impl Fn(&Client) -> bool) {
        let quiet = || self.by_client.iter().filter(|(client, session)| session.stream.is_none() && counts(client));
        if quiet().count() >= limit
            && let Some((&oldest, _)) = quiet().min_by_key(|(_, session)| session.used)
        {
            self.by_client.remove(&oldest);
        }
    }
}
