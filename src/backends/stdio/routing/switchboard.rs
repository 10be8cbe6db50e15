//! Connects one child with its clients, in both directions.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::audience::{Audience, Privacy};
use super::calls::{Calls, Pending, number};
use super::client::{Abilities, Client};
use super::mailbox::Mail;
use super::questions::{Question, Questions, refuse};
use super::sessions::Sessions;
use super::tasks::Tasks;
use crate::backends::stdio::failure::ProcessError;
use crate::backends::stdio::wire::{Draft, Inlet, Notice, Parcel, Said, Span, splice};
use crate::base::budget::{Account, NoRoom, Stage};
use crate::base::sync::Locked;
use crate::protocol::mcp::{Method, rpc};

/// How long a call that may ask something has the child to itself, so that it is known who asked.
const TURN: Duration = Duration::from_millis(100);

pub struct Switchboard {
    privacy: Privacy,
    told: Abilities,
    inlet: Arc<Inlet>,
    sessions: Arc<Locked<Sessions>>,
    calls: Calls,
    questions: Questions,
    tasks: Tasks,
    /// Who sent the last call.
    latest: Option<Client>,
    turn: Option<(Client, Instant)>,
    closed: Option<ProcessError>,
}

/// What clients do.
impl Switchboard {
    pub fn new(privacy: Privacy, told: Abilities, inlet: Arc<Inlet>, sessions: Arc<Locked<Sessions>>) -> Self {
        let (calls, questions, tasks) = Default::default();
        Self { privacy, told, inlet, sessions, calls, questions, tasks, latest: None, turn: None, closed: None }
    }

    /// Sends a request under a new id, which it returns.
    pub fn call(&mut self, call: Pending, draft: Draft) -> Result<u64, ProcessError> {
        self.closed.clone().map_or(Ok(()), Err)?;
        self.greet(call.client);
        let number = self.calls.add(call)?;
        let token = draft.progress_token.as_ref().map(|_| self.calls.token(number)).unwrap_or_default();
        let mut text = draft.text;
        splice(&mut text, [(draft.id, &number.to_string()), (draft.progress_token, &token)]);
        self.inlet.call(number, Parcel { text, charge: draft.charge });
        self.place_questions();
        Ok(number)
    }

    /// False while another session's call has its turn.
    pub fn take_turn(&mut self, client: Client) -> bool {
        let is_free = self.turn.is_none_or(|(holder, since)| holder == client || since.elapsed() >= TURN);
        if is_free {
            self.turn = Some((client, Instant::now()));
        }
        is_free
    }

    /// Notes that `client` is about, for what the child says outside any call.
    pub fn greet(&mut self, client: Client) {
        // Doorward's own calls are anonymous.
        if client.account != Account::Anonymous {
            self.latest = Some(client);
        }
    }

    /// In the revisions with a handshake, hanging up is no cancellation. The call runs on, and
    /// what the child says meanwhile is still not taken for another's.
    pub fn leave(&mut self, number: u64) {
        if self.inlet.withdraw(number) {
            self.calls.pending.remove(&number);
        } else {
            self.detach(number);
        }
    }

    /// Nobody waits for its answer.
    pub fn detach(&mut self, number: u64) {
        if let Some(call) = self.calls.pending.get_mut(&number) {
            (call.mailbox, call.since) = (None, Instant::now());
        }
    }

    /// `notice` is the client's own notification, if it sent one.
    pub fn cancel(&mut self, number: u64, notice: Option<Draft>) {
        let Some(call) = self.calls.pending.remove(&number) else { return };
        if let Some(mailbox) = call.mailbox {
            mailbox.put(Mail::Closed);
        }
        // A handshake cannot be cancelled.
        if self.inlet.withdraw(number) || matches!(call.method, Method::Initialize | Method::Discover) {
            return;
        }
        let plain = r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":0}}"#;
        let Draft { mut text, subject, charge, .. } = notice.unwrap_or_else(|| Draft::new(plain));
        splice(&mut text, [(subject, &number.to_string())]);
        self.inlet.tell(Parcel { text, charge });
        self.questions.abandoned(number, &self.inlet);
    }

    pub fn known_as(&self, client: &Client, id: &str) -> Option<u64> {
        self.calls.known_as(client, id)
    }

