//! The config file as it is written. The doc comments here become the JSON Schema's descriptions.

mod defaults;
mod endpoint;
mod provider;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use defaults::{Count, MiB, Seconds, Switch};
pub use endpoint::*;
pub use provider::*;
use schemars::JsonSchema;
use serde::Deserialize;

pub use super::values::{Claims, Headers};
use super::values::{Listen, Network, SecretSource, Size};
use crate::base::net::ProxyScope;

/// The configuration of a Doorward gateway.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "Doorward configuration")]
pub struct File {
    pub server: Server,
    /// Who signs users in, by a name of your choice.
    pub providers: BTreeMap<String, Provider>,
    /// The MCP URLs that the gateway serves, by a name of your choice.
    pub endpoints: BTreeMap<String, Endpoint>,
    pub revoked: Revoked,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Server {
    /// Required. What clients see, with any ingress prefix.
    pub public_url: Option<String>,
    /// Endpoints, metadata, widget assets and /health.
    pub listen: Listen,
    /// /healthz, /readyz and /metrics. Default: off.
    pub admin_listen: Option<Listen>,
    /// 32 bytes or more, shared by replicas. In a list the first signs and all verify.
    pub secret: Option<Vec<SecretSource>>,
    /// Browser origins that may call, or "*". Default: this one, ChatGPT's and Claude's.
    pub allowed_origins: Option<Vec<String>>,
    /// Threads. Default: the CPUs that the process may use.
    pub workers: Option<NonZeroUsize>,
    /// One JSON line per call on stdout.
    pub audit: Switch<true>,
    /// Claims whose values go into the audit log, such as "email".
    pub audit_claims: Vec<String>,
    /// Makes a rule that matches no tool an error, and refuses names that nothing lists.
    pub strict: bool,
    /// Served at /.well-known/openai-apps-challenge.
    pub openai_apps_challenge: Option<String>,
    /// PEM roots, trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// Which URLs go through the proxy that HTTPS_PROXY and its like name.
    pub proxy: ProxyScope,
    /// Proxies whose X-Forwarded-For is believed.
    pub trusted_proxies: Vec<Network>,
    /// Shares rate limits between replicas.
    pub redis_url: Option<SecretSource>,
    /// How long running calls get after SIGTERM.
    pub drain_timeout: Seconds<25>,
    /// The first part of drain_timeout, in which new calls are still taken.
    pub drain_delay: Seconds<0>,
    /// Of a request's body.
    pub max_request_size: MiB<4>,
    /// Bounds only replies that must be buffered.
    pub max_response_size: MiB<32>,
    /// The memory that all requests together may hold. Default: "256MiB", or 8 times the larger size limit.
    pub max_buffered: Option<Size>,
    /// Open client connections.
    pub max_connections: Count<16384>,
    /// Listening streams that one caller may hold open.
    pub max_streams_per_caller: Count<100>,
}

/// Tokens that are refused although they are valid.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Revoked {
    /// By subject, as the audit log shows it: `sub`, unless the provider has `subject_claim` or `tenants`.
    pub subjects: Vec<String>,
    /// By `sid`.
    pub sessions: Vec<String>,
    /// By `jti`.
    pub tokens: Vec<String>,
    /// By client id.
    pub clients: Vec<String>,
}
