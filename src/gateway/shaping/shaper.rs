//! Runs the shaping of one message within the budget, off the worker if it is large.

use std::sync::Arc;

use bytes::Bytes;

use super::lists::{Findings, Pass};
use super::results::{self, ShapeError};
use crate::auth::identity::Caller;
use crate::backends::ServerEntries;
use crate::backends::{BackendError, ReplyLimits};
use crate::base::budget::{Held, Stage};
use crate::base::net::NetError;
use crate::base::telemetry::may_log;
use crate::gateway::record::Record;
use crate::gateway::refusal::Refusal;
use crate::gateway::route::Route;
use crate::protocol::mcp::sse::Event;
use crate::protocol::mcp::{Call, Method, header};

/// For the replies to one call.
pub struct Shaper {
    /// Without its body.
    call: Call,
    merged: Arc<[ServerEntries]>,
}

/// One message or a batch, in the form that it travels in.
#[derive(Clone)]
pub enum Encoded {
    Json(Bytes),
    Event(Event),
}

pub enum Shaped {
    Unchanged,
    /// In the form that it came in.
    Changed(Bytes),
    /// It is not for this caller.
    Withheld,
    /// Only a laxer parser could read it, and might find a list in it.
    Unreadable,
}

struct Attempt {
    shaped: Result<Option<Bytes>, ShapeError>,
    findings: Findings,
}

impl Shaper {
    /// `None` if no reply to `call` can hold something to change.
    pub fn of(call: &Call, merged: Vec<ServerEntries>) -> Option<Self> {
        let may_change = |method: Method| match method {
            Method::Initialize | Method::Discover | Method::OpenStream => true,
            Method::List(_) | Method::ListSkills | Method::ReadDirectory => true,
            Method::GetSkill => call.is_stateless(),
            method => call.is_stateless() && method.is_cacheable(),
        };
        let may_replay = call.headers().contains_key(header::LAST_EVENT_ID);
        let applies = may_replay || call.messages().iter().any(|message| may_change(message.method));
        applies.then(|| Self { call: call.clone(), merged: merged.into() })
    }

    pub async fn shape(
        &self,
        route: &Arc<Route>,
        caller: &Caller,
        message: Encoded,
        limits: &ReplyLimits,
        record: &mut Record,
    ) -> Result<Shaped, Refusal> {
        // An event's data is shaped first, and then copied into a new event.
        let copies = if matches!(message, Encoded::Event(_)) { 2 } else { 1 };
        let charge = limits
            .allowance
            .charge(copies * self.size(route, &message), Stage::Reply)
            .await
            .map_err(BackendError::from)?;
        let mut attempt = self.attempt(route, caller, &message, limits).await;
        // The caller's list may be newer than Doorward's own, which would still decide their calls.
        let backends = &route.service.backends;
        let heeded = backends
            .relayed()
            .filter(|_| attempt.findings.differs_from_own && backends.endpoint.auth.rules.heeds_declarations());
        if let Some(own) = heeded.and_then(|_| backends.catalog.own_list(0))
            && own.read_again().await
        {
            drop(attempt);
            attempt = self.attempt(route, caller, &message, limits).await;
        }
        if let Some((hidden, item)) = attempt
            .findings
            .hidden
            .zip(record.items.iter_mut().find(|item| matches!(item.method, Some(Method::List(_)))))
        {
            *item.hidden.get_or_insert(0) += hidden;
        }
        for warning in attempt.findings.warnings.iter().filter(|_| may_log()) {
            tracing::warn!(endpoint = %route.service.endpoint.name, "{warning}");
        }
        match attempt.shaped {
            Ok(None) => Ok(Shaped::Unchanged),
            Ok(Some(shaped)) => {
                Ok(Shaped::Changed(Held::under(shaped, charge).await.map_err(BackendError::from)?.into_bytes()))
            }
            Err(ShapeError::Unreadable) => Ok(Shaped::Unreadable),
            Err(ShapeError::Withheld) => Ok(Shaped::Withheld),
            Err(ShapeError::TooLarge) => Err(BackendError::Net(NetError::TooLarge(limits.limit)).into()),
        }
    }

    /// About the size of `message` once it is shaped.
    fn size(&self, route: &Route, message: &Encoded) -> usize {
        let lists = self.call.messages().iter().filter(|message| matches!(message.method, Method::List(_))).count();
        let merged: usize = self.merged.iter().flat_map(|server| &server.entries).map(String::len).sum();
        let added = route.server().max_response_size.min(lists * route.service.lists.local_size + merged);
        message.bytes().len() + added
    }

    async fn attempt(&self, route: &Arc<Route>, caller: &Caller, message: &Encoded, limits: &ReplyLimits) -> Attempt {
        // An entry costs far more than its bytes do to read, and local ones come on top of those that came.
        let endpoint = &route.service.endpoint;
        let cost = 8 * self.size(route, message) + 2048 * endpoint.auth.rules.own_tools.len();
        let (route, caller, message, call) = (route.clone(), caller.clone(), message.clone(), self.call.clone());
        let merged = self.merged.clone();
        let job = move || {
            let mut pass = Pass::new(&route, &caller, &call, &merged);
            let shaped = match &message {
                Encoded::Json(text) => results::shape(&mut pass, &call, &String::from_utf8_lossy(text))
                    .map(|shaped| shaped.map(Bytes::from)),
                // It may be a list that a client would find all the same.
                Encoded::Event(event) if event.is_mislabelled() => Err(ShapeError::Unreadable),
                Encoded::Event(event) => results::shape(&mut pass, &call, &event.data())
                    .map(|shaped| shaped.map(|data| event.with_data(&data).into_bytes())),
            };
            Attempt { shaped, findings: pass.findings }
        };
        limits.allowance.compute(cost, job).await
    }
}

impl Encoded {
    fn bytes(&self) -> &Bytes {
        match self {
            Self::Json(bytes) | Self::Event(Event(bytes)) => bytes,
        }
    }
}
