//! The child's own requests: sampling, elicitation and roots.
//!
//! On stdio nothing says which call one belongs to. While that could be the call of either of two
//! sessions it is held back. The call that asked cannot end, so in time it is the only one left.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::calls::{Cause, PendingCall};
use super::client::{Capabilities, Client};
use super::notifications::Recipients;
use super::queue::ReplyQueue;
use crate::backends::stdio::wire::{Line, Span, Stdin, splice};
use crate::base::crypto::{hex, random};
use crate::protocol::mcp::{Method, rpc};

const MAX_HELD: usize = 16;
const MAX_FORWARDED: usize = 256;
const MAX_HOLD: Duration = Duration::from_secs(30);
const UNCLEAR: &str = "Several clients have calls running, and it is not known whose this request is";
const UNREACHABLE: &str = "The client cannot be reached";

pub struct ServerRequest {
    pub message: Line,
    pub id: Span,
    pub method: String,
    pub since: Instant,
    /// The newest call when it came. No later one can have asked it.
    pub after: u64,
}

/// A request that a client has got and has yet to answer.
pub struct Forwarded {
    pub server_id: String,

    pub client_id: String,
    pub client: Client,
    call: Option<u64>,
}

#[derive(Default)]
pub struct ServerRequests {
    held: Vec<ServerRequest>,
    forwarded: VecDeque<Forwarded>,
}

enum Recipient<'a> {
    Found {
        client: Client,
        call: Option<u64>,
        queue: Option<&'a Arc<ReplyQueue>>,
    },
    /// One of this many calls.
    Unclear(usize),
    NotYet,
}

impl ServerRequests {
    pub fn hold(&mut self, request: ServerRequest, stdin: &Stdin) {
        match self.held.len() < MAX_HELD {
            true => self.held.push(request),
            false => refuse(request.id(), rpc::INTERNAL_ERROR, UNREACHABLE, stdin),
        }
    }

    pub fn are_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// Forwards the held requests whose client is known by now.
    /// `declared` is what the child believes that its client can do.
    pub fn route(&mut self, recipients: &Recipients<'_>, declared: Capabilities, stdin: &Stdin) {
        let held = std::mem::take(&mut self.held);
        let count = held.len();
        for request in held {
            let is_late = request.since.elapsed() >= MAX_HOLD;
            match self.recipient(&request, recipients) {
                Recipient::Found { client, .. }
                    if declared.allow(&request.method) && !client.capabilities().allow(&request.method) =>
                {
                    refuse(request.id(), rpc::METHOD_NOT_FOUND, "This client does not support it", stdin);
                }
                Recipient::Found { client, call, queue } => self.forward(request, client, call, queue, stdin),
                // If each call has asked, none will end.
                Recipient::Unclear(calls) if is_late || count >= calls => {
                    refuse(request.id(), rpc::INTERNAL_ERROR, UNCLEAR, stdin);
                }
                Recipient::NotYet if is_late => refuse(request.id(), rpc::INTERNAL_ERROR, UNREACHABLE, stdin),
                Recipient::Unclear(_) | Recipient::NotYet => self.held.push(request),
            }
        }
    }

    /// Removes the request that `client` knows as `id`.
    pub fn answered(&mut self, client: &Client, id: &str) -> Option<Forwarded> {
        self.forwarded.remove(
            self.forwarded.iter().position(|forwarded| forwarded.client == *client && forwarded.client_id == id)?,
        )
    }

    /// Removes the request that the child knows as `id`, if a client has seen it.
    pub fn withdrawn(&mut self, id: &str) -> Option<Forwarded> {
        self.held.retain(|request| request.id() != id);
        self.forwarded.remove(self.forwarded.iter().position(|forwarded| forwarded.server_id == id)?)
    }

    /// Refuses the requests of a call that was given up, and all that are held, since that call may have sent them.
    pub fn abandoned(&mut self, call: u64, stdin: &Stdin) {
        for request in self.held.drain(..) {
            refuse(request.id(), rpc::INTERNAL_ERROR, UNCLEAR, stdin);
        }
        for forwarded in self.forwarded.iter().filter(|forwarded| forwarded.call == Some(call)) {
            refuse(&forwarded.server_id, rpc::INTERNAL_ERROR, UNREACHABLE, stdin);
        }
        self.forwarded.retain(|forwarded| forwarded.call != Some(call));
    }

    fn recipient<'a>(&self, request: &ServerRequest, recipients: &Recipients<'a>) -> Recipient<'a> {
        let Recipients { calls, sessions, latest, .. } = *recipients;
        let has_asked = |number| self.forwarded.iter().any(|forwarded| forwarded.call == Some(number));
        let was_working = |number, call: &PendingCall| number <= request.after && call.runs_server_code();
        let mut cause = calls.cause(|number, call| was_working(number, call) && !has_asked(number));
        if matches!(cause, Cause::NoCall) {
            cause = calls.cause(was_working);
        }
        if matches!(cause, Cause::NoCall) {
            cause = calls.cause(|_, call| call.method != Method::Initialize);
        }
        match (cause, latest.and_then(|client| Some((client, sessions.stream(&client)?)))) {
            (Cause::Call(number), _) => {
                let call = &calls.pending[&number];
                let queue = call.queue.as_ref().or_else(|| sessions.stream(&call.client));
                Recipient::Found { client: call.client, call: Some(number), queue }
            }
            (Cause::Unclear(count), _) => Recipient::Unclear(count),
            (Cause::NoCall, Some((client, stream))) => Recipient::Found { client, call: None, queue: Some(stream) },
            (Cause::NoCall, None) => Recipient::NotYet,
        }
    }

    fn forward(
        &mut self,
        request: ServerRequest,
        client: Client,
        call: Option<u64>,
        to: Option<&Arc<ReplyQueue>>,
        stdin: &Stdin,
    ) {
        // A late answer then fits no request of this process's successor.
        let forwarded = Forwarded {
            server_id: request.id().to_owned(),
            client_id: format!("\"{}\"", hex(&random::<8>())),
            client,
            call,
        };
        let ServerRequest { mut message, id, .. } = request;
        splice(&mut message.text, [(Some(id), &forwarded.client_id)]);
        if !to.is_some_and(|queue| queue.offer(message)) {
            return refuse(&forwarded.server_id, rpc::INTERNAL_ERROR, UNREACHABLE, stdin);
        }
        self.forwarded.push_back(forwarded);
        if self.forwarded.len() > MAX_FORWARDED
            && let Some(oldest) = self.forwarded.pop_front()
        {
            refuse(&oldest.server_id, rpc::INTERNAL_ERROR, UNREACHABLE, stdin);
        }
    }
}

impl ServerRequest {
    pub fn id(&self) -> &str {
        &self.message.text[self.id.clone()]
    }
}

pub fn refuse(id: &str, code: i32, why: &str, stdin: &Stdin) {
    stdin.send(Line::uncharged(rpc::error(Some(id), code, why)));
}
