//! rmcp, the official SDK, as the client with which `doctor` and `demo` talk to a gateway.

use std::time::Duration;

use http::StatusCode;
use rmcp::model::{ClientCapabilities, ClientConfig, Implementation, ProtocolVersion, Tool};
use rmcp::service::{ClientInitializeError, RunningService};
use rmcp::transport::streamable_http_client::{StreamableHttpClientTransportConfig, StreamableHttpError};
use rmcp::transport::{DynamicTransportError, StreamableHttpClientTransport};
use rmcp::{ClientLifecycleMode, ClientServiceExt, Peer, RoleClient, ServiceError};
use tokio::time::timeout;

use crate::base::net::{Client, HttpUrl, NetError};
use crate::base::telemetry::clip;

const MAX_REPLY: usize = 32 << 20;
const MAX_PAGES: usize = 1000;

/// One conversation with an MCP server, in which every wait and every reply is bounded.
pub struct Session {
    service: RunningService<RoleClient, ClientConfig>,
    /// For each step.
    timeout: Duration,
}

impl Session {
    /// Shakes hands, or else finds that the server is stateless. The other order leaves a session
    /// behind in some servers.
    pub async fn open(
        client: &Client,
        url: &HttpUrl,
        token: Option<&str>,
        timeout: Duration,
    ) -> Result<Self, SdkError> {
        let http = client.lend(url)?;
        let start = |lifecycle| {
            let mut config = StreamableHttpClientTransportConfig::with_uri(url.url().as_str())
                .max_json_response_size(MAX_REPLY)
                .max_sse_event_size(MAX_REPLY);
            config.auth_header = token.map(str::to_owned);
            let transport = StreamableHttpClientTransport::with_client(http.clone(), config);
            within(timeout, introduction().serve_with_lifecycle(transport, lifecycle))
        };
        let stateless = ClientLifecycleMode::Discover { preferred_versions: vec![ProtocolVersion::V_2026_07_28] };
        let service = match start(ClientLifecycleMode::Initialize).await {
            Err(refusal @ SdkError::Other(_)) => start(stateless).await.map_err(|_| refusal)?,
            started => started?,
        };
        Ok(Self { service, timeout })
    }

    /// Of every page. A server that does not offer tools has none.
    pub async fn tools(&self) -> Result<Vec<Tool>, SdkError> {
        let listed = self.ask(async |server| server.list_all_tools_with_max_pages(MAX_PAGES).await).await;
        let offers_none = self.service.peer_info().is_some_and(|server| server.capabilities.tools.is_none());
        match listed {
            Err(SdkError::Other(_)) if offers_none => Ok(Vec::new()),
            listed => Ok(listed?.items),
        }
    }

    pub async fn ask<T, E: Into<SdkError>>(
        &self,
        request: impl AsyncFnOnce(&Peer<RoleClient>) -> Result<T, E>,
    ) -> Result<T, SdkError> {
        within(self.timeout, request(self.service.peer())).await
    }

    /// Ends the session, if there is one. A server that will not is left to time it out.
    pub async fn close(mut self) {
        let _ = self.service.close_with_timeout(Client::FETCH_TIMEOUT).await;
    }
}

fn introduction() -> ClientConfig {
    let doorward = Implementation::new("doorward", env!("CARGO_PKG_VERSION"));
    ClientConfig::new(ClientCapabilities::default(), doorward)
        .with_protocol_version(ProtocolVersion::LATEST_WITH_INITIALIZE)
}

async fn within<T, E: Into<SdkError>>(
    limit: Duration,
    step: impl Future<Output = Result<T, E>>,
) -> Result<T, SdkError> {
    timeout(limit, step).await.map_err(|_| NetError::Timeout(limit))?.map_err(Into::into)
}

#[derive(Debug, thiserror::Error)]
pub enum SdkError {
    #[error(transparent)]
    Net(#[from] NetError),
    /// `challenge` is the `WWW-Authenticate` header.
    #[error("the server answers {status} with the challenge {}", clip(challenge))]
    Challenged { status: StatusCode, challenge: String },
    /// In the SDK's words, which may quote the server's.
    #[error("{}", clip(.0))]
    Other(String),
}

impl From<DynamicTransportError> for SdkError {
    fn from(error: DynamicTransportError) -> Self {
        match error.error.downcast::<StreamableHttpError<reqwest::Error>>().map(|error| *error) {
            Ok(StreamableHttpError::AuthRequired(it)) => {
                Self::Challenged { status: StatusCode::UNAUTHORIZED, challenge: it.www_authenticate_header }
            }
            Ok(StreamableHttpError::InsufficientScope(it)) => {
                Self::Challenged { status: StatusCode::FORBIDDEN, challenge: it.www_authenticate_header }
            }
            Ok(StreamableHttpError::Client(error)) => Self::Net(error.into()),
            Ok(other) => Self::Other(other.to_string()),
            Err(other) => Self::Other(other.to_string()),
        }
    }
}

impl From<ServiceError> for SdkError {
    fn from(error: ServiceError) -> Self {
        match error {
            ServiceError::TransportSend(error) => error.into(),
            ServiceError::McpError(error) => Self::Other(error.to_string()),
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<ClientInitializeError> for SdkError {
    fn from(error: ClientInitializeError) -> Self {
        match error {
            ClientInitializeError::TransportError { error, .. } => error.into(),
            other => Self::Other(other.to_string()),
        }
    }
}
