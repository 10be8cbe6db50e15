//! The two questions about a request: who is calling, and may they? The lease asks them when the
//! request comes, and again whenever the answers may have changed.

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use http::header::ORIGIN;

use super::audit::Item;
use super::refusal::{Fault, Refusal};
use super::route::Route;
use crate::auth::identity::{Caller, Occasion, Presented, Rejection, has_two_tokens};
use crate::auth::policy::{Cause, Denial, Permit, Policy, ToolList};
use crate::base::budget::Allowance;
use crate::protocol::mcp::Call;

/// Why nobody was let in.
pub enum Unidentified {
    /// For where the request comes from or how it is written, whatever its token.
    Barred(Fault),
    NoToken,
    BadToken(Rejection),
}

/// What is known of the upstream's tools.
#[derive(Clone)]
pub struct Lists {
    pub own: Option<Arc<ToolList>>,
    pub callers: Option<Arc<ToolList>>,
}

pub struct Judged {
    pub verdict: Result<Permit, Denial>,
    /// For the request's record.
    pub items: Vec<Item>,
}

pub async fn identify(
    route: &Route,
    address: IpAddr,
    headers: &HeaderMap,
    occasion: Occasion,
) -> Result<Caller, Unidentified> {
    check_sender(route, address, headers).map_err(Unidentified::Barred)?;
    let (verifier, also) = (&route.service.verifier, route.resource.own_audience.as_deref());
    let endpoint = &route.service.endpoint;
    match Presented::find(headers, &endpoint.backends.credentials.token_headers) {
        Some(presented) => verifier.verify(presented, also, occasion).await.map_err(Unidentified::BadToken),
        None if endpoint.auth.rules.allow_anonymous => Ok(Caller::ANONYMOUS),
        None => Err(Unidentified::NoToken),
    }
}

/// The client chooses how much there is to judge, so much of it is judged off the worker.
pub async fn judge(route: &Arc<Route>, caller: &Caller, call: &Call, lists: Lists, allowance: &Allowance) -> Judged {
    let (route, caller, call) = (route.clone(), caller.clone(), call.clone());
    let reads_body = route.resource.policy(None).reads_arguments(&call);
    let weight = call.weight() + if reads_body { call.body().len() } else { 0 };
    let job = move || {
        let policy = lists.policy(&route, &call);
        let known = lists.own.clone().or_else(|| route.last_catalog());
        let items = Item::each_of(&call, policy, route.resource.policy(known.as_deref()), route.server().audit);
        Judged { verdict: policy.decide(caller, call), items }
    };
    allowance.compute(weight, job).await
}

impl Lists {
    pub fn policy<'a>(&'a self, route: &'a Route, call: &Call) -> Policy<'a> {
        route.policy_for(call, self.own.as_deref()).with_callers_list(self.callers.as_deref())
    }
}

impl Judged {
    pub fn lacks_list(&self) -> bool {
        self.verdict.as_ref().is_err_and(Denial::lacks_list)
    }
}

impl Unidentified {
    /// `needs` are the scopes that signing in should bring.
    pub fn refusal(self, needs: Vec<String>) -> Refusal {
        match self {
            Self::Barred(fault) => fault.into(),
            Self::NoToken => Refusal::of_denial(Cause::NoToken { needs }.into(), None),
            Self::BadToken(rejection) => Refusal::of_token(&rejection.error, needs),
        }
    }
}

pub fn refusal_of(denial: Denial, caller: &Caller) -> Refusal {
    Refusal::of_denial(denial, caller.identity().map(|identity| identity.provider.clone()))
}

fn check_sender(route: &Route, address: IpAddr, headers: &HeaderMap) -> Result<(), Fault> {
    let networks = route.service.endpoint.allowed_networks.as_ref();
    if networks.is_some_and(|networks| !networks.iter().any(|network| network.contains(&address))) {
        return Err(Fault::Network(address));
    }
    let mut origins = headers.get_all(ORIGIN).iter().map(|origin| String::from_utf8_lossy(origin.as_bytes()));
    if let Some(origin) = origins.find(|origin| !route.server().allows_origin(origin)) {
        return Err(Fault::Origin(origin.into_owned()));
    }
    if has_two_tokens(headers, &route.service.endpoint.backends.credentials.token_headers) {
        return Err(Fault::TwoTokens);
    }
    Ok(())
}
