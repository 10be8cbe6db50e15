//! Who gets a child's notification.

use std::collections::HashSet;

use super::calls::{Calls, Cause, Pending, number};
use super::client::Client;
use super::sessions::Sessions;
use crate::backends::stdio::wire::{Notice, Parcel, splice};
use crate::protocol::mcp::Method;

const MAX_URI_DEPTH: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub enum Privacy {
    /// All its clients are one user's.
    Personal,
    /// They are strangers to each other.
    Communal,
}

/// Everyone who can hear one child.
pub struct Audience<'a> {
    pub calls: &'a Calls,
    pub sessions: &'a Sessions,
    /// Who sent the last message.
    pub latest: Option<Client>,
    pub privacy: Privacy,
}

impl Audience<'_> {
    /// Whether it was delivered. `None` if it is nobody's.
    pub fn notify(&self, notice: Notice, mut message: Parcel) -> Option<bool> {
        let (call, place, value) = match notice {
            Notice::Progress { token } => {
                let call = self.calls.by_token(&message.text[token.clone()])?;
                (call, token, call.progress_token.as_ref()?)
            }
            Notice::Subscribed { id } => {
                let call = self.calls.pending.get(&number(&message.text[id.clone()])?);
                let call = call.filter(|call| matches!(call.method, Method::Listen | Method::Unknown))?;
                (call, id, &call.id)
            }
            Notice::Updated { uri } => return Some(self.tell_each(self.subscribers(&uri), &message.text)),
            Notice::ListChanged { method } => return Some(self.list_changed(method, &message)),
            Notice::Log { level } => return self.remark(message, Some(&level)),
            Notice::Other => return self.remark(message, None),
            Notice::Cancelled { .. } => return None,
        };
        splice(&mut message.text, [(Some(place), value)]);
        Some(call.mailbox.as_ref()?.note(message))
    }

    /// On the session's own stream, or else on that of one of its calls.
    pub fn tell(&self, client: &Client, message: Parcel) -> bool {
        let mut calls = self.calls.pending.values().rev().filter(|call| call.client.is_surely(client));
        let mailbox = self.sessions.stream(client).or_else(|| calls.find_map(|call| call.mailbox.as_ref()));
        mailbox.is_some_and(|mailbox| mailbox.note(message))
    }

    fn tell_each(&self, clients: HashSet<&Client>, text: &str) -> bool {
        clients.into_iter().filter(|client| self.tell(client, Parcel::slight(text.to_owned()))).count() > 0
    }

    fn subscribers<'a>(&'a self, uri: &'a str) -> HashSet<&'a Client> {
        // It may name a part of what was subscribed to, which a stranger need not be allowed to see.
        let depth = if self.privacy == Privacy::Personal { MAX_URI_DEPTH } else { 0 };
        let parents = uri.match_indices('/').take(depth).flat_map(|(at, _)| [&uri[..at], &uri[..=at]]);
        parents.chain([uri]).flat_map(|uri| self.sessions.subscribers(uri)).collect()
    }

    fn list_changed(&self, method: &str, message: &Parcel) -> bool {
        let working = self.calls.pending.values().filter(|call| call.does_work()).map(|call| &call.client);
        let clients = self.sessions.streams().chain(working).collect();
        match self.privacy {
            Privacy::Personal => self.tell_each(clients, &message.text),
            // Its parameters could be about anyone's call.
            Privacy::Communal => self.tell_each(clients, &format!(r#"{{"jsonrpc":"2.0","method":"{method}"}}"#)),
        }
    }

    /// A notification that names no call. `level` is that of a log message.
    fn remark(&self, message: Parcel, level: Option<&str>) -> Option<bool> {
        // Even while only one user has calls running, it could be about an earlier user's.
        if self.privacy == Privacy::Communal {
            return None;
        }
        let may_be = |_, call: &Pending| call.does_work() && (level.is_none() || call.wants_logs);
        let (client, mailbox) = match self.calls.cause(may_be) {
            Cause::Call(number) => self.calls.pending.get(&number).map(|call| (call.client, call.mailbox.as_ref()))?,
            Cause::NoCall => (self.latest?, None),
            Cause::Unclear(_) => return None,
        };
        if level.is_some_and(|level| !self.sessions.wants_log(&client, level)) {
            return None;
        }
        Some(match mailbox {
            Some(mailbox) => mailbox.note(message),
            None => self.tell(&client, message),
        })
    }
}
