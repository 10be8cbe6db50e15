//! The way from an ended span to the collector: a bounded queue, which a thread of its own empties.
//! A span that finds it full is dropped, so no call waits for the collector.

use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use http::{Request, Response};
use opentelemetry::InstrumentationScope;
use opentelemetry::trace::TracerProvider;
use opentelemetry_http::{HttpClient, HttpError};
use opentelemetry_otlp::{Protocol, SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tokio::runtime::Handle;

use super::{collector_url, otlp_variable};
use crate::base::net::{Client, HttpUrl, parse_roots};
use crate::base::telemetry::Status;
use crate::gateway::ServerSettings;

const NAME: &str = env!("CARGO_PKG_NAME");
/// How long the exit waits for the collector.
const FLUSH_TIME: Duration = Duration::from_secs(1);

static EXPORT: OnceLock<Export> = OnceLock::new();

struct Export {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
}

/// A platform may set `OTEL_*` for all of its programs, so a value that does not suit stops nothing.
pub fn start(server: &ServerSettings) {
    match export(server) {
        Ok(Some(export)) => drop(EXPORT.set(export)),
        Ok(None) => {}
        Err(why) => tracing::warn!("traces are off: {why}"),
    }
}

/// Sends the spans that are still waiting.
pub async fn flush() {
    if let Some(export) = EXPORT.get() {
        let sent = tokio::task::spawn_blocking(|| export.provider.shutdown_with_timeout(FLUSH_TIME)).await;
        if !matches!(sent, Ok(Ok(()))) {
            tracing::warn!("the last spans could not be sent");
        }
    }
}

/// `None` while traces are off.
pub(super) fn tracer() -> Option<&'static SdkTracer> {
    EXPORT.get().map(|export| &export.tracer)
}

fn export(server: &ServerSettings) -> Result<Option<Export>, String> {
    let Some(target) = collector_url()? else { return Ok(None) };
    let exporter = SpanExporter::builder()
        .with_http()
        .with_protocol(Protocol::HttpBinary)
        .with_endpoint(target.to_string())
        .with_http_client(Collector {
            target,
            client: client(server)?,
            runtime: Handle::current(),
            status: Status::default(),
        })
        .build()
        .map_err(|error| error.to_string())?;
    let provider = SdkTracerProvider::builder().with_batch_exporter(exporter).with_resource(resource()).build();
    let tracer =
        provider.tracer_with_scope(InstrumentationScope::builder(NAME).with_version(env!("CARGO_PKG_VERSION")).build());
    Ok(Some(Export { provider, tracer }))
}

/// The server's client, which also trusts the collector's own certificate authority.
fn client(server: &ServerSettings) -> Result<Client, String> {
    for unsupported in ["CLIENT_CERTIFICATE", "CLIENT_KEY"].into_iter().filter(|name| otlp_variable(name).is_some()) {
        tracing::warn!("OTEL_EXPORTER_OTLP_{unsupported} is ignored: traces are sent without a client certificate");
    }
    let mut roots = server.extra_roots.clone();
    if let Some(path) = otlp_variable("CERTIFICATE") {
        let more = std::fs::read(&path).ok().and_then(|pem| parse_roots(&pem));
        roots.extend(more.ok_or(format!(
            "OTEL_EXPORTER_OTLP_CERTIFICATE must name a file of PEM certificates, and {path} is none"
        ))?);
    }
    Ok(Client::with_proxy(roots, server.proxy))
}

/// What the environment says of this service, with a name if it gives none.
fn resource() -> Resource {
    let found = Resource::builder().build();
    match found.get(&"service.name".into()) {
        Some(name) if !name.as_str().starts_with("unknown_service") => found,
        _ => Resource::builder().with_service_name(NAME).build(),
    }
}

/// The exporter's HTTP client: Doorward's own, so that `ca_file` and `proxy` hold for the collector too.
struct Collector {
    target: HttpUrl,
    client: Client,
    /// The exporter's thread has no runtime of its own.
    runtime: Handle,
    status: Status,
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (client, target) = (self.client.clone(), self.target.clone());
        let (head, body) = request.into_parts();
        let reply =
            self.runtime.spawn(async move { client.fetch(head.method, &target, head.headers, body).await }).await?;
        let failure = match &reply {
            Ok(reply) if reply.status().is_success() => None,
            Ok(reply) => Some(format!("it answered {}", reply.status())),
            Err(error) => Some(error.to_string()),
        };
        match failure {
            None => self.status.set(true, format!("traces reach {}", self.target)),
            Some(why) => self.status.set(false, format!("traces cannot be sent to {}: {why}", self.target)),
        }
        Ok(reply?)
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target.fmt(f)
    }
}
