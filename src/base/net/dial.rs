//! Opens a direct connection.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::Uri;
use hyper_util::client::legacy::connect::HttpConnector;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tower_service::Service;
use url::{Position, Url};

use super::error::NetError;

/// A stream may stay quiet for ever, so only the kernel can notice that its peer is gone.
pub const TCP_KEEPALIVE: Duration = Duration::from_secs(60);

/// Tries the host's addresses as RFC 8305 says, within `limit`.
pub async fn tcp(url: &Url, limit: Duration) -> Result<TcpStream, NetError> {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_keepalive(Some(TCP_KEEPALIVE));
    // Each address of a family gets its share of this.
    connector.set_connect_timeout(Some(limit));
    let origin = format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPort]);
    let origin = origin.parse::<Uri>().map_err(|error| NetError::Connect(io::Error::other(error)))?;
    let connected = timeout(limit, connector.call(origin)).await.map_err(|_| NetError::Timeout(limit))?;
    Ok(connected.map_err(|error| NetError::unopened(&error, limit))?.into_inner())
}

/// `limit` covers the handshake too.
pub async fn tls(url: &Url, config: ClientConfig, limit: Duration) -> Result<TlsStream<TcpStream>, NetError> {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    let name = ServerName::try_from(host.to_owned()).map_err(|error| NetError::Connect(io::Error::other(error)))?;
    let opened = async {
        let handshake = TlsConnector::from(Arc::new(config)).connect(name, tcp(url, limit).await?);
        handshake.await.map_err(|error| NetError::unopened(&error, limit))
    };
    timeout(limit, opened).await.map_err(|_| NetError::Timeout(limit))?
}
