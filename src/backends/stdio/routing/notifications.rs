//! Who gets a child's notification.

use std::collections::HashSet;

use super::calls::{Calls, Cause, PendingCall, number};
use super::client::Client;
use super::router::Tenancy;
use super::sessions::Sessions;
use crate::backends::stdio::wire::{Line, Notification, splice};
use crate::protocol::mcp::Method;

const MAX_URI_DEPTH: usize = 32;

/// The clients that one child's messages can reach.
pub struct Recipients<'a> {
    pub calls: &'a Calls,
    pub sessions: &'a Sessions,
    /// Who sent the last message.
    pub latest: Option<Client>,
    pub tenancy: Tenancy,
}

impl Recipients<'_> {
    /// Whether it was delivered. `None` if it is nobody's.
    pub fn notify(&self, notification: Notification, mut message: Line) -> Option<bool> {
        let (call, place, value) = match notification {
            Notification::Progress { token } => {
                let call = self.calls.by_token(&message.text[token.clone()])?;
                (call, token, call.progress_token.as_ref()?)
            }
            Notification::Subscribed { id } => {
                let call = self.calls.pending.get(&number(&message.text[id.clone()])?);
                let call = call.filter(|call| matches!(call.method, Method::Listen | Method::Unknown))?;
                (call, id, &call.id)
            }
            Notification::Updated { uri } => return Some(self.send_to_each(self.subscribers(&uri), &message.text)),
            Notification::ListChanged { method } => return Some(self.list_changed(method, &message)),
            Notification::Log { level } => return self.unattributed(message, Some(&level)),
            Notification::Other => return self.unattributed(message, None),
            Notification::Cancelled { .. } => return None,
        };
        splice(&mut message.text, [(Some(place), value)]);
        Some(call.queue.as_ref()?.offer(message))
    }

    /// Sends on the session's own stream, or else on that of one of its calls.
    pub fn send_to(&self, client: &Client, message: Line) -> bool {
        let mut calls = self.calls.pending.values().rev().filter(|call| call.client.is_same_session(client));
        let queue = self.sessions.stream(client).or_else(|| calls.find_map(|call| call.queue.as_ref()));
        queue.is_some_and(|queue| queue.offer(message))
    }

    fn send_to_each(&self, clients: HashSet<&Client>, text: &str) -> bool {
        clients.into_iter().filter(|client| self.send_to(client, Line::uncharged(text.to_owned()))).count() > 0
    }

    fn subscribers<'a>(&'a self, uri: &'a str) -> HashSet<&'a Client> {
        // It may name a part of what was subscribed to, which a stranger need not be allowed to see.
        let depth = if self.tenancy == Tenancy::SingleUser { MAX_URI_DEPTH } else { 0 };
        let parents = uri.match_indices('/').take(depth).flat_map(|(at, _)| [&uri[..at], &uri[..=at]]);
        parents.chain([uri]).flat_map(|uri| self.sessions.subscribers(uri)).collect()
    }

    fn list_changed(&self, method: &str, message: &Line) -> bool {
        let working = self.calls.pending.values().filter(|call| call.runs_server_code()).map(|call| &call.client);
        let clients = self.sessions.streams().chain(working).collect();
        match self.tenancy {
            Tenancy::SingleUser => self.send_to_each(clients, &message.text),
            // Its parameters could be about anyone's call.
            Tenancy::Shared => self.send_to_each(clients, &format!(r#"{{"jsonrpc":"2.0","method":"{method}"}}"#)),
        }
    }

    /// A notification that names no call. `level` is that of a log message.
    fn unattributed(&self, message: Line, level: Option<&str>) -> Option<bool> {
        // Even while only one user has calls running, it could be about an earlier user's.
        if self.tenancy == Tenancy::Shared {
            return None;
        }
        let may_be = |_, call: &PendingCall| call.runs_server_code() && (level.is_none() || call.wants_logs);
        let (client, queue) = match self.calls.cause(may_be) {
            Cause::Call(number) => self.calls.pending.get(&number).map(|call| (call.client, call.queue.as_ref()))?,
            Cause::NoCall => (self.latest?, None),
            Cause::Unclear(_) => return None,
        };
        if level.is_some_and(|level| !self.sessions.wants_log(&client, level)) {
            return None;
        }
        Some(match queue {
            Some(queue) => queue.offer(message),
            None => self.send_to(&client, message),
        })
    }
}
