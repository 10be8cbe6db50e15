//! The child's own requests: sampling, elicitation and roots.
//!
//! On stdio nothing says which call one belongs to. While that could be the call of either of two
//! sessions it is held back. The call that asked cannot end, so in time it is the only one left.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::audience::Audience;
use super::calls::{Cause, Pending};
use super::client::{Abilities, Client};
use super::mailbox::Mailbox;
use crate::backends::stdio::wire::{Inlet, Parcel, Span, splice};
use crate::base::crypto::{hex, random};
use crate::protocol::mcp::{Method, rpc};

const MAX_HELD: usize = 16;
const MAX_OPEN: usize = 256;
const MAX_HOLD: Duration = Duration::from_secs(30);
const UNCLEAR: &str = "Several clients have calls running, and it is not known whose this request is";
const UNREACHABLE: &str = "The client cannot be reached";

pub struct Question {
    pub message: Parcel,
    pub id: Span,
    pub method: String,
    pub since: Instant,
    /// The newest call when it came. No later one can have asked it.
    pub after: u64,
}

/// One that a client has yet to answer.
pub struct Open {
    /// The child's id for it.
    pub theirs: String,
    /// The client's.
    pub ours: String,
    pub client: Client,
    call: Option<u64>,
}

#[derive(Default)]
pub struct Questions {
    held: Vec<Question>,
    open: VecDeque<Open>,
}

enum Addressee<'a> {
    Found {
        client: Client,
        call: Option<u64>,
        mailbox: Option<&'a Arc<Mailbox>>,
    },
    /// One of this many calls.
    Unclear(usize),
    NotYet,
}

impl Questions {
    pub fn hold(&mut self, question: Question, inlet: &Inlet) {
        match self.held.len() < MAX_HELD {
            true => self.held.push(question),
            false => refuse(question.id(), rpc::INTERNAL_ERROR, UNREACHABLE, inlet),
        }
    }

    pub fn are_held(&self) -> bool {
        !self.held.is_empty()
    }

    /// Passes on those whose client is known by now.
    /// `told` is what the child believes that its client can do.
    pub fn place(&mut self, audience: &Audience<'_>, told: Abilities, inlet: &Inlet) {
        let held = std::mem::take(&mut self.held);
        let count = held.len();
        for question in held {
            let is_late = question.since.elapsed() >= MAX_HOLD;
            match self.addressee(&question, audience) {
                Addressee::Found { client, .. }
                    if told.allow(&question.method) && !client.abilities().allow(&question.method) =>
                {
                    refuse(question.id(), rpc::METHOD_NOT_FOUND, "This client does not support it", inlet);
                }
                Addressee::Found { client, call, mailbox } => self.ask(question, client, call, mailbox, inlet),
                // If each call has asked, none will end.
                Addressee::Unclear(calls) if is_late || count >= calls => {
                    refuse(question.id(), rpc::INTERNAL_ERROR, UNCLEAR, inlet);
                }
                Addressee::NotYet if is_late => refuse(question.id(), rpc::INTERNAL_ERROR, UNREACHABLE, inlet),
                Addressee::Unclear(_) | Addressee::NotYet => self.held.push(question),
            }
        }
    }

    /// Takes the one that `client` knows as `id`.
    pub fn answered(&mut self, client: &Client, id: &str) -> Option<Open> {
        self.open.remove(self.open.iter().position(|open| open.client == *client && open.ours == id)?)
    }

    /// Takes the one that the child knows as `id`, if a client has seen it.
    pub fn withdrawn(&mut self, id: &str) -> Option<Open> {
        self.held.retain(|question| question.id() != id);
        self.open.remove(self.open.iter().position(|open| open.theirs == id)?)
    }

    /// A call has ended without its answer. Any that is held may have been its own.
    pub fn abandoned(&mut self, call: u64, inlet: &Inlet) {
        for question in self.held.drain(..) {
            refuse(question.id(), rpc::INTERNAL_ERROR, UNCLEAR, inlet);
        }
        for open in self.open.iter().filter(|open| open.call == Some(call)) {
            refuse(&open.theirs, rpc::INTERNAL_ERROR, UNREACHABLE, inlet);
        }
        self.open.retain(|open| open.call != Some(call));
    }

    fn addressee<'a>(&self, question: &Question, audience: &Audience<'a>) -> Addressee<'a> {
        let Audience { calls, sessions, latest, .. } = *audience;
        let has_asked = |number| self.open.iter().any(|open| open.call == Some(number));
        let was_working = |number, call: &Pending| number <= question.after && call.does_work();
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
                let mailbox = call.mailbox.as_ref().or_else(|| sessions.stream(&call.client));
                Addressee::Found { client: call.client, call: Some(number), mailbox }
            }
            (Cause::Unclear(count), _) => Addressee::Unclear(count),
            (Cause::NoCall, Some((client, stream))) => Addressee::Found { client, call: None, mailbox: Some(stream) },
            (Cause::NoCall, None) => Addressee::NotYet,
        }
    }

    fn ask(&mut self, question: Question, client: Client, call: Option<u64>, to: Option<&Arc<Mailbox>>, inlet: &Inlet) {
        // A late answer then fits no question of this process's successor.
        let open =
            Open { theirs: question.id().to_owned(), ours: format!("\"{}\"", hex(&random::<8>())), client, call };
        let Question { mut message, id, .. } = question;
        splice(&mut message.text, [(Some(id), &open.ours)]);
        if !to.is_some_and(|mailbox| mailbox.note(message)) {
            return refuse(&open.theirs, rpc::INTERNAL_ERROR, UNREACHABLE, inlet);
        }
        self.open.push_back(open);
        if self.open.len() > MAX_OPEN
            && let Some(oldest) = self.open.pop_front()
        {
            refuse(&oldest.theirs, rpc::INTERNAL_ERROR, UNREACHABLE, inlet);
        }
    }
}

impl Question {
    pub fn id(&self) -> &str {
        &self.message.text[self.id.clone()]
    }
}

pub fn refuse(id: &str, code: i32, why: &str, inlet: &Inlet) {
    inlet.tell(Parcel::slight(rpc::error(Some(id), code, why)));
}
