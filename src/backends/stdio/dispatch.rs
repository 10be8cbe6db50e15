//! Takes one HTTP request to its process. Most messages go to the child as they are. Those about a
//! session are settled here, since to the child all sessions are one.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use serde_json::json;
use tokio::time::{Instant, timeout, timeout_at};

use super::ProcessError;
use super::process::{Child, ChildGuard, ChildSpec, Exchange, Owner, Pool, check_liveness, send_detached};
use super::reply::{self, SessionStream};
use super::routing::{Capabilities, Client, Delivery, LogLevel, ReplyQueue, SessionId, Tenancy};
use super::wire::{ClientMessage, Line};
use crate::backends::handshake::{self, Era};
use crate::backends::{BackendError, Reply};
use crate::base::budget::{Allowance, NoRoom};
use crate::protocol::mcp::header::{self, Accept};
use crate::protocol::mcp::{Call, Message, Method, Target, json, rpc};

const MAX_WAIT_FOR_TURN: Duration = Duration::from_millis(200);

pub struct Dispatch<'a> {
    pub pool: &'a Arc<Pool>,
    pub call: &'a Call,
    pub spec: ChildSpec<'a>,
    pub client: Client,
    pub allowance: &'a Allowance,
}

/// What becomes of one request.
enum Action {
    /// `subscribes` is the resource that it has newly subscribed the session to.
    Send {
        subscribes: Option<String>,
    },
    AnswerEmpty,
    Refuse(i32, &'static str),
    /// It names a task that is not the caller's.
    RefuseTask,
}

impl Dispatch<'_> {
    /// A GET starts no process, and keeps none alive.
    pub fn open_stream(&self) -> Result<Reply, BackendError> {
        let (client, queue) = (self.client, ReplyQueue::new(self.allowance.clone(), true));
        let sessions = self.pool.with_sessions(self.spec.owner, |sessions| {
            sessions.lock().open_stream(client, queue.clone());
            sessions.clone()
        })?;
        for child in self.pool.running(self.spec.owner) {
            child.router.lock().route_server_requests();
        }
        Ok(SessionStream { sessions, client, queue }.into_reply())
    }

    pub fn end_session(&self) -> Result<Reply, BackendError> {
        let unwanted = self.pool.with_sessions(self.spec.owner, |sessions| sessions.lock().end(&self.client))?;
        for child in self.children() {
            child.router.lock().cancel_where(|call| call.client == self.client);
        }
        for child in self.pool.running(self.spec.owner).iter().filter(|child| child.speaks(Era::Handshake)) {
            unwanted.iter().for_each(|uri| send_detached(child, Method::Unsubscribe, &json!({ "uri": uri })));
        }
        Ok(Reply::empty(StatusCode::OK))
    }

    pub async fn post(&self) -> Result<Reply, BackendError> {
        let (call, era) = (self.call, self.spec.era);
        let copies = ClientMessage::all(call, self.allowance).await.or(Err(BackendError::Crowded))?;
        let mut requests = Vec::with_capacity(1);
        for (message, copy) in call.messages().iter().zip(copies) {
            match message.id {
                Some(_) => requests.push((message, copy)),
                None => self.pass_on(message, copy),
            }
        }
        let Some(&(message, ref first)) = requests.first() else { return Ok(Reply::empty(StatusCode::ACCEPTED)) };
        if era == Era::Stateless
            && let Err(incomplete) = handshake::check_stateless(call, message)
        {
            return Ok(self.pool.check_era(&self.spec).err().unwrap_or(incomplete).reply(call.id()));
        }
        let new_session = ((message.method, era) == (Method::Initialize, Era::Handshake)).then(|| {
            let capabilities = Capabilities::read(first.get(&first.capabilities).unwrap_or("{}"));
            SessionId::new(capabilities, &call.params(message).string("protocolVersion").unwrap_or_default())
        });
        let mut spec = ChildSpec { first: Some(first), ..self.spec };
        if let Some(session) = new_session {
            spec = spec.for_session(session);
        }
        let limit = spec.settings.timeout;
        let deadline = Instant::now() + limit;
        let child = match self.child_with_task(message, first).or_else(|| self.pool.ready(&spec)) {
            Some(child) => child,
            None => match Box::pin(timeout_at(deadline, self.pool.acquire(&spec))).await {
                Ok(Ok(Ok(child))) => child,
                Ok(Ok(Err(wrong_era))) => return Ok(wrong_era.reply(call.id())),
                Ok(Err(error)) => return Err(error),
                Err(_) => return Err(ProcessError::Timeout(limit).into()),
            },
        };
        child.renew_head(&spec);
        if let Some(session) = new_session {
            if child.tenancy == Tenancy::SingleUser {
                child.sessions.lock().note_extensions(first.get(&first.capabilities).unwrap_or_default());
            }
            return self.open_session(&child, message, session);
        }
        // The official SDK checks each request's revision over HTTP, but on stdio only the first, which was Doorward's.
        if let Some(hello) = child.hello().filter(|_| era == Era::Stateless)
            && let Err(unsupported) = handshake::check_revision(call, &hello.offer.revisions)
        {
            return Ok(unsupported.reply(call.id()));
        }
        let mut exchange = self.send(&child, requests).await?;
        let Ok(first) = timeout_at(deadline, reply::first_deliveries(&mut exchange)).await else {
            exchange.cancels = true;
            tokio::spawn(check_liveness(Arc::clone(&child), limit));
            return Err(ProcessError::Timeout(limit).into());
        };
        if child.tenancy == Tenancy::Shared
            && message.method == Method::CallTool
            && matches!(first.last(), Some(Delivery::Response { .. }))
        {
            child.note_success(self.client.account);
        }
        // A stream that only listens keeps no process alive.
        let child = Some(child).filter(|_| !message.method.listens());
        reply::of_exchange(call, first, exchange, child, self.allowance).await
    }

