//! Who gets a child's notification.

use std::collections::HashSet;

use super::calls::{Calls, Cause, PendingCall, number};
use super::client::Client;
use super::queue::Delivery;
use super::router::Tenancy;
use super::sessions::Sessions;
use super::tasks::Tasks;
use crate::backends::stdio::wire::{Line, Notification, splice};
use crate::protocol::mcp::Method;

const MAX_URI_DEPTH: usize = 32;

/// The clients that one child's messages can reach.
pub struct Recipients<'a> {
    pub calls: &'a Calls,
    pub tasks: &'a Tasks,
    pub sessions: &'a Sessions,
    /// Who sent the last message.
    pub latest: Option<Client>,
    pub tenancy: Tenancy,
}

impl Recipients<'_> {
    /// Whether it was delivered. `None` if it is nobody's.
    pub fn notify(&self, notification: Notification, mut message: Line) -> Option<bool> {
        match notification {
            Notification::Progress { token } => {
                let number = self.calls.number_of_token(&message.text[token.clone()])?;
                let of_task = || self.tasks.running().find(|(made_by, _)| *made_by == number).map(|(_, call)| call);
                let pending = self.calls.pending.get(&number);
                let call = pending.or_else(of_task)?;
                splice(&mut message.text, [(Some(token), call.progress_token.as_ref()?)]);
                Some(if pending.is_some() {
                    call.queue.as_ref()?.offer(message)
                } else {
                    self.send_about_task(call, message)
                })
            }
            Notification::Subscribed { id, task, .. } => {
                let call = self.calls.pending.get(&number(&message.text[id.clone()])?);
                let call = call.filter(|call| call.method.listens() || call.method == Method::Unknown)?;
                let task = task.filter(|_| self.tenancy == Tenancy::Shared && call.method == Method::Listen);
                if task.is_some_and(|task| self.tasks.owner(&task.digest) != Some(call.client.account)) {
                    return None;
                }
                splice(&mut message.text, [(Some(id), &call.id)]);
                let is_delivered = call.queue.as_ref()?.offer(message);
                // A gap would go unnoticed. When its stream ends, a client opens another from its last cursor.
                if !is_delivered && call.method.listens() && call.listen.is_none() {
                    call.queue.as_ref()?.push(Delivery::Closed);
                }
                Some(is_delivered)
            }
            Notification::Task(task) => match self.tasks.running().find(|(_, call)| call.task == Some(task.digest)) {
                Some((_, call)) => Some(self.send_about_task(call, message)),
                None => self.unattributed(message, None),
            },
            Notification::Updated { uri } => Some(self.send_to_each(self.subscribers(&uri), &message.text)),
            Notification::ListChanged { method } => Some(self.list_changed(method, &message)),
            Notification::Log { level } => self.unattributed(message, Some(&level)),
            Notification::Other => self.unattributed(message, None),
            Notification::Cancelled { .. } => None,
        }
    }

    /// Sends on the session's own stream, or else on that of one of its calls.
    pub fn send_to(&self, client: &Client, message: Line) -> bool {
        let mut calls = self.calls.pending.values().rev().filter(|call| call.client.is_same_session(client));
        let queue = self.sessions.stream(client).or_else(|| calls.find_map(|call| call.queue.as_ref()));
        queue.is_some_and(|queue| queue.offer(message))
    }

    /// Sends to a request that waits for the task which `maker` made, or else to the session of `maker`.
    fn send_about_task(&self, maker: &PendingCall, message: Line) -> bool {
        let mut waiting =
            self.calls.pending.values().filter(|call| call.task == maker.task && call.method == Method::Task);
        match waiting.find_map(|call| call.queue.as_ref()) {
            Some(queue) => queue.offer(message),
            None => self.send_to(&maker.client, message),
        }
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
