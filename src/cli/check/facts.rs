//! What `check` says of each provider and endpoint, above the table.

use std::sync::Arc;

use serde_json::json;

use crate::auth::identity::{ApiKey, Keys, Provider};
use crate::auth::policy::View;
use crate::backends::credentials::Grant;
use crate::backends::stdio::Sharing;
use crate::backends::{Forwarding, Upstream};
use crate::base::clock;
use crate::gateway::{Endpoint, ServerSettings};

pub fn of_provider(provider: &Provider) -> Vec<(&'static str, String)> {
    let issuer = ("issuer", Vec::from_iter(provider.issuers()).join(" or "));
    let mut facts = match &provider.keys {
        Keys::Remote(source) => {
            vec![issuer, ("keys", source.url.as_ref().map_or("by discovery".to_owned(), ToString::to_string))]
        }
        Keys::Fixed(_) => vec![issuer, ("keys", "from public_key_file".to_owned())],
        Keys::Opaque => vec![issuer],
        Keys::ApiKeys(keys) => {
            let mut keys: Vec<_> = keys.values().collect();
            keys.sort_by_key(|key| (&key.subject, &key.scopes));
            let describe = |key: &ApiKey| {
                let until = key.expires.map(|at| format!(", until {}", clock::format(at))).unwrap_or_default();
                format!("{}, with scopes: {}{until}", key.subject, or_none(&key.scopes))
            };
            keys.into_iter().map(|key| ("key of", describe(key))).collect()
        }
    };
    facts.extend(
        provider.introspection.as_ref().map(|introspection| ("introspection", introspection.url().to_string())),
    );
    facts.extend(provider.shape.header.as_ref().map(|header| ("also read from", header.to_string())));
    let subject_claims = &provider.shape.subject_claims;
    facts.extend((subject_claims != &["sub"]).then(|| ("callers by", subject_claims.join(", else "))));
    facts.extend(provider.amendments.as_ref().map(|members| ("metadata amended", json!(members).to_string())));
    facts.extend((!provider.claims.0.is_empty()).then(|| ("every token needs", provider.claims.to_string())));
    facts
}

pub fn of_endpoint(server: &ServerSettings, endpoint: &Arc<Endpoint>) -> Vec<(&'static str, String)> {
    let mut facts = vec![("URL to paste", endpoint.auth.resource.clone())];
    for (name, tools) in &endpoint.toolsets {
        let tools: Vec<_> = tools.entries().into_keys().collect();
        facts.push(("toolset", format!("{}/{name} has only {}", endpoint.auth.resource, tools.join(", "))));
    }
    facts.extend(endpoint.backends.upstreams.iter().flat_map(upstream_facts));
    facts.extend(endpoint.backends.lock.iter().map(|path| ("lock", path.display().to_string())));
    let Forwarding { headers, query } = &*endpoint.backends.forwarding;
    let forwarded: Vec<_> =
        headers.iter().map(ToString::to_string).chain(query.iter().map(|name| format!("?{name}"))).collect();
    facts.extend((!forwarded.is_empty()).then(|| ("clients may set", forwarded.join(", "))));
    let cookies = endpoint.backends.upstreams.iter().filter_map(Upstream::remote).map(|remote| &remote.sticky_cookies);
    facts.extend(cookies.filter(|names| !names.is_empty()).map(|names| ("sticky cookies", names.join(", "))));
    for api in &endpoint.backends.apis {
        let base = api.base.as_ref().map_or("not read yet".to_owned(), |base| format!("at {base}"));
        facts.push(("API", format!("{} {base}, from {}", api.name, api.document)));
    }
    facts.extend(
        endpoint
            .auth
            .advertised()
            .next()
            .and_then(|provider| provider.authorization_server.clone())
            .map(|url| ("sign-in at", url)),
    );
    for accepted in &endpoint.auth.providers {
        let Provider { name, audience_claim, keys, .. } = &*accepted.provider;
        facts.push(match keys {
            Keys::ApiKeys(_) => ("API keys of", name.clone()),
            _ => ("tokens of", format!("{name}, whose {audience_claim} is {}", accepted.audiences.join(" or "))),
        });
    }
    // The older grant is left out, since scripts may read what `check` has always printed for it.
    let grant = endpoint.backends.credentials.token_exchange.as_ref().map(|exchange| &exchange.grant);
    let grant = grant.filter(|grant| !matches!(grant, Grant::TokenExchange { .. }));
    facts.extend(grant.map(|grant| ("user tokens from", grant.url().to_string())));
    let resource = server.resource(endpoint, None, &endpoint.path);
    let asked = resource.scopes_supported(View::UNKNOWN);
    let rules = &endpoint.auth.rules;
    let declarations_add = rules.heeds_declarations()
        && endpoint.auth.scopes_supported.is_none()
        && endpoint.auth.advertised().next().is_none_or(|provider| provider.custom_scopes);
    facts.push(match declarations_add {
        true if asked.is_empty() => ("clients ask for", "the scopes that the upstream declares".to_owned()),
        true => ("clients ask for", format!("{}, and those that the upstream declares", asked.join(" "))),
        false => ("clients ask for", or_none(&asked)),
    });
    let mut implied: Vec<_> =
        rules.implied_by.iter().map(|(scope, by)| format!("{scope} comes with {}", by.join(" or "))).collect();
    implied.sort();
    facts.extend(implied.into_iter().map(|line| ("implied scope", line)));
    let open = if rules.allow_anonymous { "the handshake, the lists and what anyone may use" } else { "nothing" };
    facts.push(("without a token", open.to_owned()));
    facts.extend(rules.hide_forbidden.then(|| ("lists show", "only what the caller may use".to_owned())));
    facts
}

fn upstream_facts(upstream: &Upstream) -> Vec<(&'static str, String)> {
    let name =
        if upstream.credentials.withheld_claims.is_some() { format!("{}: ", upstream.name) } else { String::new() };
    let Some(program) = upstream.program() else { return vec![("upstream", format!("{name}{upstream}"))] };
    let how_many = match program.recipe.sharing {
        Sharing::PerUser => format!("one for each caller, at most {}", program.max_processes),
        Sharing::Shared => "one for everybody".to_owned(),
    };
    let idle = humantime::format_duration(program.idle_timeout);
    vec![
        ("upstream", format!("{name}{upstream} {}", program.recipe.arguments.join(" "))),
        ("processes", format!("{how_many}, until idle for {idle}")),
    ]
}

fn or_none(names: &[String]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(" ") }
}
