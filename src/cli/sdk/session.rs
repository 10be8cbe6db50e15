//! One conversation with an MCP server, in which every wait and every reply is bounded.

use std::time::Duration;

use rmcp::model::{ClientCapabilities, ClientConfig, Implementation, ProtocolVersion, Tool};
use rmcp::service::RunningService;
use rmcp::transport::StreamableHttpClientTransport;
use rmcp::transport::streamable_http_client::StreamableHttpClientTransportConfig;
use rmcp::{ClientLifecycleMode, ClientServiceExt, Peer, RoleClient};
use tokio::time::timeout;

use super::error::SdkError;
use crate::base::net::{Client, HttpUrl, NetError};

const MAX_REPLY: usize = 32 << 20;
const MAX_PAGES: usize = 1000;

pub struct Session {
    service: RunningService<RoleClient, ClientConfig>,
    /// For each step.
    patience: Duration,
}

impl Session {
    /// Shakes hands, or else finds that the server is stateless. The other order leaves a session
    /// behind in some servers.
    pub async fn open(
        client: &Client,
        url: &HttpUrl,
        token: Option<&str>,
        patience: Duration,
    ) -> Result<Self, SdkError> {
        let http = client.lend(url)?;
        let start = |lifecycle| {
            let mut config = StreamableHttpClientTransportConfig::with_uri(url.url().as_str())
                .max_json_response_size(MAX_REPLY)
                .max_sse_event_size(MAX_REPLY);
            config.auth_header = token.map(str::to_owned);
            let transport = StreamableHttpClientTransport::with_client(http.clone(), config);
            within(patience, introduction().serve_with_lifecycle(transport, lifecycle))
        };
        let stateless = ClientLifecycleMode::Discover { preferred_versions: vec![ProtocolVersion::V_2026_07_28] };
        let service = match start(ClientLifecycleMode::Initialize).await {
            Err(refusal @ SdkError::Other(_)) => start(stateless).await.map_err(|_| refusal)?,
            started => started?,
        };
        Ok(Self { service, patience })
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
        within(self.patience, request(self.service.peer())).await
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
