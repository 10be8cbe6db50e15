//! `upstream` and `upstreams`: the MCP servers behind an endpoint, each at a URL or a program.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderName;

use super::Cursor;
use super::credentials::configured;
use super::format;
use super::forwarding::sticky_cookies;
use super::rules::check_pattern;
use crate::auth::identity::Accepted;
use crate::auth::policy::{MAX_SERVERS, Naming, Rules, ServerRules};
use crate::backends::Forwarding;
use crate::backends::credentials::TokenExchange;
use crate::backends::stdio::{Duplex, Program, Sharing, SseServer};
use crate::backends::{CredentialSettings, Remote, Transport, Upstream};
use crate::gateway::ServerSettings;
use crate::protocol::mcp::uri;

/// The default of `max_processes` for a server on HTTP+SSE.
const MAX_SSE_CONNECTIONS: usize = 512;
const MAX_PREFIX: usize = 32;
/// Of a tool, as hosts take it.
const MAX_NAME: usize = 64;

/// What the servers of one endpoint are checked against.
pub(super) struct EndpointContext<'a> {
    pub server: &'a ServerSettings,
    pub providers: &'a [Accepted],
    /// The endpoint's own, which `upstream` shares and no entry of `upstreams` does.
    pub credentials: &'a Arc<CredentialSettings>,
    pub forwarding: &'a Arc<Forwarding>,
    /// The headers in which the config gives any backend a secret.
    pub secret_headers: &'a [HeaderName],
}

/// Adds each server to `rules` too. `key` is the endpoint's.
pub(super) fn check_all(
    file: &mut format::Endpoint,
    endpoint: &EndpointContext<'_>,
    rules: &mut Rules,
    key: &Cursor,
) -> Vec<Upstream> {
    if file.upstream.is_some() && !file.upstreams.is_empty() {
        key.at("upstreams").error("takes the place of upstream; move that one here, under a name");
    }
    if file.upstreams.len() > MAX_SERVERS {
        key.at("upstreams").error(format!(
            "has {} servers, and {MAX_SERVERS} is the most; spread them over several endpoints",
            file.upstreams.len()
        ));
        return Vec::new();
    }
    let mut all = Vec::new();
    if let Some(file) = file.upstream.take() {
        let key = key.at("upstream");
        refuse_keys_of_several(&key);
        all.extend(check(file, endpoint.credentials.clone(), endpoint.forwarding.clone(), rules, &key));
    }
    for (name, mut entry) in std::mem::take(&mut file.upstreams) {
        let (key, mut keys) = (key.at("upstreams").at(&name), entry.take_caller_keys());
        key.check_name(&name);
        if file.apis.contains_key(&name) {
            key.error("an API has this name too, and the audit log and the lock go by it; rename one");
        }
        let mut credentials = CredentialSettings::check(&mut keys, endpoint.server, endpoint.providers, &key);
        let inherited = endpoint.credentials.forward_claims.iter().filter(|(_, header)| header != "x-auth-email");
        credentials.withheld_claims =
            Some(inherited.chain(&credentials.forward_claims).map(|(_, header)| header.clone()).collect());
        rules.shown_claims.extend(keys.forward_claims.keys().cloned());
        let forwarding = Forwarding::check(&keys, &[&configured(&credentials), endpoint.secret_headers].concat(), &key);
        let upstream = check(entry, Arc::new(credentials), Arc::new(forwarding), rules, &key);
        if let Some((upstream, exchange)) =
            upstream.as_ref().and_then(|upstream| Some((upstream, upstream.credentials.token_exchange.as_ref()?)))
        {
            check_exchange(exchange, Some(upstream), false, &key.at("token_exchange"));
        }
        all.extend(upstream);
    }
    all
}

fn check(
    file: format::Upstream,
    credentials: Arc<CredentialSettings>,
    forwarding: Arc<Forwarding>,
    rules: &mut Rules,
    key: &Cursor,
) -> Option<Upstream> {
    let list_refresh = file.list_refresh.0;
    if list_refresh < Duration::from_millis(100) {
        key.at("list_refresh").error("must be at least 100ms");
    }
    if credentials.token_exchange.is_some() && file.declared_schemes.is_none() {
        let why = "must be written out beside token_exchange, since Doorward has no token with which to list the \
           upstream: true if it lists without one, else false";
        key.at("declared_schemes").error(why);
    }
    let (name, transport) = (key.path().last()?.clone(), transport(&file, &credentials, key)?);
    let server = ServerRules {
        name: name.clone(),
        key: key.path()[2..].to_vec(),
        rule: rules.add_backend_rule(&file.scopes, &file.claims, key),
        naming: naming(&file, rules, key),
        uri_prefixes: uri_prefixes(&file.uri_prefixes, rules, &key.at("uri_prefixes")),
        declared_schemes: file.declared_schemes.unwrap_or(true),
        checks_mirrors: !matches!(transport, Transport::Http(_)),
        locked: None,
    };
    rules.servers.push(server);
    Some(Upstream {
        name,
        transport,
        credentials,
        forwarding,
        timeout: file.timeout.0,
        list_refresh,
        list_max_stale: file.list_max_stale.0,
    })
}

fn refuse_keys_of_several(key: &Cursor) {
    let of_endpoint =
        ["scopes", "claims", "forward_claims", "forward_headers", "forward_query", "assertion", "token_exchange"];
    for name in of_endpoint.into_iter().filter(|name| key.at(name).is_written()) {
        key.at(name).error("unknown key here; it belongs under [endpoints.NAME], or in an entry of upstreams");
    }
    for name in ["prefix", "include", "uri_prefixes"].into_iter().filter(|name| key.at(name).is_written()) {
        key.at(name).error("is for an entry of upstreams; write [endpoints.NAME.upstreams.NAME] in place of upstream");
    }
}

