//! All that the gateway is built from. `config` makes it of text.

use std::collections::HashSet;
use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::auth::Protection;
use crate::auth::identity::{Provider, Revoked};
use crate::auth::oauth::Resource;
use crate::auth::policy::Patterns;
use crate::auth::rate::Rate;
use crate::auth::seal::Secrets;
use crate::backends::{BackendSettings, Context};
use crate::base::budget::Budget;
use crate::base::net::{self, Client, HttpUrl, ProxyScope};
use crate::base::secret::Secret;

pub struct Config {
    pub server: Arc<ServerSettings>,
    pub providers: Vec<Arc<Provider>>,
    pub endpoints: Vec<Arc<Endpoint>>,
    pub revoked: Arc<Revoked>,
    /// By their path under `/widgets/`.
    pub assets: HashMap<String, Asset>,
}

/// One MCP URL.
pub struct Endpoint {
    pub name: String,
    /// Without a trailing slash, so empty for the root.
    pub path: String,
    pub auth: Arc<Protection>,
    pub backends: Arc<BackendSettings>,
    pub challenge: ChallengeStyle,
    pub toolsets: BTreeMap<String, Arc<Patterns>>,
    pub rate_limit: Option<Rate>,
    pub allowed_networks: Option<Vec<IpNet>>,
}

/// How a tool call is asked to sign in. auto is in-band for ChatGPT and HTTP for the rest.
#[derive(Clone, Copy, Default, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ChallengeStyle {
    #[default]
    Auto,
    Http,
    InBand,
}

pub struct ServerSettings {
    /// Scheme, host and port of `public_url`.
    pub origin: String,
    /// The path of `public_url`: empty, or like `/team`.
    pub prefix: String,
    pub listen: SocketAddr,
    pub admin_listen: Option<SocketAddr>,
    /// `None` if the process is to make up its own.
    pub secrets: Option<Vec<Secret>>,
    pub allowed_origins: Vec<String>,
    pub loopback_origins: bool,
    pub workers: usize,
    pub audit: bool,
    pub audit_claims: Vec<String>,
    /// `server.strict`.
    pub is_strict: bool,
    pub openai_apps_challenge: Option<String>,
    pub extra_roots: Vec<CertificateDer<'static>>,
    pub proxy: ProxyScope,
    pub trusted_proxies: Vec<IpNet>,
    pub redis_url: Option<Secret>,
    pub drain_timeout: Duration,
    pub drain_delay: Duration,
    pub max_request_size: usize,
    pub max_response_size: usize,
    pub max_buffered: usize,
    pub max_connections: usize,
    pub max_streams_per_caller: usize,
}

#[derive(Clone)]
pub struct Asset {
    pub content: Bytes,
    pub content_type: String,
    pub etag: String,
    pub kind: AssetKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum AssetKind {
    /// It may change under its name.
    Plain,
    /// Of a widget's build, with a hash of its content in its name.
    Hashed,
    /// A hashed file of the build before.
    Superseded,
}

impl Config {
    /// Hosts keep a widget's page for a while, so the files of each widget's last build stay until its next.
    pub fn keep_last_builds(&mut self, in_use: &Self) {
        let widget = |name: &'_ str| name.split('/').next().unwrap_or_default().to_owned();
        let is_gone =
            |(name, asset): &(&String, &Asset)| asset.kind != AssetKind::Plain && !self.assets.contains_key(*name);
        let gone: Vec<_> = in_use.assets.iter().filter(is_gone).collect();
        let rebuilt: HashSet<_> =
            gone.iter().filter(|(_, asset)| asset.kind == AssetKind::Hashed).map(|(name, _)| widget(name)).collect();
        let widgets: HashSet<_> = self.assets.keys().map(|name| widget(name)).collect();
        for (name, asset) in gone {
            if widgets.contains(&widget(name)) && (asset.kind == AssetKind::Hashed || !rebuilt.contains(&widget(name)))
            {
                self.assets.insert(name.clone(), Asset { kind: AssetKind::Superseded, ..asset.clone() });
            }
        }
    }
}

impl ServerSettings {
    /// `path` is under `public_url`.
    pub fn resource(&self, endpoint: &Endpoint, toolset: Option<&Arc<Patterns>>, path: &str) -> Resource {
        Resource::new(&self.origin, &self.prefix, &endpoint.auth, toolset, path)
    }

    /// Without a trailing slash.
    pub fn public_url(&self) -> String {
        format!("{}{}", self.origin, self.prefix)
    }

    /// A new client that follows `ca_file` and `proxy`.
    pub fn client(&self) -> Client {
        Client::with_proxy(self.extra_roots.clone(), self.proxy)
    }

    pub fn allows_origin(&self, origin: &str) -> bool {
        self.allowed_origins.iter().any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(origin))
            || self.loopback_origins && HttpUrl::parse(origin).is_ok_and(|origin| net::is_loopback(origin.url()))
    }
}

impl Config {
    /// The endpoint that `resource` is a URL of.
    pub fn endpoint_of(&self, resource: &Resource) -> Option<&Arc<Endpoint>> {
        self.endpoints.iter().find(|endpoint| Arc::ptr_eq(&endpoint.auth, &resource.endpoint))
    }

    pub fn context(&self, secrets: &Arc<Secrets>, client: &Client, budget: &Arc<Budget>) -> Context {
        Context {
            public_url: self.server.public_url(),
            max_response_size: self.server.max_response_size,
            revoked: self.revoked.clone(),
            secrets: secrets.clone(),
            client: client.clone(),
            budget: budget.clone(),
        }
    }
}
