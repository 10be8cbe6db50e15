//! Every outgoing request. hyper's client carries direct HTTP/1 calls to backends, and reqwest the rest.

mod body;
mod client;
mod error;
mod gzip;
mod http1;
mod pool;
mod proxy;
mod request;
mod reqwest_connection;
mod socket;
#[cfg(test)]
mod tests;
mod tls;
mod url;

pub use body::{ResponseBody, read_body, read_while};
pub use client::{AGENT, Client};
pub use error::NetError;
pub use proxy::{ProxyRoute, ProxyScope};
pub use request::{OutboundRequest, SentHeaders};
pub use socket::write_joined;
pub use tls::parse_roots;

pub use self::url::{HttpUrl, is_loopback, is_private_channel};
