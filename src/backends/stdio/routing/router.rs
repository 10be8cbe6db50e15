//! Connects one child with its clients, in both directions.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::calls::{Calls, PendingCall, number};
use super::client::{Capabilities, Client};
use super::notifications::Recipients;
use super::queue::Delivery;
use super::server_requests::{ServerRequest, ServerRequests, refuse};
use super::sessions::Sessions;
use super::tasks::Tasks;
use crate::backends::BackendError;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::wire::{ClientMessage, Line, Notification, Response, ServerMessage, Span, Stdin, splice};
use crate::base::budget::{Account, NoRoom, Stage};
use crate::base::sync::Locked;
use crate::protocol::mcp::{Method, rpc};

/// How long a call that may ask something has the child to itself, so that it is known who asked.
const TURN: Duration = Duration::from_millis(100);

/// Whom a child serves.
#[derive(Clone, Copy, PartialEq)]
pub enum Tenancy {
    SingleUser,
    /// Its clients are strangers to each other.
    Shared,
}

pub struct Router {
    tenancy: Tenancy,
    declared: Capabilities,
    stdin: Arc<Stdin>,
    sessions: Arc<Locked<Sessions>>,
    calls: Calls,
    server_requests: ServerRequests,
    tasks: Tasks,
    /// Who sent the last call.
    latest: Option<Client>,
    /// The session that has the child to itself, and until when.
    turn: watch::Sender<Option<(Client, Instant)>>,
    closed: Option<ProcessError>,
}

/// What clients do.
impl Router {
    pub fn new(tenancy: Tenancy, declared: Capabilities, stdin: Arc<Stdin>, sessions: Arc<Locked<Sessions>>) -> Self {
        let (calls, server_requests, tasks, turn) = Default::default();
        Self { tenancy, declared, stdin, sessions, calls, server_requests, tasks, latest: None, turn, closed: None }
    }

    /// Sends a request under a new id, which it returns.
    pub fn call(&mut self, call: PendingCall, message: ClientMessage) -> Result<u64, BackendError> {
        self.closed.clone().map_or(Ok(()), Err)?;
        self.note_active(call.client);
        let number = self.calls.add(call)?;
        let token = message.progress_token.as_ref().map(|_| self.calls.token(number)).unwrap_or_default();
        let mut text = message.text;
        splice(&mut text, [(message.id, &number.to_string()), (message.progress_token, &token)]);
        self.stdin.send_call(number, Line { text, charge: message.charge });
        self.route_server_requests();
        Ok(number)
    }

    /// Gives `client` the child to itself for a moment. Fails with a wait for the end of another session's turn.
    pub fn take_turn(&mut self, client: Client) -> Result<(), impl Future<Output = ()> + use<>> {
        let taken = self.turn.borrow().filter(|(holder, until)| *holder != client && Instant::now() < *until);
        let Some((_, until)) = taken else {
            self.turn.send_replace(Some((client, Instant::now() + TURN)));
            return Ok(());
        };
        let mut turn = self.turn.subscribe();
        Err(async move { drop(timeout_at(until, turn.changed()).await) })
    }

    /// Notes that `client` is about, for what the child says outside any call.
    pub fn note_active(&mut self, client: Client) {
        // Doorward's own calls are anonymous.
        if client.account != Account::Anonymous {
            self.latest = Some(client);
        }
    }

    /// In the revisions with a handshake, hanging up is no cancellation. The call runs on, and
    /// what the child says meanwhile is still not taken for another's.
    pub fn leave(&mut self, number: u64) {
        if self.stdin.withdraw(number) {
            self.calls.pending.remove(&number);
        } else {
            self.detach(number);
        }
    }

    /// Lets a call run on with nobody waiting for its response.
    pub fn detach(&mut self, number: u64) {
        if let Some(call) = self.calls.pending.get_mut(&number) {
            (call.queue, call.since) = (None, Instant::now());
        }
    }

    /// Gives up a call and tells the child, with the client's own `notification` if it sent one.
    pub fn cancel(&mut self, number: u64, notification: Option<ClientMessage>) {
        let Some(call) = self.calls.pending.remove(&number) else { return };
        if let Some(queue) = call.queue {
            queue.push(Delivery::Closed);
        }
        // A handshake cannot be cancelled.
        if self.stdin.withdraw(number) || matches!(call.method, Method::Initialize | Method::Discover) {
            return;
        }
        let plain = r#"{"jsonrpc":"2.0","method":"notifications/cancelled","params":{"requestId":0}}"#;
        let ClientMessage { mut text, subject, charge, .. } = notification.unwrap_or_else(|| ClientMessage::new(plain));
        splice(&mut text, [(subject, &number.to_string())]);
        self.stdin.send(Line { text, charge });
        self.server_requests.abandoned(number, &self.stdin);
    }

    pub fn find_by_client_id(&self, client: &Client, id: &str) -> Option<u64> {
        self.calls.find_by_client_id(client, id)
    }

