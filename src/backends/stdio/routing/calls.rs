//! The calls that a child has yet to answer, each under a number of Doorward's own.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tokio::time::Instant;

use super::client::Client;
use super::queue::ReplyQueue;
use crate::backends::Busy;
use crate::base::budget::{Account, Charge};
use crate::protocol::mcp::Method;

const MAX_PER_CALLER: usize = 1024;

pub struct PendingCall {
    pub client: Client,
    pub method: Method,
    /// The client's own, as JSON text.
    pub id: String,
    pub progress_token: Option<String>,
    pub wants_logs: bool,
    /// The resource that it subscribes to.
    pub subscribes: Option<String>,
    /// Gone if the client has left while the call runs on.
    pub queue: Option<Arc<ReplyQueue>>,
    pub since: Instant,
    pub _charge: Charge,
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
    pub pending: BTreeMap<u64, PendingCall>,
    /// The number of the newest call there has been.
    pub last: u64,
    key: RandomState,
}

impl PendingCall {
    /// Whether it runs the server's own code, which may log or ask something.
    pub fn runs_server_code(&self) -> bool {
        use Method::*;
        matches!(self.method, CallTool | GetPrompt | ReadResource | Complete | Task | Unknown)
    }
}

impl Calls {
    pub fn add(&mut self, call: PendingCall) -> Result<u64, Busy> {
        if self.pending.len() >= MAX_PER_CALLER && self.count_of(call.client.account) >= MAX_PER_CALLER {
            return Err(Busy::Calls(MAX_PER_CALLER));
        }
        self.last += 1;
        self.pending.insert(self.last, call);
        Ok(self.last)
    }

    /// The progress token of a call. It cannot be guessed, so no client can have the child report to another's.
    pub fn token(&self, number: u64) -> String {
        format!("\"{number}.{:x}\"", self.key.hash_one(number))
    }

    pub fn by_token(&self, token: &str) -> Option<&PendingCall> {
        let number = token.strip_prefix('"')?.split_once('.')?.0.parse().ok()?;
        self.pending.get(&number).filter(|_| self.token(number) == token)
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
        self.pending.values().filter(|call| call.client.account == account).count()
    }
}

/// The number in an id that came back. Some servers turn it into a string.
pub fn number(id: &str) -> Option<u64> {
    id.trim_matches('"').parse().ok()
}
