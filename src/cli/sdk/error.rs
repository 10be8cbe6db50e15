//! Why the SDK got no result.

use http::StatusCode;
use rmcp::ServiceError;
use rmcp::service::ClientInitializeError;
use rmcp::transport::DynamicTransportError;
use rmcp::transport::streamable_http_client::StreamableHttpError;

use crate::base::net::NetError;
use crate::base::telemetry::clip;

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