    pub fn cancel_where(&mut self, is_over: impl Fn(&PendingCall) -> bool) {
        let over = self.calls.pending.iter().filter(|(_, call)| is_over(call));
        for number in over.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.cancel(number, None);
        }
    }

    /// The child's id of the request that `client` answers as `id`.
    pub fn answered(&mut self, client: &Client, id: &str) -> Option<String> {
        self.server_requests.answered(client, id).map(|request| request.server_id)
    }

    pub fn owns_task(&self, account: Account, task: &str) -> bool {
        self.tasks.belongs_to(account, task)
    }

    /// Whether any call runs, even one whose client has left.
    pub fn is_working(&self) -> bool {
        self.calls.pending.values().any(|call| call.method != Method::Listen)
    }

    pub fn route_server_requests(&mut self) {
        if self.server_requests.are_held() {
            let sessions = self.sessions.lock();
            let (calls, latest, tenancy) = (&self.calls, self.latest, self.tenancy);
            let recipients = Recipients { calls, sessions: &sessions, latest, tenancy };
            self.server_requests.route(&recipients, self.declared, &self.stdin);
        }
    }

    /// Fails every call. A listen just ends, for its client to open another.
    pub fn close(&mut self, failure: &ProcessError) {
        let is_too_long = matches!(failure, ProcessError::LineTooLong(_));
        let running = self.calls.pending.values().filter(|call| call.method != Method::Listen).count();
        self.closed = Some(if is_too_long { ProcessError::Exited } else { failure.clone() });
        let failure = if is_too_long && running > 1 { &ProcessError::SomeLineTooLong } else { failure };
        self.server_requests = ServerRequests::default();
        for PendingCall { queue, method, id, .. } in std::mem::take(&mut self.calls.pending).into_values() {
            match (queue, method, failure) {
                (None, ..) => {}
                (Some(queue), Method::Listen, ProcessError::Ended(_)) => queue.push(Delivery::Closed),
                (Some(queue), ..) => queue.push(Delivery::Failed { id, error: failure.clone().into() }),
            }
        }
    }
}

/// What the child says.
impl Router {
    /// Routes one message of the child. False if no client got it.
    pub fn receive(&mut self, parsed: ServerMessage, message: Line) -> bool {
        match parsed {
            ServerMessage::Response(response) => self.response(message, response),
            ServerMessage::Request { id, method } => {
                self.request(ServerRequest { message, id, method, since: Instant::now(), after: self.calls.last })
            }
            ServerMessage::Notification(Notification::Cancelled { id }) => self.cancelled(message, id).unwrap_or(false),
            ServerMessage::Notification(notification) => {
                self.recipients(&self.sessions.lock()).notify(notification, message).unwrap_or(false)
            }
            ServerMessage::Invalid => false,
        }
    }

    fn response(&mut self, mut message: Line, Response { id, error, subscription, task }: Response) -> bool {
        let answered = number(&message.text[id.clone()]).and_then(|number| self.calls.pending.remove_entry(&number));
        let Some((number, call)) = answered else { return false };
        // It may have given up on a request, which must not pass for that of a call that is left.
        if call.queue.is_none() && call.runs_server_code() {
            self.server_requests.abandoned(number, &self.stdin);
        }
        self.turn.send_if_modified(|turn| turn.take_if(|(holder, _)| *holder == call.client).is_some());
        if let (Some(uri), Some(_)) = (&call.subscribes, error) {
            self.sessions.lock().unsubscribe(&call.client, uri);
        }
        if let (Some(task), Tenancy::Shared, false) = (task, self.tenancy, call.method == Method::Task) {
            self.tasks.note(call.client.account, &task);
        }
        self.route_server_requests();
        let Some(queue) = call.queue else { return true };
        splice(&mut message.text, [(Some(id), &call.id), (subscription, &call.id)]);
        // A long line is on the process's account. Where that is not the caller's, one slow reader could fill it.
        let must_move = self.tenancy == Tenancy::Shared && message.charge.take().is_some();
        if must_move && !message.charge_to(&queue.allowance, Stage::Reply) {
            queue.push(Delivery::Failed { id: call.id, error: NoRoom.into() });
        } else {
            queue.push(Delivery::Response { message, error });
        }
        true
    }

    fn request(&mut self, request: ServerRequest) -> bool {
        let id = request.id();
        match (request.method.as_str(), self.tenancy) {
            _ if id.len() > 1024 => {}
            ("ping", _) => self.stdin.send(Line::uncharged(rpc::result(id, "{}"))),
            ("roots/list", Tenancy::Shared) => self.stdin.send(Line::uncharged(rpc::result(id, r#"{"roots":[]}"#))),
            (_, Tenancy::Shared) => refuse(id, rpc::METHOD_NOT_FOUND, "This process has no one user", &self.stdin),
            (_, Tenancy::SingleUser) => {
                self.server_requests.hold(request, &self.stdin);
                self.route_server_requests();
                self.turn.send_replace(None);
            }
        }
        // So that a flood of them is slowed like any other.
        false
    }

    /// With `notifications/cancelled`, an older child takes back its own request, and a newer one ends a listen.
    fn cancelled(&mut self, mut message: Line, id: Span) -> Option<bool> {
        let server_id = &message.text[id.clone()];
        if let Some(request) = self.server_requests.withdrawn(server_id) {
            splice(&mut message.text, [(Some(id), &request.client_id)]);
            return Some(self.recipients(&self.sessions.lock()).send_to(&request.client, message));
        }
        let is_listen = |number: &u64| self.calls.pending.get(number).is_some_and(|call| call.method == Method::Listen);
        let listen = number(server_id).filter(is_listen)?;
        self.calls.pending.remove(&listen)?.queue?.push(Delivery::Closed);
        Some(true)
    }

    fn recipients<'a>(&'a self, sessions: &'a Sessions) -> Recipients<'a> {
        Recipients { calls: &self.calls, sessions, latest: self.latest, tenancy: self.tenancy }
    }
}
