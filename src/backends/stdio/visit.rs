//! One HTTP request, from the moment that it is known whose it is.

use std::sync::Arc;

use http::StatusCode;
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::failure::{Busy, ProcessError};
use super::process::{Child, Era, Exchange, Hold, Need, Owner, Pool, Unspoken, check_pulse, instruct};
use super::reply::{Form, Reply, first_mail};
use super::routing::{Abilities, Client, Mailbox, Privacy, SessionId};
use super::turn::{Turn, unsupported, welcome};
use super::wire::{Draft, Parcel, splice};
use crate::auth::identity::Identity;
use crate::base::budget::{Allowance, Stage};
use crate::protocol::mcp::header::Accept;
use crate::protocol::mcp::{self, Call, Message, Method, json, rpc};

pub struct Visit<'a> {
    pub pool: &'a Arc<Pool>,
    pub call: &'a Call,
    pub era: Era,
    pub owner: Owner,
    pub client: Client,
    /// Set if the owner is a user.
    pub identity: Option<&'a Arc<Identity>>,
    pub credential: Option<(&'a str, &'a str)>,
    pub allowance: &'a Allowance,
}

impl Visit<'_> {
    /// A GET starts no process, and keeps none alive.
    pub fn open_stream(&self) -> Result<Reply, ProcessError> {
        let mailbox = Mailbox::new(self.allowance.clone(), true);
        let sessions = self.pool.with_sessions(self.owner, |sessions| {
            sessions.lock().open_stream(self.client, mailbox.clone()).map(|()| sessions.clone())
        })??;
        for child in self.pool.running(self.owner) {
            child.board.lock().place_questions();
        }
        Ok(Reply::stream(sessions, self.client, mailbox))
    }

    pub fn end_session(&self) -> Result<Reply, ProcessError> {
        let unwanted = self.pool.with_sessions(self.owner, |sessions| sessions.lock().end(&self.client))?;
        for child in self.children().iter().filter(|child| child.speaks(Era::Handshake)) {
            child.board.lock().cancel_where(|call| call.client == self.client);
        }
        for child in self.pool.running(self.owner).iter().filter(|child| child.speaks(Era::Handshake)) {
            unwanted.iter().for_each(|uri| instruct(child, Method::Unsubscribe, &json!({ "uri": uri }).to_string()));
        }
        Ok(Reply::empty(StatusCode::OK))
    }

    pub async fn post(&self) -> Result<Reply, ProcessError> {
        let mut requests = Vec::with_capacity(1);
        for (message, draft) in self.call.messages().iter().zip(self.drafts().await?) {
            match message.id {
                Some(_) => requests.push((message, draft)),
                None => self.pass_on(message, draft),
            }
        }
        let Some((message, first)) = requests.first() else { return Ok(Reply::empty(StatusCode::ACCEPTED)) };
        if self.era == Era::Stateless && !first.is_self_contained {
            return Ok(self.incomplete());
        }
        let limit = self.pool.settings().timeout;
        let deadline = Instant::now() + limit;
        let need = self.need(message, first);
        let child = match self.pool.ready(&need) {
            Some(child) => child,
            None => match Box::pin(timeout_at(deadline, self.pool.acquire(&need))).await {
                Ok(Ok(Ok(child))) => child,
                Ok(Ok(Err(unspoken))) => return Ok(self.unspoken(unspoken)),
                Ok(Err(failure)) => return Err(failure),
                Err(_) => return Err(ProcessError::Timeout(limit)),
            },
        };
        if (message.method, self.era) == (Method::Initialize, Era::Handshake) {
            return Ok(self.begin_session(&child, first, need.abilities));
        }
        let asked = message.revision.as_deref().filter(|_| self.era == Era::Stateless);
        if let Some(error) = asked.and_then(|asked| unsupported(&child, asked)) {
            return Ok(Reply::json(StatusCode::BAD_REQUEST, rpc::error_object(self.call.id(), error)));
        }
        let form = Form { era: self.era, is_batch: self.call.is_batch(), listens: message.method.listens() };
        let mut exchange = self.send(&child, requests).await?;
        let Ok(first) = timeout_at(deadline, first_mail(&mut exchange)).await else {
            exchange.cancels = true;
            tokio::spawn(check_pulse(Arc::clone(&child), self.era, limit));
            return Err(ProcessError::Timeout(limit));
        };
        Reply::of(first, exchange, child, form, self.allowance).await
    }

    /// Copies of the messages, each charged for.
    async fn drafts(&self) -> Result<Vec<Draft>, Busy> {
        let body = self.call.body().clone();
        let mut charge = self.allowance.charge(body.len(), Stage::Request).await.map_err(|_| Busy::Memory)?;
        let mut drafts = self.allowance.compute(body.len(), move || Draft::all(&body)).await;
        drafts.iter_mut().for_each(|draft| draft.charge = Some(charge.split_off(draft.text.len())));
        Ok(drafts)
    }

    fn need<'a>(&'a self, message: &Message, first: &'a Draft) -> Need<'a> {
        let abilities = match (message.method, self.era) {
            (Method::Initialize, Era::Handshake) => Abilities::read(first.get(&first.capabilities).unwrap_or("{}")),
            _ => self.client.abilities(),
        };
        let Self { owner, era, identity, credential, .. } = *self;
        Need { owner, era, identity, credential, abilities, first: Some(first), is_use: true }
    }

    fn begin_session(&self, child: &Child, request: &Draft, abilities: Abilities) -> Reply {
        let session = SessionId::new(abilities);
        child.board.lock().greet(Client { session: Some(session), ..self.client });
        let asked = request.get(&request.subject).and_then(json::string).unwrap_or_default();
        let answer = rpc::result(self.call.id().unwrap_or("null"), welcome(child, &asked));
        Reply::json(StatusCode::OK, answer).in_session(session)
    }

    async fn send(&self, child: &Hold, requests: Vec<(&Message, Draft)>) -> Result<Exchange, ProcessError> {
        let turn = Turn { child, client: self.client, era: self.era, allowance: self.allowance };
        if requests.iter().any(|(message, _)| message.method == Method::CallTool) {
            turn.wait().await;
        }
        let mailbox = Mailbox::new(self.allowance.clone(), Accept::of(self.call.headers()).events);
        let mut exchange = Exchange::new(child, self.client, mailbox, self.era == Era::Stateless);
        for (at, (message, draft)) in requests.into_iter().enumerate() {
            match turn.take(message, draft, &mut exchange) {
                Ok(()) => {}
                Err(failure) if at == 0 => return Err(failure),
                // Part of the batch has been sent, so the whole must not be tried again.
                Err(failure) => exchange.fail(message.id.clone().unwrap_or_default(), failure),
            }
        }
        Ok(exchange)
    }

    /// A notification or a response. It is for a process that runs, and starts none.
    fn pass_on(&self, message: &Message, mut draft: Draft) {
        let children = self.children();
        let mut children = children.iter().filter(|child| child.speaks(self.era));
        match message.method_name() {
            _ if message.method == Method::Response => {
                let id = draft.get(&draft.id).unwrap_or_default();
                let asker = children.find_map(|child| Some((child, child.board.lock().answered(&self.client, id)?)));
                if let Some((child, id)) = asker {
                    splice(&mut draft.text, [(draft.id, &id)]);
                    child.inlet.tell(Parcel { text: draft.text, charge: draft.charge });
                }
            }
            "notifications/cancelled" => {
                let id = draft.get(&draft.subject).unwrap_or_default();
                let running = children.find_map(|child| Some((child, child.board.lock().known_as(&self.client, id)?)));
                if let Some((child, number)) = running {
                    child.board.lock().cancel(number, Some(draft));
                }
            }
            // The process has had its own.
            "notifications/initialized" => {}
            _ => {
                let is_own = |child: &Child| child.privacy == Privacy::Personal && child.has(self.credential);
                if let Some(child) = children.find(|child| is_own(child) && child.serves()) {
                    child.inlet.tell(Parcel { text: draft.text, charge: draft.charge });
                }
            }
        }
    }

    /// Where this client's calls may be running. One that met only a rule's `noauth` half ran as anonymous.
    fn children(&self) -> Vec<Arc<Child>> {
        let mut children = self.pool.running(self.owner);
        if matches!(self.owner, Owner::User(_)) {
            children.extend(self.pool.running(Owner::Anonymous));
        }
        children
    }

    fn incomplete(&self) -> Reply {
        if self.pool.surroundings.eras.lock().check(self.era).is_err() {
            return self.unspoken(Unspoken::Stateless);
        }
        let why = format!("`_meta` must hold {} and {}", mcp::META_REVISION, mcp::META_CAPABILITIES);
        Reply::error(StatusCode::BAD_REQUEST, self.call.id(), rpc::INVALID_PARAMS, &why)
    }

    fn unspoken(&self, unspoken: Unspoken) -> Reply {
        let id = self.call.id();
        match unspoken {
            // A client falls back to `initialize` only if the code is none of the stateless revisions'.
            Unspoken::Stateless => {
                let why = "This server speaks only the revisions that begin with `initialize`";
                Reply::error(StatusCode::BAD_REQUEST, id, rpc::INVALID_REQUEST, why)
            }
            Unspoken::Handshake(error) => Reply::json(StatusCode::BAD_REQUEST, rpc::error_object(id, error)),
        }
    }
}
