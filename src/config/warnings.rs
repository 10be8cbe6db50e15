//! What is valid in an endpoint, and probably not meant.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use super::Cursor;
use crate::auth::identity::Kind;
use crate::auth::policy::Access;
use crate::base::spelling::nearest;
use crate::gateway::Endpoint;

pub(super) fn check_all(endpoints: &[Arc<Endpoint>], root: &Cursor) {
    asserted_subjects(endpoints, root);
    for endpoint in endpoints {
        let key = &root.at("endpoints").at(&endpoint.name);
        providers(endpoint, key);
        shared_audiences(endpoint, key);
        idle_rules(endpoint, key);
        shared_subjects(endpoint, key);
        unsent_headers(endpoint, key);
        changing_headers(endpoint, key);
    }
}

fn unsent_headers(endpoint: &Endpoint, key: &Cursor) {
    let is_program = endpoint.backends.upstream.as_ref().is_some_and(|upstream| upstream.program().is_some());
    if !is_program || !endpoint.auth.rules.local_tools.is_empty() {
        return;
    }
    let credentials = &endpoint.backends.credentials;
    let keys =
        [("assertion", credentials.assertion.is_some()), ("forward_claims", !credentials.forward_claims.is_empty())];
    for (name, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
        let why = "goes into headers, and a program gets none";
        let fix = "it finds its caller in DOORWARD_SUBJECT";
        key.at(name).warn(why, fix);
    }
    let forwarding = &endpoint.backends.forwarding;
    let keys = [("forward_headers", !forwarding.headers.is_empty()), ("forward_query", !forwarding.query.is_empty())];
    for (name, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
        key.at(name).warn("does nothing, since a program gets no HTTP", "remove it");
    }
}

/// What is learnt of the upstream's tools holds for one set of forwarded values.
fn changing_headers(endpoint: &Endpoint, key: &Cursor) {
    const MARKS: [&str; 7] = ["request-id", "correlation-id", "trace", "baggage", "b3", "idempotency", "nonce"];
    let is_remote = endpoint.backends.upstream.as_ref().is_some_and(|upstream| upstream.remote().is_some());
    let changes = |name: &&http::HeaderName| MARKS.iter().any(|mark| name.as_str().contains(mark));
    let rules = &endpoint.auth.rules;
    let is_listed = is_remote && rules.declared_schemes && rules.default.access != Some(Access::Deny);
    if let Some(name) = endpoint.backends.forwarding.headers.iter().find(changes).filter(|_| is_listed) {
        let why = format!(
            "{name} seems to change with each request, and each new value has the upstream's tools \
                   listed again"
        );
        let fix = "remove it, or set upstream.declared_schemes = false and write the rules here";
        key.at("forward_headers").warn(why, fix);
    }
}

fn providers(endpoint: &Endpoint, key: &Cursor) {
    if !endpoint.auth.offers_sign_in() {
        let why = "advertises no authorization server, so ChatGPT and Claude cannot sign in";
        let fix = "only callers that bring their own token get in";
        key.warn(why, fix);
    }
    for provider in endpoint.auth.advertised().skip(1).filter(|provider| provider.amendments.is_some()) {
        key.at("providers")
            .warn("only the first provider's metadata is amended", format!("put {} first", provider.name));
    }
    let rules = &endpoint.auth.rules;
    let named: BTreeSet<_> =
        rules.all().flat_map(|rule| &rule.access).flat_map(|it| it.scopes()).chain(&rules.scopes).collect();
    for provider in endpoint.auth.providers.iter().map(|it| &it.provider).filter(|provider| !provider.carries_scopes) {
        let preset = provider.kind.preset();
        let own = |scope: &String| provider.is_own_scope(scope);
        let implied = |scope: &String| rules.implied_by.get(scope).is_some_and(|holders| holders.iter().any(own));
        let lacking: Vec<_> =
            named.iter().filter(|scope| !own(scope) && !implied(scope)).map(|it| it.as_str()).collect();
        if !lacking.is_empty() {
            let cause = if preset.has_scopes { "custom_scopes is false" } else { "they have no scopes" };
            let (name, lacking) = (&provider.name, lacking.join(", "));
            let fix = "use a `claims` rule, or point the provider's `scope_claims` at a claim that holds them";
            key.warn(format!("rules name {lacking}, which tokens of provider {name} cannot carry ({cause})"), fix);
        }
    }
}

