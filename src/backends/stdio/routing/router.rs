//! Connects one child with its clients, in both directions.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::Instant;

use super::calls::{Calls, Listen, PendingCall, number};
use super::client::{Capabilities, Client};
use super::notifications::Recipients;
use super::queue::Delivery;
use super::server_requests::{ServerRequest, ServerRequests, refuse};
use super::sessions::Sessions;
use super::tasks::Tasks;
use crate::backends::BackendError;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::wire::{ClientMessage, Line, Notification, Response, ServerMessage, Span, Stdin, splice};
use crate::base::budget::{Account, NoRoom};
use crate::base::crypto::Digest;
use crate::base::sync::Locked;
use crate::protocol::mcp::{Method, rpc};

/// How long a call that may ask something has the child to itself, so that it is known who asked.
const TURN: Duration = Duration::from_millis(100);
/// How long a call still gets for its own response, after one that named no request.
const ORPHAN_GRACE: Duration = Duration::from_millis(500);

/// The session that has the child to itself, and until when.
type Turn = Option<(Client, Instant)>;

/// Whom a child serves.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Tenancy {
    SingleUser,
    /// Its clients are strangers to each other.
    #[default]
    Shared,
}

#[derive(Default)]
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
    turn: watch::Sender<Turn>,
    /// Who sent the last call, even if anonymous.
    last_caller: Option<Account>,
    /// Whether a call has been cancelled, whose code may still be running.
    has_cancelled: bool,
    /// The call that a response without an id was likely for, and when that came.
    orphaned: Option<(u64, Instant)>,
    closed: Option<ProcessError>,
}

/// What clients do.
impl Router {
    pub fn new(tenancy: Tenancy, declared: Capabilities, stdin: Arc<Stdin>, sessions: Arc<Locked<Sessions>>) -> Self {
        Self { tenancy, declared, stdin, sessions, ..Self::default() }
    }

    /// Sends a request under a new id, which it returns.
    pub fn call(&mut self, call: PendingCall, message: ClientMessage) -> Result<u64, BackendError> {
        self.closed.clone().map_or(Ok(()), Err)?;
        self.note_active(call.client);
        if !call.is_own {
            self.last_caller = Some(call.client.account);
        }
        let number = self.calls.add(call, self.tenancy)?;
        let token = message.progress_token.as_ref().map(|_| self.calls.token(number)).unwrap_or_default();
        let mut text = message.text;
        splice(&mut text, [(message.id, &number.to_string()), (message.progress_token, &token)]);
        self.stdin.send_call(number, Line { text, charge: message.charge });
        self.route_server_requests();
        Ok(number)
    }