    /// The process in which the caller has started the task that `request` names, whichever takes new calls.
    fn child_with_task(&self, message: &Message, request: &ClientMessage) -> Option<ChildGuard> {
        let task = request.tasks.first().filter(|_| matches!(message.method, Method::Task | Method::Listen))?;
        let child =
            self.children().into_iter().find(|child| child.router.lock().owns_task(self.client.account, task))?;
        Some(ChildGuard::new(&child, true))
    }

    /// Answers `initialize` with what the child said to Doorward's.
    fn open_session(&self, child: &Child, message: &Message, session: SessionId) -> Result<Reply, BackendError> {
        child.router.lock().note_active(Client { session: Some(session), ..self.client });
        let result = child.hello().and_then(|hello| hello.offer.answer(self.call, message));
        let result = result.ok_or(ProcessError::Garbage("it has no revision with a handshake"))?;
        let mut reply = Reply::json(StatusCode::OK, rpc::result(self.call.id().unwrap_or("null"), result));
        reply.headers.extend(HeaderValue::try_from(session.to_string()).map(|id| (header::SESSION, id)));
        Ok(reply)
    }

    async fn send(
        &self,
        child: &Arc<Child>,
        requests: Vec<(&Message, ClientMessage)>,
    ) -> Result<Exchange, BackendError> {
        let may_be_asked = child.tenancy == Tenancy::SingleUser && self.client.capabilities().allow_server_requests();
        if may_be_asked && requests.iter().any(|(message, _)| message.method == Method::CallTool) {
            let _ = Box::pin(timeout(MAX_WAIT_FOR_TURN, child.wait_for_turn(self.client))).await;
        }
        let queue = ReplyQueue::new(self.allowance.clone(), Accept::of(self.call.headers()).events);
        let mut exchange = Exchange::new(child, self.client, queue, self.spec.era == Era::Stateless);
        for (at, (message, mut copy)) in requests.into_iter().enumerate() {
            let id = message.id.as_deref().unwrap_or("null");
            let response = |text, error| Delivery::Response { message: Line::uncharged(text), error };
            let outcome = match self.action(child, message, &mut copy) {
                Ok(Action::Send { subscribes }) => exchange.send(message.method, copy, subscribes).map(|()| None),
                Ok(Action::AnswerEmpty) => Ok(Some(response(rpc::result(id, "{}"), None))),
                Ok(Action::Refuse(code, why)) => Ok(Some(response(rpc::error(Some(id), code, why), Some(code)))),
                Ok(Action::RefuseTask) if !self.call.is_batch() => Err(BackendError::ForeignTask),
                Ok(Action::RefuseTask) => Ok(Some(response(
                    rpc::error(Some(id), rpc::INVALID_PARAMS, "Task not found"),
                    Some(rpc::INVALID_PARAMS),
                ))),
                Err(_) => Err(BackendError::Crowded),
            };
            match outcome {
                Ok(None) => {}
                Ok(Some(response)) => exchange.settle(response),
                Err(error) if at == 0 => return Err(error),
                // Part of the batch has been sent, so the whole must not be tried again.
                Err(error) => exchange.settle(Delivery::Failed { id: id.to_owned(), error }),
            }
        }
        Ok(exchange)
    }

