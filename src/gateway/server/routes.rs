//! Which path leads where, on the public listener and on the admin one.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::header::{CONNECTION, ORIGIN};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use prometheus::IntGaugeVec;

use super::documents::{TEXT, document};
use super::{State, documents, forwarded, page};
use crate::base::telemetry::METRICS;
use crate::gateway::{self, Body, Inbound};

pub(super) async fn public(state: &State, request: Request<Incoming>, peer: IpAddr) -> Response<Body> {
    let (head, body) = request.into_parts();
    let mut unread = !body.is_end_stream();
    let mut response = if let Some(entry) = state.gateway.enter(head.uri.path()) {
        let route = &entry.route;
        let origin = head.headers.get(ORIGIN);
        let allowed =
            origin.filter(|value| value.to_str().is_ok_and(|origin| route.server().allows_origin(origin))).cloned();
        if head.method == Method::OPTIONS && (allowed.is_some() || origin.is_none()) {
            documents::preflight(&head.headers, allowed, "GET, POST, DELETE")
        } else {
            let address = forwarded::client(peer, &head.headers, &route.server().trusted_proxies);
            let visited = page::is_wanted(&head).then(|| route.clone());
            let mut inbound =
                Inbound { method: head.method, uri: head.uri, headers: head.headers, address, body: Some(body) };
            let mut response = gateway::serve(entry, &mut inbound).await;
            unread &= inbound.body.is_some();
            documents::allow_origin(response.headers_mut(), allowed);
            // The second is the answer where anonymous callers are let in.
            if visited.is_some()
                && matches!(response.status(), StatusCode::UNAUTHORIZED | StatusCode::METHOD_NOT_ALLOWED)
            {
                page::show(visited.as_deref(), &mut response);
            }
            response
        }
    } else {
        let site = Arc::clone(&state.gateway.site());
        Box::pin(documents::answer(&site, &head)).await
    };
    // Said outright, so that the client does not send its next request down a closing connection.
    if unread || state.draining.load(Relaxed) {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

/// Probes and metrics.
pub(super) fn admin<B>(state: &State, request: &Request<B>) -> Response<Body> {
    let site = state.gateway.site();
    let unready = match state.draining.load(Relaxed) {
        true => Some("draining\n"),
        false => (!site.keyrings.are_ready()).then_some("waiting for a provider's keys\n"),
    };
    match (request.uri().path(), unready) {
        ("/readyz", Some(why)) => document(StatusCode::SERVICE_UNAVAILABLE, TEXT, why),
        ("/healthz" | "/readyz", _) => document(StatusCode::OK, TEXT, "ok\n"),
        ("/metrics", _) => {
            let set = |gauge: &IntGaugeVec, value: usize| {
                gauge.with_label_values::<&str>(&[]).set(value.try_into().unwrap_or(i64::MAX));
            };
            site.keyrings.report_ages();
            set(&METRICS.ready, unready.is_none().into());
            set(&METRICS.buffered, state.gateway.buffered());
            set(&METRICS.buffer_limit, site.config.server.max_buffered);
            match site.limiter.is_sharing() {
                Some(is_up) => set(&METRICS.redis_up, is_up.into()),
                None => METRICS.redis_up.reset(),
            }
            document(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", METRICS.render())
        }
        _ => documents::error(StatusCode::NOT_FOUND),
    }
}