    /// Gives `client` the child to itself for a moment. During another session's turn it fails with
    /// the latest end of that turn, and a receiver that is told of an earlier one.
    pub fn take_turn(&mut self, client: Client) -> Result<(), (Instant, watch::Receiver<Turn>)> {
        if let Some((_, until)) =
            self.turn.borrow().filter(|(holder, until)| *holder != client && Instant::now() < *until)
        {
            return Err((until, self.turn.subscribe()));
        }
        self.turn.send_replace(Some((client, Instant::now() + TURN)));
        Ok(())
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
        self.has_cancelled |= call.runs_server_code();
        if let Some(queue) = call.queue {
            queue.push(Delivery::Closed);
        }
        // A handshake cannot be cancelled.
        if self.stdin.withdraw(number) || matches!(call.method, Method::Initialize | Method::Discover) {
            return;
        }
        self.stdin.send(match notification {
            Some(ClientMessage { mut text, subject, charge, .. }) => {
                splice(&mut text, [(subject, &number.to_string())]);
                Line { text, charge }
            }
            None => Line::uncharged(format!(
                r#"{{"jsonrpc":"2.0","method":"notifications/cancelled","params":{{"requestId":{number}}}}}"#
            )),
        });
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

    pub fn owns_task(&self, account: Account, task: &Digest) -> bool {
        self.tasks.owner(task) == Some(account)
    }

    /// Whether any call or task runs, even one that nobody waits for.
    pub fn is_working(&self) -> bool {
        self.tasks.running().next().is_some() || self.calls.pending.values().any(PendingCall::is_work)
    }

    /// The callers that a failure of the child may be due to: those with a call running, or else the last one.
    pub fn suspects(&self) -> HashSet<Account> {
        let running = self.calls.pending.values().filter(|call| call.is_work());
        let running: HashSet<_> = running.map(|call| call.client.account).collect();
        if running.is_empty() { self.last_caller.into_iter().collect() } else { running }
    }

    /// Gives up what has waited too long. `timeout` bounds the work that nobody waits for.
    pub fn sweep(&mut self, timeout: Duration) {
        self.cancel_where(|call| call.is_abandoned() || call.queue.is_none() && call.since.elapsed() >= timeout);
        self.tasks.expire(timeout);
        if let Some((number, _)) = self.orphaned.take_if(|(_, since)| since.elapsed() >= ORPHAN_GRACE) {
            self.fail(number, ProcessError::Garbage("it wrote a response that names no request").into());
        }
        self.route_server_requests();
    }

    /// Opens the listens that an earlier process has left behind.
    pub fn resume_listens(&mut self) {
        let parked = if self.closed.is_none() { std::mem::take(&mut self.sessions.lock().parked) } else { Vec::new() };
        for call in parked.into_iter().filter(|call| !call.is_abandoned()) {
            let (Some(listen), Some(queue)) = (&call.listen, call.queue.clone()) else { continue };
            let request = listen.request.for_replay();
            if self.call(call, request).is_err() {
                queue.push(Delivery::Closed);
            }
        }
    }

    pub fn route_server_requests(&mut self) {
        if self.server_requests.are_held() {
            let sessions = self.sessions.lock();
            let (calls, latest, tenancy) = (&self.calls, self.latest, self.tenancy);
            let recipients = Recipients { calls, tasks: &self.tasks, sessions: &sessions, latest, tenancy };
            self.server_requests.route(&recipients, self.declared, &self.stdin);
        }
    }

    /// Fails every call. A listen is kept for the next process, since no official client would open another.
    pub fn close(&mut self, failure: &ProcessError) {
        let is_too_long = matches!(failure, ProcessError::EndlessLine(_));
        let running = self.calls.pending.values().filter(|call| call.is_work()).count();
        self.closed = Some(if is_too_long { ProcessError::Exited } else { failure.clone() });
        let failure = if is_too_long && running > 1 { &ProcessError::SomeEndlessLine } else { failure };
        self.server_requests = ServerRequests::default();
        self.tasks = Tasks::default();
        for mut call in std::mem::take(&mut self.calls.pending).into_values() {
            // One that the child has not survived would fail the next process too.
            let is_harmless = |listen: &mut Box<Listen>| {
                std::mem::take(&mut listen.is_acknowledged) || matches!(failure, ProcessError::Ended(_))
            };
            if call.listen.as_mut().is_some_and(is_harmless) {
                self.sessions.lock().parked.push(call);
            } else if let Some(queue) = call.queue {
                queue.push(Delivery::Failed { id: call.id, error: failure.clone().into() });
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
            ServerMessage::Notification(notification) => self.notification(notification, message),
            ServerMessage::Orphan => {
                self.note_orphan();
                false
            }
            ServerMessage::Invalid => false,
        }
    }

    /// Fails whoever waits for a message that cannot be read. `parsed` is what its `outline` says.
    pub fn receive_unreadable(&mut self, parsed: ServerMessage, outline: &str, error: BackendError) {
        match parsed {
            ServerMessage::Response(response) => {
                if let Some(number) = number(&outline[response.id]) {
                    self.fail(number, error);
                }
            }
            ServerMessage::Request { id, .. } => {
                refuse(&outline[id], rpc::INVALID_REQUEST, "It cannot be read", &self.stdin)
            }
            ServerMessage::Orphan => self.note_orphan(),
            ServerMessage::Notification(_) | ServerMessage::Invalid => {}
        }
    }

    /// A response without an id is taken to be for the only running call. In a shared child it could
    /// also be the output of somebody else's cancelled one.
    fn note_orphan(&mut self) {
        let mut running = self.calls.pending.iter().filter(|(_, call)| call.method != Method::Listen);
        if let (Some((number, call)), None) = (running.next(), running.next())
            && !call.is_own
            && !(self.tenancy == Tenancy::Shared && self.has_cancelled)
        {
            self.orphaned = Some((*number, Instant::now()));
        }
    }

    /// Ends a call with `error`, without a word to the child.
    pub fn fail(&mut self, number: u64, error: BackendError) {
        if let Some(PendingCall { queue: Some(queue), id, .. }) = self.calls.pending.remove(&number) {
            queue.push(Delivery::Failed { id, error });
        }
        self.route_server_requests();
    }

    fn notification(&mut self, notification: Notification, message: Line) -> bool {
        if let Notification::Subscribed { id, is_acknowledgement: true, .. } = &notification
            && let Some(call) = number(&message.text[id.clone()]).and_then(|number| self.calls.pending.get_mut(&number))
            && let Some(listen) = &mut call.listen
        {
            listen.is_acknowledged = true;
            if std::mem::replace(&mut listen.is_client_told, true) {
                return true;
            }
        }
        let task = match &notification {
            Notification::Subscribed { task, .. } => *task,
            Notification::Task(task) => Some(*task),
            _ => None,
        };
        let is_delivered = self.recipients(&self.sessions.lock()).notify(notification, message).unwrap_or(false);
        task.iter().for_each(|task| self.tasks.update(task));
        is_delivered
    }

    fn response(&mut self, mut message: Line, Response { id, error, subscription, task }: Response) -> bool {
        let answered = number(&message.text[id.clone()]).and_then(|number| self.calls.pending.remove_entry(&number));
        let Some((number, mut call)) = answered else { return false };
        // It may have given up on a request, which must not pass for that of a call that is left.
        if call.queue.is_none() && call.runs_server_code() {
            self.server_requests.abandoned(number, &self.stdin);
        }
        self.turn.send_if_modified(|turn| turn.take_if(|(holder, _)| *holder == call.client).is_some());
        if let (Some(uri), Some(_)) = (&call.subscribes, error) {
            self.sessions.lock().unsubscribe(&call.client, uri);
        }
        let (queue, client_id) = (call.queue.take(), std::mem::take(&mut call.id));
        match (task, call.task) {
            (_, Some(task)) if call.ends_task && error.is_none() => self.tasks.finish(&task),
            (Some(task), _) if call.method == Method::Task => self.tasks.update(&task),
            (Some(task), _) => self.tasks.add(number, call, &task),
            _ => {}
        }
        self.route_server_requests();
        let Some(queue) = queue else { return true };
        splice(&mut message.text, [(Some(id), &client_id), (subscription, &client_id)]);
        // A long line is on the process's account. Where that is not the caller's, one slow reader could fill it.
        let must_move = message.charge.as_mut().filter(|_| self.tenancy == Tenancy::Shared);
        if must_move.is_some_and(|charge| charge.transfer(&queue.allowance).is_err()) {
            queue.push(Delivery::Failed { id: client_id, error: NoRoom.into() });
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
        let is_listen = |number: &u64| self.calls.pending.get(number).is_some_and(|call| call.method.listens());
        let listen = number(server_id).filter(is_listen)?;
        self.calls.pending.remove(&listen)?.queue?.push(Delivery::Closed);
        Some(true)
    }

    fn recipients<'a>(&'a self, sessions: &'a Sessions) -> Recipients<'a> {
        Recipients { calls: &self.calls, tasks: &self.tasks, sessions, latest: self.latest, tenancy: self.tenancy }
    }
}