    pub fn cancel_where(&mut self, is_over: impl Fn(&Pending) -> bool) {
        let over = self.calls.pending.iter().filter(|(_, call)| is_over(call));
        for number in over.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.cancel(number, None);
        }
    }

    /// The child's id of the question that `client` answers as `id`.
    pub fn answered(&mut self, client: &Client, id: &str) -> Option<String> {
        self.questions.answered(client, id).map(|open| open.theirs)
    }

    pub fn owns_task(&self, account: Account, task: &str) -> bool {
        self.tasks.belongs_to(account, task)
    }

    /// Whether any call runs, even one whose client has left.
    pub fn is_working(&self) -> bool {
        self.calls.pending.values().any(|call| call.method != Method::Listen)
    }

    pub fn place_questions(&mut self) {
        if self.questions.are_held() {
            let sessions = self.sessions.lock();
            let (calls, latest, privacy) = (&self.calls, self.latest, self.privacy);
            let audience = Audience { calls, sessions: &sessions, latest, privacy };
            self.questions.place(&audience, self.told, &self.inlet);
        }
    }

    /// Fails every call. A listen just ends, for its client to open another.
    pub fn close(&mut self, failure: &ProcessError) {
        let is_too_long = matches!(failure, ProcessError::LineTooLong(_));
        let running = self.calls.pending.values().filter(|call| call.method != Method::Listen).count();
        self.closed = Some(if is_too_long { ProcessError::Exited } else { failure.clone() });
        let failure = if is_too_long && running > 1 { &ProcessError::SomeLineTooLong } else { failure };
        self.questions = Questions::default();
        for Pending { mailbox, method, id, .. } in std::mem::take(&mut self.calls.pending).into_values() {
            match (mailbox, method, failure) {
                (None, ..) => {}
                (Some(mailbox), Method::Listen, ProcessError::Ended(_)) => mailbox.put(Mail::Closed),
                (Some(mailbox), ..) => mailbox.put(Mail::Failed { id, failure: failure.clone() }),
            }
        }
    }
}

/// What the child says.
impl Switchboard {
    /// False if no client got it.
    pub fn hear(&mut self, said: Said, message: Parcel) -> bool {
        match said {
            Said::Answer { id, error, subscription, task } => self.answer(message, id, error, subscription, task),
            Said::Question { id, method } => {
                self.question(Question { message, id, method, since: Instant::now(), after: self.calls.last })
            }
            Said::Notice(Notice::Cancelled { id }) => self.cancelled(message, id).unwrap_or(false),
            Said::Notice(notice) => self.audience(&self.sessions.lock()).notify(notice, message).unwrap_or(false),
            Said::Stray => false,
        }
    }

    fn answer(
        &mut self,
        mut message: Parcel,
        id: Span,
        error: Option<i32>,
        subscription: Option<Span>,
        task: Option<String>,
    ) -> bool {
        let answered = number(&message.text[id.clone()]).and_then(|it| self.calls.pending.remove_entry(&it));
        let Some((number, call)) = answered else { return false };
        // It may have given up on a question, which must not pass for that of a call that is left.
        if call.mailbox.is_none() && call.does_work() {
            self.questions.abandoned(number, &self.inlet);
        }
        self.turn.take_if(|(holder, _)| *holder == call.client);
        if let (Some(uri), Some(_)) = (&call.subscribes, error) {
            self.sessions.lock().unsubscribe(&call.client, uri);
        }
        if let (Some(task), Privacy::Communal, false) = (task, self.privacy, call.method == Method::Task) {
            self.tasks.note(call.client.account, &task);
        }
        self.place_questions();
        let Some(mailbox) = call.mailbox else { return true };
        splice(&mut message.text, [(Some(id), &call.id), (subscription, &call.id)]);
        // A long line is on the process's account. Where that is not the caller's, one slow reader could fill it.
        let must_move = self.privacy == Privacy::Communal && message.charge.take().is_some();
        if must_move && !message.charge_to(&mailbox.allowance, Stage::Reply) {
            mailbox.put(Mail::Failed { id: call.id, failure: NoRoom.into() });
        } else {
            mailbox.put(Mail::Answer { message, error });
        }
        true
    }

    fn question(&mut self, question: Question) -> bool {
        let id = question.id();
        match (question.method.as_str(), self.privacy) {
            _ if id.len() > 1024 => {}
            ("ping", _) => self.inlet.tell(Parcel::slight(rpc::result(id, "{}"))),
            ("roots/list", Privacy::Communal) => self.inlet.tell(Parcel::slight(rpc::result(id, r#"{"roots":[]}"#))),
            (_, Privacy::Communal) => refuse(id, rpc::METHOD_NOT_FOUND, "This process has no one user", &self.inlet),
            (_, Privacy::Personal) => {
                self.questions.hold(question, &self.inlet);
                self.place_questions();
                self.turn = None;
            }
        }
        // So that a flood of them is slowed like any other.
        false
    }

    /// An older child takes back a question with it, and a newer one ends a listen.
    fn cancelled(&mut self, mut message: Parcel, id: Span) -> Option<bool> {
        let theirs = &message.text[id.clone()];
        if let Some(open) = self.questions.withdrawn(theirs) {
            splice(&mut message.text, [(Some(id), &open.ours)]);
            return Some(self.audience(&self.sessions.lock()).tell(&open.client, message));
        }
        let is_listen = |number: &u64| self.calls.pending.get(number).is_some_and(|it| it.method == Method::Listen);
        let listen = number(theirs).filter(is_listen)?;
        self.calls.pending.remove(&listen)?.mailbox?.put(Mail::Closed);
        Some(true)
    }

    fn audience<'a>(&'a self, sessions: &'a Sessions) -> Audience<'a> {
        Audience { calls: &self.calls, sessions, latest: self.latest, privacy: self.privacy }
    }
}
