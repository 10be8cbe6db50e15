//! `[server]`, checked.

use std::net::SocketAddr;
use std::num::NonZeroUsize;

use url::{Position, Url};

use super::{Cursor, format};
use crate::base::net::{self};
use crate::base::secret::Secret;
use crate::gateway::ServerSettings;

const HOST_ORIGINS: [&str; 4] =
    ["https://chatgpt.com", "https://chat.openai.com", "https://claude.ai", "https://claude.com"];
const MIN_SECRET: usize = 32;
const MAX_WORKERS: usize = 1024;

impl ServerSettings {
    pub(super) fn check(file: format::Server, root: &Cursor) -> Self {
        let key = |name| root.at("server").at(name);
        let public = public_url(file.public_url.as_deref(), &key("public_url"));
        let origin = public.as_ref().map_or("", |url| &url[..Position::AfterPort]).to_owned();
        let cpus = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let (max_request_size, max_response_size) = (file.max_request_size.0, file.max_response_size.0);
        let usual_budget = max_request_size.max(max_response_size).saturating_mul(8).max(256 << 20);
        let server = Self {
            prefix: public.as_ref().map_or("", |url| url.path().trim_end_matches('/')).to_owned(),
            listen: file.listen.0,
            admin_listen: file.admin_listen.map(|written| written.0),
            secrets: file.secret.map(|all| all.iter().filter_map(|written| key("secret").secret(written)).collect()),
            loopback_origins: file.allowed_origins.is_none() && public.as_ref().is_some_and(net::is_loopback),
            allowed_origins: match &file.allowed_origins {
                Some(all) => {
                    all.iter().filter_map(|written| key("allowed_origins").or_error(web_origin(written))).collect()
                }
                None => HOST_ORIGINS.into_iter().chain([&*origin]).map(str::to_owned).collect(),
            },
            origin,
            workers: file.workers.map_or(cpus.min(MAX_WORKERS), NonZeroUsize::get),
            audit: file.audit.0,
            audit_claims: file.audit_claims,
            is_strict: file.strict || root.source().is_strict,
            openai_apps_challenge: file.openai_apps_challenge.map(|token| token.trim().to_owned()),
            extra_roots: (file.ca_file.and_then(|path| key("ca_file").text_file(&path)))
                .map(|pem| net::parse_roots(pem.as_bytes()).ok_or("expected one or more PEM certificates"))
                .and_then(|roots| key("ca_file").or_error(roots))
                .unwrap_or_default(),
            proxy: file.proxy,
            trusted_proxies: file.trusted_proxies.iter().map(|written| written.0).collect(),
            redis_url: file.redis_url.and_then(|url| key("redis_url").secret(&url)),
            drain_timeout: file.drain_timeout.0,
            drain_delay: file.drain_delay.0,
            max_request_size,
            max_response_size,
            max_buffered: file.max_buffered.map_or(usual_budget, |written| written.0),
            max_connections: file.max_connections.0,
            max_streams_per_caller: file.max_streams_per_caller.0,
        };
        let weak = |secrets: &Vec<Secret>| {
            secrets.is_empty() || secrets.iter().any(|secret| secret.expose().len() < MIN_SECRET)
        };
        if server.secrets.as_ref().is_some_and(weak) && !key("secret").has_error() {
            key("secret").error("must be 32 bytes or more; `openssl rand -hex 32` makes one");
        }
        if server.redis_url.as_ref().is_some_and(|url| redis::Client::open(url.expose()).is_err()) {
            key("redis_url").error("expected redis://[user:password@]host[:port][/db], or rediss:// for TLS");
        }
        let clashes = |admin: SocketAddr| {
            let any = admin.ip().is_unspecified() || server.listen.ip().is_unspecified();
            admin.port() != 0 && admin.port() == server.listen.port() && (any || admin == server.listen)
        };
        if server.admin_listen.is_some_and(clashes) {
            key("admin_listen").error("must differ from server.listen, so that metrics stay private");
        }
        if server.drain_delay > server.drain_timeout {
            key("drain_delay").error("counts inside drain_timeout, so it must be the shorter");
        }
        if server.max_buffered < 1 << 20 {
            key("max_buffered").error("must be at least 1MiB");
        }
        if server.workers > MAX_WORKERS {
            key("workers").error("must be at most 1024; one for each CPU is enough");
        }
        server
    }
}

fn public_url(text: Option<&str>, key: &Cursor) -> Option<Url> {
    let text = key.or_error(text.ok_or(r#"is required: the URL that clients see, as "https://mcp.example.com""#))?;
    let url = key.url(text)?.url().clone();
    if url.query().is_some() || url.fragment().is_some() {
        key.error("must have no query and no fragment");
    } else if !net::is_private_channel(&url) {
        key.warn("is plain HTTP", "ChatGPT and Claude connect only to https");
    }
    Some(url)
}

/// An origin as a browser sends it.
fn web_origin(text: &str) -> Result<String, String> {
    let url = Url::parse(text.trim()).ok().filter(|url| url.has_host() && matches!(url.path(), "" | "/"));
    match url.map(|url| url[..Position::AfterPort].to_owned()) {
        Some(origin) if !origin.contains('*') => Ok(origin),
        _ if text == "*" => Ok(text.to_owned()),
        _ => Err(format!(r#"{text:?} is no origin; write "https://app.example.com" with no path, or "*" for any"#)),
    }
}
