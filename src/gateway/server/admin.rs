//! The admin listener: probes and metrics.

use std::sync::atomic::Ordering::Relaxed;

use http::{Request, Response, StatusCode};

use super::State;
use super::documents::{TEXT, document, error};
use crate::base::telemetry::METRICS;
use crate::gateway::Body;

pub(super) fn answer<B>(state: &State, request: &Request<B>) -> Response<Body> {
    let site = state.gateway.site();
    let unready = |why| document(StatusCode::SERVICE_UNAVAILABLE, TEXT, why);
    match request.uri().path() {
        "/readyz" if state.draining.load(Relaxed) => unready("draining\n"),
        "/readyz" if !site.keyrings.are_ready() => unready("waiting for a provider's keys\n"),
        "/healthz" | "/readyz" => document(StatusCode::OK, TEXT, "ok\n"),
        "/metrics" => {
            site.keyrings.report_ages();
            METRICS
                .buffered
                .with_label_values::<&str>(&[])
                .set(state.gateway.buffered().try_into().unwrap_or(i64::MAX));
            METRICS.redis_up.reset();
            if let Some(up) = site.limiter.is_sharing() {
                METRICS.redis_up.with_label_values::<&str>(&[]).set(up.into());
            }
            document(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", METRICS.render())
        }
        _ => error(StatusCode::NOT_FOUND),
    }
}
