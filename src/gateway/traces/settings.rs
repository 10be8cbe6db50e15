//! Whether the standard `OTEL_*` variables ask for traces. The OpenTelemetry crates read the rest of them.

use crate::base::net::HttpUrl;

const USUAL_ENDPOINT: &str = "http://localhost:4318";

/// Where spans are to go, if anywhere. The error says why they cannot.
pub fn collector() -> Result<Option<HttpUrl>, String> {
    let exporters = variable("OTEL_TRACES_EXPORTER").map(|names| names.to_ascii_lowercase());
    let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|it| it.eq_ignore_ascii_case("true"));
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

    let protocol = variable("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL").or(variable("OTEL_EXPORTER_OTLP_PROTOCOL"));
    if protocol.is_some_and(|protocol| !protocol.eq_ignore_ascii_case("http/protobuf")) {
        return Err("OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf, which collectors take on port 4318".to_owned());
    }
    HttpUrl::parse(&url).map(Some).map_err(|why| format!("OTEL_EXPORTER_OTLP_ENDPOINT {why}"))
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}
