//! `token_exchange`, as the config describes it.

use http::HeaderName;

use crate::auth::identity::OAuthClient;
use crate::base::net::HttpUrl;
use crate::base::secret::Secret;

#[derive(Clone, PartialEq)]
pub struct TokenExchange {
    pub grant: Grant,
    /// Whose callers get a token.
    pub provider: String,
    /// Where it goes in a request over HTTP.
    pub header: HeaderName,
    /// Where it goes for a child process.
    pub env: Option<String>,
    pub connect_url: Option<String>,
}

#[derive(Clone, PartialEq)]
pub enum Grant {
    /// RFC 8693.
    TokenExchange {
        client: OAuthClient,
        audience: String,
        scope: Option<String>,
    },
    OnBehalfOf {
        client: OAuthClient,
        scope: String,
    },
    Auth0Vault {
        client: OAuthClient,
        connection: String,
    },
    WorkosPipes {
        url: HttpUrl,
        api_key: Secret,
        connection: String,
    },
}

impl Grant {
    pub fn url(&self) -> &HttpUrl {
        match self {
            Self::TokenExchange { client, .. } | Self::OnBehalfOf { client, .. } | Self::Auth0Vault { client, .. } => {
                &client.url
            }
            Self::WorkosPipes { url, .. } => url,
        }
    }

    pub fn secret(&self) -> &Secret {
        match self {
            Self::TokenExchange { client, .. } | Self::OnBehalfOf { client, .. } | Self::Auth0Vault { client, .. } => {
                &client.secret
            }
            Self::WorkosPipes { api_key, .. } => api_key,
        }
    }

    /// The third party, where the grant names one.
    pub fn connection(&self) -> Option<&str> {
        match self {
            Self::Auth0Vault { connection, .. } | Self::WorkosPipes { connection, .. } => Some(connection),
            Self::TokenExchange { .. } | Self::OnBehalfOf { .. } => None,
        }
    }
}
