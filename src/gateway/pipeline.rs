//! A request's way through the gateway: caller, call, permit, reply.

use std::pin::pin;
use std::time::Instant;

use http::Response;

use super::admission::{self, Unidentified};
use super::audit::Item;
use super::delivery::{self, Payload};
use super::inbound::Inbound;
use super::lease::Lease;
use super::record::Record;
use super::refusal::Refusal;
use super::route::Route;
use super::state::Entry;
use super::{Body, answer};
use crate::auth::policy::{Cause, Denial};
use crate::base::budget::{Account, Allowance};
use crate::protocol::mcp::Method;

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

    let outcome = serve_caller(&mut lease, inbound, &mut record).await;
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
        let (call, view) = (&received.call, route.last_known());
        let policy = route.resource.policy(&view);
        let resolved = policy.resolve(call);
        record.note(call);
        if let Some(trace) = &mut record.trace {
            trace.note_strangers(call);
        }
        record.items = Item::each_of(call, policy, &resolved, record.wants_details());
        // The first message stands for all, so that a stranger cannot write 100 lines with one request.
        record.items.truncate(1);
        if let Err(Denial { cause: Cause::NoToken { needs: own }, .. }) = policy.judge(None, call.messages(), &resolved)
        {
            needs = own;
        }
    }
    why.refusal(needs)
}

/// Reads the call, has it admitted, sends it, and makes its reply ready for the client.
async fn serve_caller(
    lease: &mut Lease,
    inbound: &mut Inbound,
    record: &mut Record,
) -> Result<Response<Payload>, Refusal> {
    let mut received = match inbound.read(lease.route.server().max_request_size, &lease.allowance).await {
        Ok(received) => received,
        Err(refusal) => return admission::limit_endpoint(lease, 1).await.map_err(Refusal::from).and(Err(refusal)),
    };
    record.note(&received.call);
    if let Some(trace) = &mut record.trace {
        let reads_headers = lease.route.service.backends.servers.iter().all(|server| !server.starts_on_demand());
        received.call = Box::pin(trace.follow(received.call, reads_headers, &lease.allowance)).await;
    }
    let permit = admission::admit(lease, received, record).await?;

    // A call is sent under the config that allowed it, so that it never meets half of each of two.
    let (backends, limits) = (lease.route.service.backends.clone(), lease.route.reply_limits(&lease.allowance));
    lease.check().await?;
    if permit.call().method().is_some_and(Method::listens) {
        lease.listen()?;
    }
    let started = Instant::now();
    let reply = lease.during(pin!(backends.send(&permit, &limits))).await;
    record.waited_since(started);
    let reply = match reply {
        Ok(reply) => reply?,
        // An upstream may hold back a stream's headers until its first event.
        Err(ended) if lease.listens() => {
            record.reason = Some(ended.reason);
            return Ok(delivery::ended_stream());
        }
        Err(ended) => return Err(ended),
    };
    // A redirect or a broken connection could have called for the body again. Now nothing can.
    let call = permit.call().without_body();
    drop(permit);
    let (route, caller) = (lease.route.clone(), lease.caller.clone());
    lease.during(pin!(delivery::prepare(&route, &caller, &call, reply, &limits, record))).await?
}
