//! `[endpoints.NAME.upstream]`: the MCP server behind an endpoint, at a URL or as a program.

use std::sync::Arc;
use std::time::Duration;

use super::Cursor;
use super::format;
use super::forwarding::sticky_cookies;
use crate::backends::credentials::TokenExchange;
use crate::backends::stdio::{Program, Sharing};
use crate::backends::{CredentialSettings, Remote, Transport, Upstream};

impl Upstream {
    pub(super) fn check(file: format::Upstream, credentials: &CredentialSettings, key: &Cursor) -> Option<Self> {
        let list_refresh = file.list_refresh.0;
        if list_refresh < Duration::from_millis(100) {
            key.at("list_refresh").error("must be at least 100ms");
        }
        Some(Self {
            timeout: file.timeout.0,
            list_refresh,
            list_max_stale: file.list_max_stale.0,
            transport: transport(&file, credentials, key)?,
        })
    }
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
    let of_programs = [
        ("env", !file.env.is_empty()),
        ("cwd", file.cwd.is_some()),
        ("process", file.process.is_some()),
        ("idle_timeout", file.idle_timeout.is_some()),
        ("max_processes", file.max_processes.is_some()),
    ];
    let of_urls = [("headers", !file.headers.is_empty())];
    let refuse = |keys: &[(&str, bool)], why: &str| {
        keys.iter().filter(|(_, is_set)| *is_set).for_each(|(name, _)| key.at(name).error(why));
    };
    match (&file.url, &file.command) {
        (Some(url), None) => {
            refuse(&of_programs, "is for a program, and this upstream has a url; remove it");
            let headers = credentials.headers(&file.headers, &key.at("headers"));
            let configured = super::credentials::configured(credentials);
            let sticky_cookies = sticky_cookies(&file.sticky_cookies, &headers, &configured, &key.at("sticky_cookies"));
            let url = key.at("url").url(url)?;
            Some(Transport::Http(Arc::new(Remote { headers, sticky_cookies, url })))
        }
        (None, Some(_)) => {
            refuse(&of_urls, "is for a url, and a program gets no HTTP; give it secrets in upstream.env");
            refuse(
                &[("sticky_cookies", !file.sticky_cookies.is_empty())],
                "is for a url, and a program has no balancer; remove it",
            );
            Program::check(file, key).map(|program| Transport::Stdio(Arc::new(program)))
        }
        (Some(_), Some(_)) => key.at("command").fail("takes the place of url; keep one of them"),
        (None, None) => key.at("url").fail("is required, or else `command` for a server that speaks stdio"),
    }
}