fn naming(file: &format::Upstream, rules: &Rules, key: &Cursor) -> Naming {
    let is_plain = |name: &str, limit: usize| {
        name.len() <= limit && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.".contains(c))
    };
    if !is_plain(&file.prefix, MAX_PREFIX) {
        key.at("prefix").error(format!("may hold up to {MAX_PREFIX} letters, digits, `_`, `-` and `.`"));
    }
    let mut taken = HashSet::new();
    for (own, public) in &file.rename {
        let key = key.at("rename").at(own);
        let other = rules.servers.iter().find(|server| server.naming.claim(public) == Some(usize::MAX));
        if public.is_empty() || !is_plain(public, MAX_NAME) {
            key.error(format!("expected a name of 1 to {MAX_NAME} letters, digits, `_`, `-` and `.`"));
        } else if !taken.insert(public) || other.is_some() {
            key.error(format!(
                "the name {public} is taken by a tool of {}; choose another",
                other.map_or("this server", |other| &other.name)
            ));
        }
    }
    if file.include.as_ref().is_some_and(Vec::is_empty) {
        key.at("include").error("is empty, which would offer no tool; leave it out for all");
    }
    file.include.iter().flatten().for_each(|pattern| check_pattern(pattern, &key.at("include")));
    Naming::new(file.prefix.clone(), file.rename.clone().into_iter().collect(), file.include.as_deref())
}

fn uri_prefixes(file: &[String], rules: &Rules, key: &Cursor) -> Vec<String> {
    let canonical = |written: &String| {
        let prefix = uri::canonical(written.trim_end_matches('*'));
        if !prefix.contains(':') {
            key.error(format!("{written:?} is no start of a URI; write it with its scheme, as \"wiki://\""));
        } else if let Some(other) = rules.servers.iter().find(|server| server.uri_prefixes.contains(&prefix)) {
            key.error(format!("{} has {written:?} too; a URI can be only one server's", other.name));
        }
        prefix
    };
    file.iter().map(canonical).collect()
}

/// Whether an exchanged token has a way to where it is meant to go. `key` is that of `token_exchange`.
pub(super) fn check_exchange(
    exchange: &TokenExchange,
    upstream: Option<&Upstream>,
    has_local_tools: bool,
    key: &Cursor,
) {
    let why = match (&exchange.env, upstream.and_then(Upstream::program).map(|program| &program.recipe)) {
        (Some(_), None) => "is for a program, and this endpoint has no upstream.command; remove it",
        (Some(_), Some(recipe)) if recipe.sharing == Sharing::Shared => {
            r#"holds one user's token, and a shared process is everybody's; remove process = "shared""#
        }
        (Some(name), Some(recipe)) if recipe.env.contains_key(name) => {
            "is in upstream.env too, so a user who has not connected would act under that value; remove it there"
        }
        (None, Some(_)) if !has_local_tools => "is required, since a program gets no headers: the token's variable",
        _ => return,
    };
    key.at("env").error(why);
}

fn transport(file: &format::Upstream, credentials: &CredentialSettings, key: &Cursor) -> Option<Transport> {
    let of_programs = [("env", !file.env.is_empty()), ("cwd", file.cwd.is_some()), ("process", file.process.is_some())];
    let of_pools = [("idle_timeout", file.idle_timeout.is_some()), ("max_processes", file.max_processes.is_some())];
    let of_urls = [("headers", !file.headers.is_empty())];
    let refuse = |keys: &[(&str, bool)], why: &str| {
        keys.iter().filter(|(_, is_set)| *is_set).for_each(|(name, _)| key.at(name).error(why));
    };
    match (&file.url, &file.command) {
        (Some(url), None) => {
            refuse(&of_programs, "is for a program, and this upstream has a url; remove it");
            let headers = credentials.headers(&file.headers, &key.at("headers"));

            let sticky_cookies =
                sticky_cookies(&file.sticky_cookies, &headers, &configured(credentials), &key.at("sticky_cookies"));
            let url = key.at("url").url(url)?;
            let remote = Remote { headers, sticky_cookies, url };
            if file.transport != Some(format::HttpTransport::Sse) {
                refuse(&of_pools, "is for a program, and this upstream has a url; remove it");
                return Some(Transport::Http(Arc::new(remote)));
            }
            let max_connections = file.max_processes.map_or(MAX_SSE_CONNECTIONS, |max| max.0);
            let server = SseServer { remote, idle_timeout: idle_timeout(file, key), max_connections };
            Some(Transport::Duplex(Arc::new(Duplex::Sse(server))))
        }
        (None, Some(_)) => {
            refuse(&of_urls, "is for a url, and a program gets no HTTP; give it secrets in upstream.env");
            refuse(
                &[("sticky_cookies", !file.sticky_cookies.is_empty())],
                "is for a url, and a program has no balancer; remove it",
            );
            refuse(&[("transport", file.transport.is_some())], "is for a url, and a program speaks stdio; remove it");
            Program::check(file, key).map(|program| Transport::Duplex(Arc::new(Duplex::Program(program))))
        }
        (Some(_), Some(_)) => key.at("command").fail("takes the place of url; keep one of them"),
        (None, None) => key.at("url").fail("is required, or else `command` for a server that speaks stdio"),
    }
}

/// How long a process, or a connection on HTTP+SSE, stays without work.
pub(super) fn idle_timeout(file: &format::Upstream, key: &Cursor) -> Duration {
    let idle_timeout = file.idle_timeout.unwrap_or_default().0;
    if idle_timeout.is_zero() {
        key.at("idle_timeout").error("must be longer than zero");
    }
    idle_timeout
}
