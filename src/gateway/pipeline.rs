//! A request's way through the gateway: caller, call, permit, reply.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use http::{Response, StatusCode};

use super::admission::Unidentified;
use super::audit::Item;
use super::body::Body;
use super::delivery::{self, Payload};
use super::inbound::Inbound;
use super::lease::Lease;
use super::record::Record;
use super::refusal::{Fault, Refusal};
use super::route::Route;
use super::state::Entry;
use super::{answer, limits};
use crate::auth::policy::{Cause, Denial, Permit};
use crate::base::budget::{Account, Allowance};
use crate::protocol::mcp::Method;
use crate::protocol::mcp::header::Accept;

/// A call is sent under the config that allowed it, so that it never meets half of each of two.
struct Admitted {
    permit: Permit,
    route: Arc<Route>,
}

pub async fn serve(entry: Entry<'_>, inbound: &mut Inbound) -> Response<Body> {
    let (route, gateway) = (entry.route.clone(), entry.gateway);
    let mut record = Record::begin(&route.service.recorder, inbound);
    let mut lease = match Lease::begin(entry, inbound.address, &inbound.headers).await {
        Ok(lease) => lease,
        Err(why) => {
            let allowance = gateway.budget.allowance(Account::Anonymous);
            let refusal = Box::pin(turn_away(why, &route, inbound, &allowance, &mut record)).await;
            record.answered();
            return answer::refuse(refusal, &route, &mut record);
        }
    };
    drop(route);
    record.identity = lease.caller.identity().cloned();

    let outcome = match admit(&mut lease, inbound, &mut record).await {
        Ok(admitted) => relay(&mut lease, admitted, &mut record).await,
        Err(refusal) => Err(refusal),
    };
    record.answered();
    match outcome {
        Ok(response) => delivery::send(response, lease, record),
        Err(refusal) => answer::refuse(refusal, &lease.route, &mut record),
    }
}

/// The 401, which comes before any other complaint about the body.
async fn turn_away(
    why: Unidentified,
    route: &Route,
    inbound: &mut Inbound,
    allowance: &Allowance,
    record: &mut Record,
) -> Refusal {
    let mut needs = route.resource.endpoint.rules.scopes.clone();
    match &why {
        Unidentified::Barred(_) => return why.refusal(needs),
        Unidentified::BadToken(rejection) => record.identity.clone_from(&rejection.identity),
        Unidentified::NoToken => {}
    }
    if let Some(received) = inbound.glance(allowance).await {
        let (call, catalog) = (&received.call, route.last_catalog());
        let policy = route.resource.policy(catalog.as_deref()).without_lookups();
        record.note(call);
        if let Some(trace) = &mut record.trace {
            trace.note_strangers(call);
        }
        record.items = Item::each_of(call, policy, policy, route.server().audit);
        // The first message stands for all, so that a stranger cannot write 100 lines with one request.
        record.items.truncate(1);
        if let Err(Denial { cause: Cause::NoToken { needs: own }, .. }) = policy.judge(None, call.messages()) {
            needs = own;
        }
    }
    why.refusal(needs)
}

/// Everything that can refuse a known caller's request. No backend has seen the call by its end.
async fn admit(lease: &mut Lease, inbound: &mut Inbound, record: &mut Record) -> Result<Admitted, Refusal> {
    let verdict = match inbound.read(lease.route.server().max_request_size, &lease.allowance).await {
        Ok(mut received) => {
            record.note(&received.call);
            if let Some(trace) = &mut record.trace {
                let upstream = lease.route.service.endpoint.backends.upstream.as_ref();
                let reads_headers = upstream.is_none_or(|upstream| upstream.program().is_none());
                received.call = Box::pin(trace.follow(received.call, reads_headers, &lease.allowance)).await;
            }
            lease.admit(received, record).await
        }
        Err(refusal) => Err(refusal),
    };
    // Every client starts with a 401, and those behind one address must not use up each other's limit.
    let asks_to_sign_in = verdict.as_ref().is_err_and(|refusal| refusal.0.status == StatusCode::UNAUTHORIZED);
    if let Some(rate) = lease.route.service.endpoint.rate_limit.filter(|_| !asks_to_sign_in) {
        let calls = record.items.len().max(1) as u32;
        Box::pin(limits::count(&lease.route, lease.counted_as(), "endpoint", rate, calls)).await?;
    }
    let (permit, route) = (verdict?, lease.route.clone());
    for limit in permit.limits() {
        Box::pin(limits::count(&lease.route, lease.counted_as(), &limit.rule, limit.rate, limit.count)).await?;
    }

    check_fit(&lease.route, &permit, record.asked.accept)?;
    lease.check().await?;
    if permit.call().method().is_some_and(Method::listens) {
        lease.listen()?;
    }
    Ok(Admitted { permit, route })
}

/// Refuses a request that no reply could fit.
fn check_fit(route: &Route, permit: &Permit, accept: Accept) -> Result<(), Fault> {
    let call = permit.call();
    let has_session = || permit.caller().identity().is_some() || call.session().is_some();
    match call.method() {
        // To a client that has connected anonymously, 405 says "no stream here" where 401 would start a sign-in.
        Some(Method::OpenStream | Method::ResumeStream | Method::EndSession)
            if !route.service.backend.has_upstream() || !has_session() =>
        {
            Err(Fault::Method)
        }
        Some(method) if method.listens() && !accept.events => Err(Fault::NotAcceptable),
        _ if !accept.json && !accept.events && call.messages().iter().any(|it| it.id.is_some()) => {
            Err(Fault::NotAcceptable)
        }
        _ => Ok(()),
    }
}

/// Sends the call, and makes its reply ready for the client.
async fn relay(lease: &mut Lease, admitted: Admitted, record: &mut Record) -> Result<Response<Payload>, Refusal> {
    let (Admitted { permit, route }, started) = (admitted, Instant::now());
    let room = route.room(&lease.allowance);
    let reply = lease.during(pin!(route.service.backend.send(&permit, &room))).await;
    record.waited_since(started);
    let reply = match reply {
        Ok(reply) => reply?,
        // An upstream may hold back a stream's headers until its first event.
        Err(ended) if lease.listens() => {
            record.reason = Some(ended.0.reason);
            return Ok(delivery::ended_stream());
        }
        Err(ended) => return Err(ended),
    };
    // A redirect or a broken connection could have called for the body again. Now nothing can.
    let call = permit.call().without_body();
    drop(permit);

    let (route, caller) = (lease.route.clone(), lease.caller.clone());
    lease.during(pin!(delivery::prepare(&route, &caller, &call, reply, &room, record))).await?
}
