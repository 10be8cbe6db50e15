//! OpenTelemetry traces: a span for each call, sent over OTLP. Without the cargo feature `traces`,
//! `absent` stands in for all of it.

#[cfg(not(feature = "traces"))]
mod absent;
#[cfg(feature = "traces")]
mod export;
#[cfg(feature = "traces")]
mod propagation;
#[cfg(feature = "traces")]
mod span;
#[cfg(feature = "traces")]
mod trace;

use std::fmt::Display;
use std::net::IpAddr;

#[cfg(not(feature = "traces"))]
pub use absent::{Trace, flush, start};
#[cfg(feature = "traces")]
pub use {
    export::{flush, start},
    trace::Trace,
};

use crate::base::net::HttpUrl;

const USUAL_ENDPOINT: &str = "http://localhost:4318";

/// All that a span is told of its call, which leaves no room for a token or an argument.
#[cfg_attr(not(feature = "traces"), expect(dead_code, reason = "only a span reads it"))]
pub struct Ending<'a> {
    pub endpoint: &'a str,
    pub request_id: &'a dyn Display,
    pub address: IpAddr,
    pub backend: Option<&'a str>,
    pub tool: Option<&'a str>,
    /// The tool as metrics count it, which is never a caller's text.
    pub tool_label: Option<&'a str>,
    pub prompt: Option<&'a str>,
    pub resource: Option<&'a str>,
    /// As in the audit log.
    pub outcome: &'static str,
    pub reason: Option<&'static str>,
    pub is_cancelled: bool,
    pub status: Option<u16>,
    /// Of the JSON-RPC error with which the gateway itself answered.
    pub code: Option<i32>,
}

/// Where the standard `OTEL_*` variables send spans, if anywhere. The error says why they cannot be sent.
/// The OpenTelemetry crates read the other variables.
fn collector_url() -> Result<Option<HttpUrl>, String> {
    let exporters = variable("OTEL_TRACES_EXPORTER").map(|names| names.to_ascii_lowercase());
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
    if is_disabled || exporters.as_deref() == Some("none") {
        return Ok(None);
    }
    if exporters.as_ref().is_some_and(|names| !names.split(',').any(|name| name.trim() == "otlp")) {
        return Err("OTEL_TRACES_EXPORTER must be otlp or none".to_owned());
    }
    let base = variable("OTEL_EXPORTER_OTLP_ENDPOINT").or(exporters.map(|_| USUAL_ENDPOINT.to_owned()));
    let url = variable("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT")
        .or(base.map(|base| format!("{}/v1/traces", base.trim_end_matches('/'))));
    let Some(url) = url else { return Ok(None) };

    if otlp_variable("PROTOCOL").is_some_and(|protocol| !protocol.eq_ignore_ascii_case("http/protobuf")) {
        return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, which collectors take on port 4318".to_owned());
    }
    HttpUrl::parse(&url).map(Some).map_err(|why| format!("OTEL_EXPORTER_OTLP_ENDPOINT {why}"))
}

/// The exporter's setting `name`, for traces or else for all signals.
fn otlp_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}
