//! Every check that a request must pass before a backend sees it: who is calling, and may they?

use std::net::IpAddr;
use std::sync::Arc;

use http::HeaderMap;
use http::header::ORIGIN;

use super::audit::Item;
use super::inbound::Received;
use super::lease::Lease;
use super::record::Record;
use super::refusal::{Fault, Refusal};
use super::route::Route;
use crate::auth::identity::{Caller, Occasion, Presented, Rejection, has_two_tokens};
use crate::auth::policy::{Cause, Denial, Limit, Permit, Policy, ResolvedCall, View};
use crate::auth::rate::Rate;
use crate::backends::catalog::Lookup;
use crate::backends::query;
use crate::base::budget::{Allowance, Stage};
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::header::Accept;
use crate::protocol::mcp::{Call, Method};

/// Each round reads at least one more list. An alias of a tool that is new takes the most.
const MAX_LOOKUP_ROUNDS: usize = 4;

/// Why nobody was let in.
pub enum Unidentified {
    /// For where the request comes from or how it is written, whatever its token.
    Barred(Fault),
    NoToken,
    BadToken(Rejection),
}

/// A call, with what is known of the objects that it names.
pub struct Examined {
    pub view: View,
    pub resolved: ResolvedCall,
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

/// Resolve, limit, look up, decide. It judges under the config that is current now that the body is complete.
pub async fn admit(lease: &mut Lease, received: Received, record: &mut Record) -> Result<Permit, Refusal> {
    let Received { call, uri, charge } = received;
    lease.catch_up(call.headers()).await?;
    let forwarded =
        query::select(uri.query().unwrap_or_default(), &lease.route.service.endpoint.backends.forwarded_query);
    let call = call.with_query(forwarded.ok_or(Fault::LongQuery)?);
    let backends = &lease.route.service.backends;

    let mut examined = resolve(lease, &call, backends.catalog.view(&lease.caller, &call)).await;
    record.items = Item::each_of(&call, examined.policy(&lease.route), &examined.resolved, record.wants_details());

    // Every client starts with a 401, and those behind one address must not use up each other's limit.
    if lease.caller.identity().is_none() {
        if let Err(denial @ Denial { cause: Cause::NoToken { .. }, .. }) = examined.judge(lease, &call) {
            return Err(Refusal::of_denial(denial, &lease.caller));
        }
        backends.check_token(&call, &lease.caller)?;
    }
    limit_endpoint(lease, call.messages().len()).await?;

    // A caller who is over a limit causes no listing.
    let mut counted = Vec::new();
    if examined.lacks_list(lease, &call) {
        limit_rules(lease, examined.policy(&lease.route).limits(&call, &examined.resolved), &mut counted).await?;
        examined = Box::pin(look_up(lease, &call, examined)).await?;
        record.items = Item::each_of(&call, examined.policy(&lease.route), &examined.resolved, record.wants_details());
    }

    let limits = examined.policy(&lease.route).limits(&call, &examined.resolved);
    let (verdict, examined) = decide(lease, &call, examined).await?;
    if record.wants_details() {
        Item::add_arguments(&mut record.items, verdict.as_ref().map_or(&call, Permit::call), &examined.resolved);
    }
    let permit = verdict.map_err(|denial| Refusal::of_denial(denial, &lease.caller))?;
    limit_rules(lease, limits, &mut counted).await?;
    check_fit(&lease.route, &permit, record.asked.accept)?;
    lease.grant(&call, &permit, examined, charge);
    Ok(permit)
}

/// The client chooses how much there is to resolve, so much of it is resolved off the worker.
pub async fn resolve(lease: &Lease, call: &Call, view: View) -> Examined {
    if Allowance::is_cheap(call.weight()) {
        return Examined { resolved: lease.route.resource.policy(&view).resolve(call), view };
    }
    let (route, call) = (lease.route.clone(), call.clone());
    Box::pin(
        lease.allowance.off_worker(move || Examined { resolved: route.resource.policy(&view).resolve(&call), view }),
    )
    .await
}

/// Reads the caller's own lists until the call can be judged.
pub async fn look_up(lease: &Lease, call: &Call, mut examined: Examined) -> Result<Examined, Refusal> {
    let limits = lease.route.reply_limits(&lease.allowance);
    let mut lookup = Lookup { caller: &lease.caller, asker: lease.counted_as(), call, limits, failures: Vec::new() };
    for _ in 0..MAX_LOOKUP_ROUNDS {
        let view =
            lease.route.service.backends.look_up(&mut lookup, examined.policy(&lease.route), &examined.resolved).await;
        examined = resolve(lease, call, view.map_err(|error| Refusal::of_lookup(&error))?).await;
        if !examined.lacks_list(lease, call) {
            break;
        }
    }
    Ok(examined)
}

/// The permit holds a charge for the body, if that had to be rewritten.
async fn decide(lease: &Lease, call: &Call, examined: Examined) -> Result<(Result<Permit, Denial>, Examined), Fault> {
    let (policy, caller) = (examined.policy(&lease.route), lease.caller.clone());
    if Allowance::is_cheap(call.weight()) && !policy.reads_body(call, &examined.resolved) {
        return Ok((policy.decide(caller, call.clone(), &examined.resolved), examined));
    }
    let size = Policy::rewritten_size(lease.who(), call, &examined.resolved);
    let (route, call, weight) = (lease.route.clone(), call.clone(), call.weight() + call.body().len());
    Box::pin(async move {
        let charge = lease.allowance.charge(size, Stage::Request).await.or(Err(Fault::Crowded))?;
        let job = move || {
            (
                examined.policy(&route).decide(caller, call, &examined.resolved).map(|permit| permit.under(charge)),
                examined,
            )
        };
        Ok(lease.allowance.compute(weight, job).await)
    })
    .await
}

/// The user, or else the address. One IPv6 client has a whole /64.
pub fn counted_as(caller: &Caller, address: IpAddr) -> Digest {
    match (caller.identity(), address) {
        (Some(identity), _) => identity.user,
        (None, IpAddr::V4(address)) => digest(&address.octets()),
        (None, IpAddr::V6(address)) => digest(&address.octets()[..8]),
    }
}

pub async fn limit_endpoint(lease: &Lease, calls: usize) -> Result<(), Fault> {
    match lease.route.service.endpoint.rate_limit {
        Some(rate) => Box::pin(take(lease, "endpoint", rate, calls as u32)).await,
        None => Ok(()),
    }
}

/// Counts against each of `limits`, less what has been `counted` for this call already.
async fn limit_rules(lease: &Lease, limits: Vec<Limit>, counted: &mut Vec<Limit>) -> Result<(), Fault> {
    for limit in limits {
        let earlier = counted.iter().find(|earlier| Arc::ptr_eq(&earlier.rule, &limit.rule));
        let calls = limit.count.saturating_sub(earlier.map_or(0, |earlier| earlier.count));
        if calls > 0 {
            Box::pin(take(lease, &limit.rule.name, limit.rate, calls)).await?;
            counted.push(limit);
        }
    }
    Ok(())
}

async fn take(lease: &Lease, rule: &str, rate: Rate, calls: u32) -> Result<(), Fault> {
    // With the rate in its key, a changed limit starts from a full bucket. Replicas of every release must agree on it.
    let limit = format!("{}\0{rule}\0{rate}", lease.route.resource.endpoint.resource);
    let key = digest(&[&lease.counted_as(), limit.as_bytes()].concat());
    let taken = lease.route.service.limiter.take(&key, rate, calls).await;
    taken.map_err(|wait| Fault::Rate { rate, rule: rule.to_owned(), wait })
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

/// Refuses a request that no reply could fit.
fn check_fit(route: &Route, permit: &Permit, accept: Accept) -> Result<(), Fault> {
    let call = permit.call();
    let has_session = || permit.caller().identity().is_some() || call.session().is_some();
    match call.method() {
        // To a client that has connected anonymously, 405 says "no stream here" where 401 would start a sign-in.
        Some(Method::OpenStream | Method::ResumeStream | Method::EndSession)
            if !route.service.backends.has_sessions() || !has_session() =>
        {
            Err(Fault::Method)
        }
        Some(method) if method.listens() && !accept.events => Err(Fault::NotAcceptable),
        _ if !accept.json && !accept.events && call.messages().iter().any(|message| message.id.is_some()) => {
            Err(Fault::NotAcceptable)
        }
        _ => Ok(()),
    }
}

impl Examined {
    pub fn policy<'a>(&'a self, route: &'a Route) -> Policy<'a> {
        route.resource.policy(&self.view)
    }

    /// Whether only a list that has yet to be read stands between the call and a verdict.
    pub fn lacks_list(&self, lease: &Lease, call: &Call) -> bool {
        let has_unread =
            self.resolved.iter().flat_map(|object| object.with_tools()).any(|object| !object.unread.is_empty());
        has_unread && self.judge(lease, call).is_err_and(|denial| denial.lacks_list())
    }

    fn judge(&self, lease: &Lease, call: &Call) -> Result<(), Denial> {
        self.policy(&lease.route).judge(lease.who(), call.messages(), &self.resolved).map(drop)
    }
}

impl Unidentified {
    /// `needs` are the scopes that signing in should bring.
    pub fn refusal(self, needs: Vec<String>) -> Refusal {
        match self {
            Self::Barred(fault) => fault.into(),
            Self::NoToken => Refusal::of_denial(Cause::NoToken { needs }.into(), &Caller::ANONYMOUS),
            Self::BadToken(rejection) => Refusal::of_token(&rejection.error, needs),
        }
    }
}