    fn action(&self, child: &Child, message: &Message, copy: &mut ClientMessage) -> Result<Action, NoRoom> {
        const SEND: Action = Action::Send { subscribes: None };
        let (client, is_shared) = (self.client, child.tenancy == Tenancy::Shared);
        let subject = copy.get(&copy.subject).and_then(json::string).unwrap_or_default().into_owned();
        let uri = message.targets.first().map_or("", Target::name);
        let names_foreign_task = || {
            let is_own = |task| child.router.lock().owns_task(client.account, task);
            !copy.tasks.iter().all(is_own) || message.method == Method::Task && copy.tasks.is_empty()
        };
        Ok(match (message.method, self.spec.era) {
            (Method::Task, _) if is_shared && message.method_name() == "tasks/list" => {
                Action::Refuse(rpc::METHOD_NOT_FOUND, "A shared process's tasks are not listed")
            }
            _ if is_shared && names_foreign_task() => Action::RefuseTask,
            (Method::Listen, Era::Handshake) => Action::Refuse(rpc::METHOD_NOT_FOUND, "Method not found"),
            (Method::SetLogLevel, Era::Handshake) => match LogLevel::parse(&subject) {
                None => Action::Refuse(rpc::INVALID_PARAMS, "Invalid log level"),
                // Its log messages go to nobody.
                Some(_) if is_shared => Action::AnswerEmpty,
                Some(level) => {
                    let mut sessions = child.sessions.lock();
                    sessions.set_level(client, level, self.allowance);
                    let lowest = json::quote(sessions.lowest_level().unwrap_or(level).name());
                    copy.replace(copy.subject.clone().unwrap_or_default(), &lowest);
                    SEND
                }
            },
            (Method::Subscribe, Era::Handshake) => {
                let is_new = child.sessions.lock().subscribe(client, uri, self.allowance)?;
                Action::Send { subscribes: is_new.then(|| uri.to_owned()) }
            }
            (Method::Unsubscribe, Era::Handshake) => {
                let mut sessions = child.sessions.lock();
                sessions.unsubscribe(&client, uri);
                let is_still_wanted = sessions.subscribers(uri).next().is_some();
                if is_still_wanted { Action::AnswerEmpty } else { SEND }
            }
            _ => SEND,
        })
    }

    /// Sends a notification or a response to a process that runs. It starts none.
    fn pass_on(&self, message: &Message, mut copy: ClientMessage) {
        let mut children = self.children().into_iter();
        match message.method_name() {
            _ if message.method == Method::Response => {
                for child in children {
                    let answered = child.router.lock().answered(&self.client, copy.get(&copy.id).unwrap_or_default());
                    if let Some(id) = answered {
                        copy.replace(copy.id.clone().unwrap_or_default(), &id);
                        return child.stdin.send(copy.into_line());
                    }
                }
            }
            "notifications/cancelled" => {
                for child in children {
                    let mut router = child.router.lock();
                    if let Some(number) =
                        router.find_by_client_id(&self.client, copy.get(&copy.subject).unwrap_or_default())
                    {
                        return router.cancel(number, Some(copy));
                    }
                }
            }
            // The process has had its own.
            "notifications/initialized" => {}
            _ => {
                if let Some(child) =
                    children.find(|child| child.tenancy == Tenancy::SingleUser && child.fits(&self.spec))
                {
                    child.stdin.send(copy.into_line());
                }
            }
        }
    }

    /// Where this client's calls may be running. One that met only a rule's `noauth` half ran as anonymous.
    fn children(&self) -> Vec<Arc<Child>> {
        let mut children = self.pool.running(self.spec.owner);
        if matches!(self.spec.owner, Owner::User(_)) {
            children.extend(self.pool.running(Owner::Anonymous));
        }
        children.retain(|child| child.speaks(self.spec.era));
        children.iter().for_each(|child| child.renew_head(&self.spec));
        children
    }
}
