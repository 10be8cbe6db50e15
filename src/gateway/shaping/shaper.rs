//! Runs the shaping of one message within the budget, off the worker if it is large.

use std::sync::Arc;

use bytes::Bytes;

use super::lists::{Findings, Pass};
use super::results::{self, Unshapely};
use crate::auth::identity::Caller;
use crate::auth::policy::ToolList;
use crate::backends::{BackendError, OwnList, ReplyLimits};
use crate::base::budget::{Held, Stage};
use crate::base::net::NetError;
use crate::base::telemetry::may_log;
use crate::gateway::refusal::Refusal;
use crate::gateway::route::Route;
use crate::protocol::mcp::sse::Event;
use crate::protocol::mcp::{Call, Method, header};

/// For the replies to one call.
pub struct Shaper {
    /// Without its body.
    call: Call,
}

/// One message or a batch, in the form that it travels in.
#[derive(Clone)]
pub enum Carrier {
    Json(Bytes),
    Event(Event),
}

pub enum Shaped {
    Unchanged,
    /// In the form that it came in.
    Changed(Bytes),
    /// Only a laxer parser could read it, and might find a list in it.
    Unreadable,
}

struct Attempt {
    shaped: Result<Option<Bytes>, Unshapely>,
    findings: Findings,
}

impl Shaper {
    /// `None` if no reply to `call` can hold something to change.
    pub fn of(call: &Call) -> Option<Self> {
        let may_change = |method: Method| match method {
            Method::Initialize | Method::Discover | Method::OpenStream => true,
            Method::List(_) | Method::ListSkills | Method::ReadDirectory => true,
            Method::GetSkill => call.is_stateless(),
            method => call.is_stateless() && method.is_cacheable(),
        };
        let may_replay = call.headers().contains_key(header::LAST_EVENT_ID);
        let applies = may_replay || call.messages().iter().any(|message| may_change(message.method));
        applies.then(|| Self { call: call.clone() })
    }

    pub async fn shape(
        &self,
        route: &Arc<Route>,
        caller: &Caller,
        carrier: Carrier,
        room: &ReplyLimits,
    ) -> Result<Shaped, Refusal> {
        // An event's data is shaped first, and then copied into a new event.
        let copies = if matches!(carrier, Carrier::Event(_)) { 2 } else { 1 };
        let charge = room
            .allowance
            .charge(copies * self.size(route, &carrier), Stage::Reply)
            .await
            .map_err(BackendError::from)?;
        let catalog = route.catalog();
        let mut attempt = self.attempt(route, caller, &carrier, catalog.clone(), room).await;
        if attempt.findings.used_catalog
            && let Some(newer) = newer_catalog(route, catalog.as_ref(), &attempt.findings).await
        {
            drop(attempt);
            attempt = self.attempt(route, caller, &carrier, Some(newer), room).await;
        }
        for warning in attempt.findings.warnings.iter().filter(|_| may_log()) {
            tracing::warn!(endpoint = %route.service.endpoint.name, "{warning}");
        }
        match attempt.shaped {
            Ok(None) => Ok(Shaped::Unchanged),
            Ok(Some(shaped)) => {
                Ok(Shaped::Changed(Held::under(shaped, charge).await.map_err(BackendError::from)?.into_bytes()))
            }
            Err(Unshapely::Unreadable) => Ok(Shaped::Unreadable),
            Err(Unshapely::TooLarge) => Err(BackendError::Net(NetError::TooLarge(room.limit)).into()),
        }
    }

    /// About the size of `carrier` once it is shaped.
    fn size(&self, route: &Route, carrier: &Carrier) -> usize {
        let lists = self.call.messages().iter().filter(|it| matches!(it.method, Method::List(_))).count();
        let added = route.server().max_response_size.min(lists * route.service.local_entries_size);
        carrier.bytes().len() + added
    }

    async fn attempt(
        &self,
        route: &Arc<Route>,
        caller: &Caller,
        carrier: &Carrier,
        catalog: Option<Arc<ToolList>>,
        room: &ReplyLimits,
    ) -> Attempt {
        // An entry costs far more than its bytes do to read, and local ones come on top of those that came.
        let endpoint = &route.service.endpoint;
        let cost = 8 * self.size(route, carrier) + 2048 * endpoint.auth.rules.local_tools.len();
        let (route, caller, carrier, call) = (route.clone(), caller.clone(), carrier.clone(), self.call.clone());
        let job = move || {
            let mut pass = Pass::new(&route, catalog.as_deref(), &caller, &call);
            let shaped = match &carrier {
                Carrier::Json(text) => {
                    results::shape(&mut pass, &call, &String::from_utf8_lossy(text)).map(|it| it.map(Bytes::from))
                }
                Carrier::Event(event) => results::shape(&mut pass, &call, &event.data())
                    .map(|it| it.map(|data| event.with_data(&data).into_bytes())),
            };
            Attempt { shaped, findings: pass.findings }
        };
        room.allowance.compute(cost, job).await
    }
}

impl Carrier {
    fn bytes(&self) -> &Bytes {
        match self {
            Self::Json(bytes) | Self::Event(Event(bytes)) => bytes,
        }
    }
}

/// The caller's list may be newer than Doorward's own. `None` if `used` is the newest to be had.
async fn newer_catalog(route: &Route, used: Option<&Arc<ToolList>>, findings: &Findings) -> Option<Arc<ToolList>> {
    let lister = route.service.lister.as_ref()?;
    let is_used = |catalog: &Arc<ToolList>| used.is_some_and(|used| Arc::ptr_eq(used, catalog));
    lister.settled().await;
    // One that is stale or missing is being asked for as often as it can be.
    if findings.catalog_differs && matches!(lister.own_list(), OwnList::Fresh(catalog) if is_used(&catalog)) {
        lister.demand().await;
    }
    route.catalog().filter(|catalog| !is_used(catalog))
}
