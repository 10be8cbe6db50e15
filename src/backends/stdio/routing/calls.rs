//! The calls that a child has yet to answer, each under a number of Doorward's own.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tokio::time::Instant;

use super::client::Client;
use super::queue::ReplyQueue;
use super::router::Tenancy;
use crate::backends::Busy;
use crate::backends::stdio::wire::ClientMessage;
use crate::base::budget::{Account, Charge};
use crate::base::crypto::Digest;
use crate::protocol::mcp::Method;

const MAX_PER_CALLER: usize = 1024;
/// Every JSON library gives back a number of 14 digits as it came.
const MAX_RANDOM_NUMBER: u64 = 10_u64.pow(14);

pub struct PendingCall {
    pub client: Client,
    /// Whether Doorward sent it for itself. `client` is then nobody.
    pub is_own: bool,
    pub method: Method,
    /// The client's own, as JSON text.
    pub id: String,
    pub progress_token: Option<String>,
    pub wants_logs: bool,
    /// The resource that it subscribes to.
    pub subscribes: Option<String>,
    /// The task that it is about.
    pub task: Option<Digest>,
    /// Whether its answer means that `task` has stopped running.
    pub ends_task: bool,
    /// Set for a `subscriptions/listen`.
    pub listen: Option<Box<Listen>>,
    /// Gone if the client has left while the call runs on.
    pub queue: Option<Arc<ReplyQueue>>,
    pub since: Instant,
    pub _charge: Charge,
}

/// What it takes to open a `subscriptions/listen` again in the next process.
pub struct Listen {
    pub request: ClientMessage,
    /// Whether the present process has acknowledged it.
    pub is_acknowledged: bool,
    /// Whether the client has had an acknowledgement, of which it expects one.
    pub is_client_told: bool,
}

/// Whose call made the child say something that names no call.
pub enum Cause {
    NoCall,
    /// The newest call of the only client that has any.
    Call(u64),
    /// This many calls, of more than one client.
    Unclear(usize),
}

#[derive(Default)]
pub struct Calls {
    /// In the order in which they were sent, unless the child is shared.
    pub pending: BTreeMap<u64, PendingCall>,
    /// The number of the newest call there has been.
    pub last: u64,
    sent: u64,
    key: RandomState,
}

impl PendingCall {
    /// Whether it runs the server's own code, which may log or ask something.
    pub fn runs_server_code(&self) -> bool {
        use Method::*;
        matches!(self.method, CallTool | GetPrompt | ReadResource | Complete | Events | Task | Unknown)
    }

    /// Whether it keeps its process from being idle.
    pub fn is_work(&self) -> bool {
        !self.is_own && self.method != Method::Listen
    }

    /// Whether it only listens, for a client that has gone.
    pub fn is_abandoned(&self) -> bool {
        self.method.listens() && self.queue.as_ref().is_none_or(|queue| Arc::strong_count(queue) == 1)
    }
}

impl Calls {
    /// Returns the call's number. A shared child's cannot be guessed, so that no user whose text
    /// reaches its stdout can write the response to another's call.
    pub fn add(&mut self, call: PendingCall, tenancy: Tenancy) -> Result<u64, Busy> {
        if self.pending.len() >= MAX_PER_CALLER && !call.is_own && self.count_of(call.client.account) >= MAX_PER_CALLER
        {
            return Err(Busy::Calls(MAX_PER_CALLER));
        }
        loop {
            self.sent += 1;
            self.last = match tenancy {
                Tenancy::SingleUser => self.sent,
                Tenancy::Shared => self.key.hash_one(("id", self.sent)) % MAX_RANDOM_NUMBER,
            };
            if let Entry::Vacant(free) = self.pending.entry(self.last) {
                free.insert(call);
                return Ok(self.last);
            }
        }
    }

    /// The progress token of a call. It cannot be guessed, so no client can have the child report to another's.
    pub fn token(&self, number: u64) -> String {
        format!("\"{number}.{:x}\"", self.key.hash_one(number))
    }

    /// The number of the call that was given `token`.
    pub fn number_of_token(&self, token: &str) -> Option<u64> {
        token.strip_prefix('"')?.split_once('.')?.0.parse().ok().filter(|number| self.token(*number) == token)
    }

    /// The call that `client` knows as `id`, unless that could be more than one.
    pub fn find_by_client_id(&self, client: &Client, id: &str) -> Option<u64> {
        // Anonymous callers without a session are any number of strangers.
        if client.session.is_none() && client.account == Account::Anonymous {
            return None;
        }
        let mut matching = self.pending.iter().filter(|(_, call)| call.client == *client && call.id == id);
        matching.next().filter(|_| matching.next().is_none()).map(|(number, _)| *number)
    }

    pub fn cause(&self, may_be: impl Fn(u64, &PendingCall) -> bool) -> Cause {
        let candidates: Vec<_> = self.pending.iter().rev().filter(|(number, call)| may_be(**number, call)).collect();
        let [(newest, first), others @ ..] = &candidates[..] else { return Cause::NoCall };
        if !others.iter().all(|(_, other)| other.client.is_same_session(&first.client)) {
            return Cause::Unclear(candidates.len());
        }
        let reachable = candidates.iter().find(|(_, call)| call.queue.is_some());
        Cause::Call(**reachable.map_or(newest, |(number, _)| number))
    }

    fn count_of(&self, account: Account) -> usize {
        self.pending.values().filter(|call| !call.is_own && call.client.account == account).count()
    }
}

/// The number in an id that came back. Some servers turn it into a string.
pub fn number(id: &str) -> Option<u64> {
    id.trim_matches('"').parse().ok()
}
