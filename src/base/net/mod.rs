//! Every outgoing request. reqwest carries all but the direct HTTP/1 hop to an upstream, which hyper's client does.

mod body;
mod client;
mod dial;
mod download;
mod error;
mod hop;
mod joined;
mod lane;
mod link;
mod outgoing;
mod pool;
mod proxy;
mod socket;
mod target;
#[cfg(test)]
mod tests;
mod tls;

pub use body::{read_body, read_while};
pub use client::{AGENT, Client};
pub use download::ResponseBody;
pub use error::NetError;
pub use joined::write_joined;
pub use outgoing::OutboundRequest;
pub use proxy::{ProxyRoute, ProxyScope};
pub use target::{HttpUrl, is_loopback, is_private_channel};
pub use tls::parse_roots;