/// Audiences that a provider puts in its tokens whoever they are for.
fn shared_audiences(endpoint: &Endpoint, key: &Cursor) {
    let is_shared = |audience: &&String| {
        // Supabase's, Keycloak's and Okta's, and Auth0's beside any API's.
        ["authenticated", "account", "api://default"].contains(&audience.as_str()) || audience.ends_with("/userinfo")
    };
    for accepted in &endpoint.auth.providers {
        if let Some(audience) = accepted.audiences.iter().find(is_shared) {
            let why = format!(
                "provider {} puts {audience:?} in its tokens for other apps too, so this turns the audience check off",
                accepted.provider.name
            );
            key.at("audiences").warn(why, "have it name the endpoint's URL");
        }
    }
}

/// An id is unique only at its issuer.
fn shared_subjects(endpoint: &Endpoint, key: &Cursor) {
    let providers = endpoint.auth.providers.iter().map(|it| &it.provider).filter(|it| it.kind != Kind::ApiKeys);
    let issuers: BTreeSet<_> = providers.map(|provider| &provider.issuer).collect();
    let by_subject = endpoint.auth.rules.all().find(|rule| rule.arguments.claims().any(|claim| claim == "sub"));
    if let Some(rule) = by_subject.filter(|_| issuers.len() > 1) {
        let why = format!(
            "{} takes an argument from `sub`, so users of two providers who have the same id reach the same data",
            rule.name
        );
        if !rule.arguments.claims().any(|claim| claim == "iss") {
            key.at("providers").warn(why, "give each provider its own endpoint, or set a second argument from `iss`");
        }
    }
}

/// Rules that protect nothing, and so leave their objects under a weaker one.
fn idle_rules(endpoint: &Endpoint, key: &Cursor) {
    let rules = &endpoint.auth.rules;
    let local = rules.local_tools.iter().flat_map(|name| rules.tools.matching(name));
    let knows_all_tools = endpoint.backends.upstream.is_none() && endpoint.backends.knows_its_apis();
    let local: HashSet<_> = local.map(|rule| &rule.name).collect();
    for (table, set) in [("tools", &rules.tools), ("resources", &rules.resources), ("prompts", &rules.prompts)] {
        for (name, rule) in set.entries().into_iter().filter(|(_, rule)| rule.name.starts_with(table)) {
            let is_regex = name.contains([',', '|', '^', '$']) || name.ends_with("_.*") || name == ".*";
            let is_empty = rule.access.is_none()
                && rule.claims.is_none()
                && rule.rate_limit.is_none()
                && !rule.arguments.is_written();
            // What it says of an API's tool counts only once the document has been read.
            let may_have_more = endpoint.backends.tools.contains_key(&name) || !endpoint.backends.knows_its_apis();
            let matches_nothing = table == "tools" && knows_all_tools && !local.contains(&rule.name);
            let key = key.at(table).at(&name);
            if name == "default" {
                let fix = "for the default rule, move it up, to just under [endpoints.NAME]";
                key.warn("is a rule for the one name \"default\"", fix);
            } else if is_regex && table != "resources" {
                let fix = "write a rule for each name or \"prefix*\"";
                key.warn("is read as one name, not as a list or a regular expression", fix);
            } else if is_empty && !(table == "tools" && may_have_more) {
                key.warn("sets nothing", "write scopes = [] for any valid token");
            } else if matches_nothing && !endpoint.backends.apis.is_empty() {
                let near = nearest(&name, rules.local_tools.iter().map(String::as_str));
                let fix =
                    near.map_or("`doorward check` lists them".to_owned(), |near| format!("did you mean `{near}`?"));
                key.warn("matches none of the chosen operations' tools", fix);
            } else if matches_nothing {
                let fix = "set upstream.url, or give it a handler";
                key.warn("matches no tool, since the endpoint has no upstream", fix);
            }
        }
    }
}

/// Every assertion has Doorward as its `iss`, so `sub` alone must tell apart all who reach one audience.
fn asserted_subjects(endpoints: &[Arc<Endpoint>], root: &Cursor) {
    let asserting = || endpoints.iter().filter_map(|it| Some((it, it.backends.credentials.assertion.as_ref()?)));
    for (endpoint, assertion) in asserting().filter(|(_, assertion)| assertion.qualify_subject.is_none()) {
        let alike = asserting().filter(|(_, other)| other.audience == assertion.audience);
        let providers: Vec<_> =
            alike.flat_map(|(endpoint, _)| &endpoint.auth.providers).map(|it| &it.provider).collect();
        if providers.iter().all(|provider| provider.issuer == providers[0].issuer) {
            continue;
        }
        let names: BTreeSet<_> = providers.iter().map(|provider| provider.name.as_str()).collect();
        let names = Vec::from_iter(names).join(" and ");
        let why = format!("users of {names} who have the same id get the same `sub` here");
        let fix = "set qualify_subject = true to put the provider's name before it, or false if one id is one person";
        root.at("endpoints").at(&endpoint.name).at("assertion").warn(why, fix);
    }
}
