//! What is valid in an endpoint, and probably not meant.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Cursor;
use super::own_tools;
use crate::auth::identity::Kind;
use crate::auth::policy::{Origin, Policy, Requirement, Rule, View};
use crate::backends::Upstream;
use crate::gateway::Endpoint;

pub(super) fn check_all(endpoints: &[Arc<Endpoint>], root: &Cursor) {
    asserted_subjects(endpoints, root);
    for endpoint in endpoints {
        let key = &root.at("endpoints").at(&endpoint.name);
        providers(endpoint, key);
        shared_audiences(endpoint, key);
        odd_rules(endpoint, key);
        idle_rules(endpoint, key);
        outranked_rules(endpoint, key);
        several_servers(endpoint, key);
        shared_subjects(endpoint, key);
        let (backends, rules) = (&endpoint.backends, &endpoint.auth.rules);
        // The endpoint's keys go to `upstream`, and to its APIs and handlers.
        let shares_keys = |upstream: &Upstream| Arc::ptr_eq(&upstream.credentials, &backends.credentials);
        let has_handlers = !backends.apis.is_empty()
            || backends.tools.values().flat_map(|tool| &tool.local).any(|tool| tool.handler().is_some());
        for (upstream, server) in backends.upstreams.iter().zip(&rules.servers) {
            let key = if shares_keys(upstream) { key.clone() } else { key.at("upstreams").at(&upstream.name) };
            if upstream.program().is_some() && (!shares_keys(upstream) || rules.own_tools.is_empty()) {
                unsent_headers(upstream, &key);
            }
            if upstream.remote().is_some() && server.declared_schemes && !rules.is_allow_list() {
                changing_headers(upstream, &key);
            }
        }
        if !backends.upstreams.is_empty() && !backends.upstreams.iter().any(shares_keys) && !has_handlers {
            let keys = ["assertion", "token_exchange", "forward_claims", "forward_headers", "forward_query"]
                .map(|name| key.at(name));
            for key in keys.into_iter().filter(Cursor::is_written) {
                key.warn(
                    "goes only to APIs and handlers, and there are none",
                    "write it in each entry of upstreams that needs it",
                );
            }
        }
    }
}

fn unsent_headers(upstream: &Upstream, key: &Cursor) {
    let credentials = &upstream.credentials;
    let keys =
        [("assertion", credentials.assertion.is_some()), ("forward_claims", !credentials.forward_claims.is_empty())];
    for (name, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
        let why = "goes into headers, and a program gets none";
        let fix = "it finds its caller in DOORWARD_SUBJECT";
        key.at(name).warn(why, fix);
    }
    let forwarding = &upstream.forwarding;
    let keys = [("forward_headers", !forwarding.headers.is_empty()), ("forward_query", !forwarding.query.is_empty())];
    for (name, _) in keys.into_iter().filter(|(_, is_set)| *is_set) {
        key.at(name).warn("does nothing, since a program gets no HTTP", "remove it");
    }
}

/// What is learnt of the upstream's tools holds for one set of forwarded values.
fn changing_headers(upstream: &Upstream, key: &Cursor) {
    const MARKS: [&str; 7] = ["request-id", "correlation-id", "trace", "baggage", "b3", "idempotency", "nonce"];

    let changes = |name: &&http::HeaderName| MARKS.iter().any(|mark| name.as_str().contains(mark));
    if let Some(name) = upstream.forwarding.headers.iter().find(changes) {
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
        rules.all().flat_map(|rule| &rule.access).flat_map(|access| access.scopes()).chain(&rules.scopes).collect();
    for provider in
        endpoint.auth.providers.iter().map(|accepted| &accepted.provider).filter(|provider| !provider.carries_scopes)
    {
        let preset = provider.kind.preset();
        let own = |scope: &String| provider.is_own_scope(scope);
        let implied = |scope: &String| rules.implied_by.get(scope).is_some_and(|holders| holders.iter().any(own));
        let lacking: Vec<_> =
            named.iter().filter(|scope| !own(scope) && !implied(scope)).map(|scope| scope.as_str()).collect();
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
    let providers = endpoint
        .auth
        .providers
        .iter()
        .map(|accepted| &accepted.provider)
        .filter(|provider| provider.kind != Kind::ApiKeys);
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

/// Rules that do not say what their writer must have meant.
fn odd_rules(endpoint: &Endpoint, key: &Cursor) {
    let rules = &endpoint.auth.rules;
    for (table, set) in [
        ("tools", &rules.tools),
        ("resources", &rules.resources),
        ("prompts", &rules.prompts),
        ("events", &rules.events),
    ] {
        for (name, rule) in set.entries().into_iter().filter(|(_, rule)| rule.name.starts_with(table)) {
            let is_regex = name.contains([',', '|', '^', '$']) || name.ends_with("_.*") || name == ".*";
            let is_empty = rule.access.is_none() && rule.claims.is_none() && !rule.has_side_parts();
            // What it says of an API's tool counts only once the document has been read.
            let may_have_more = endpoint.backends.tools.contains_key(&name) || !endpoint.backends.knows_its_apis();
            let key = key.at(table).at(&name);
            if name == "default" {
                let fix = "for the default rule, move it up, to just under [endpoints.NAME]";
                key.warn("is a rule for the one name \"default\"", fix);
            } else if is_regex && table != "resources" && !own_tools::is_route_or_tag(&name) {
                let fix = "write a rule for each name or \"prefix*\"";
                key.warn("is read as one name, not as a list or a regular expression", fix);
            } else if is_empty && !(table == "tools" && may_have_more) {
                key.warn("sets nothing", "write scopes = [] for any valid token");
            }
        }
    }
}

/// Rules that protect nothing, and so leave their tools under a weaker one. Where all tools are known, `strict` refuses them.
fn idle_rules(endpoint: &Endpoint, key: &Cursor) {
    let (rules, backends) = (&endpoint.auth.rules, &endpoint.backends);
    let knows_all = rules.is_locked || rules.servers.is_empty() && backends.knows_its_apis();
    let is_tolerated = !rules.is_strict || !knows_all || key.source().is_relocking;
    if key.at("lock").has_error() {
        return;
    }
    for idle in Policy::new(rules, None, View::UNKNOWN).idle_rules(&endpoint.toolsets) {
        let written = idle.key.last().map_or("", String::as_str);
        // Only an API's or a handler's tool has a route or a tag.
        let is_by_place = idle.key[0] == "tools" && own_tools::is_route_or_tag(written);
        let (key, near) = (idle.key.iter().fold(key.clone(), |key, part| key.at(part)), idle.suggestion.as_ref());
        let fix = near.map_or("`doorward check` lists the tools".to_owned(), |near| {
            format!("did you mean `{}`?", near.escape_debug())
        });
        let closed = rules.own_tools.iter().find(|(_, own)| own.missed_by.as_deref() == Some(written));
        let (what, fix) = match (&idle.argument, closed) {
            _ if !(knows_all || is_by_place && backends.knows_its_apis()) => continue,
            (Some(_), _) if !rules.is_strict => continue,
            (Some(argument), _) => (
                format!("names the argument `{argument}`, which its tool lacks"),
                near.map_or("correct it".to_owned(), |_| fix),
            ),
            (None, Some((name, _))) => (
                format!("matches none of the chosen operations' tools, so `{name}` is closed"),
                format!("did you mean `{name}`?"),
            ),
            (None, _) if rules.is_locked => (
                "matches no tool in the lock".to_owned(),
                format!("set optional = true if only some users have it; else {fix}"),
            ),
            (None, _) if !backends.apis.is_empty() => ("matches none of the chosen operations' tools".to_owned(), fix),
            (None, _) if is_by_place => {
                ("matches no tool".to_owned(), "routes and tags are for the tools of APIs and handlers".to_owned())
            }
            (None, _) if idle.key[0] == "tools" => (
                "matches no tool, since the endpoint has no upstream".to_owned(),
                "set upstream.url, or give it a handler".to_owned(),
            ),
            (None, _) => ("matches no tool".to_owned(), fix),
        };
        key.error_unless(is_tolerated, what, fix);
    }
}

/// Rules by tag or route that another pattern overrides where their writer would hardly expect it: on every tool, or
/// a tag's by the start of a name.
fn outranked_rules(endpoint: &Endpoint, key: &Cursor) {
    let rules = &endpoint.auth.rules;
    let mut winners = BTreeMap::<&str, BTreeMap<&str, Option<Arc<Rule>>>>::new();
    for (name, own) in &rules.own_tools {
        let requirement = Requirement::of(rules, rules.of_tool(name, Some(own)));
        for rule in &own.wide_rules {
            let of_access = rule.access.as_ref().map(|_| &requirement.access);
            let of_claims = rule.claims.as_ref().and(requirement.claims()).map(|(_, rule)| rule);
            let outranks = |other: &&Arc<Rule>| {
                !Arc::ptr_eq(other, rule) && matches!(other.origin, Origin::Prefix | Origin::Wide) && !other.denies()
            };
            winners
                .entry(&rule.name)
                .or_default()
                .insert(name, of_access.into_iter().chain(of_claims).find(outranks).cloned());
        }
    }
    for (rule, tools) in winners {
        let (written, is_idle) = (rule.trim_start_matches("tools."), tools.values().all(Option::is_some));
        let mut lost = tools.iter().filter_map(|(tool, winner)| Some((tool, winner.as_ref()?)));
        let surprises = |winner: &Rule| is_idle || written.starts_with("tag:") && winner.origin == Origin::Prefix;
        if let Some((tool, winner)) = lost.find(|(_, winner)| surprises(winner)) {
            let what = format!("does not decide for {tool}, since {} comes before it", winner.name);
            let fix = "write that one under `default`, narrow it, or give the tool a rule by name";
            key.at("tools").at(written).warn(what, fix);
        }
    }
}

/// What keeps several servers' names apart, and what a change of names breaks.
fn several_servers(endpoint: &Endpoint, key: &Cursor) {
    let rules = &endpoint.auth.rules;
    let policy = Policy::new(rules, None, View::UNKNOWN);
    for (server_key, problem) in policy.naming_problems() {
        server_key.iter().fold(key.clone(), |key, part| key.at(part)).warn(problem.what, problem.fix);
    }
    let unclaimed: Vec<_> =
        rules.servers.iter().filter(|server| !server.naming.reserves_names()).map(|server| &*server.name).collect();
    if unclaimed.len() > 1 && !rules.is_locked && !key.source().is_relocking {
        let why = format!(
            "nothing keeps the names of {} apart, so one that lists another's tool closes it, or gets its calls while the other's list is unknown",
            unclaimed.join(" and ")
        );
        key.at("upstreams").warn(why, "set `lock` and run `doorward lock`, or give each a prefix or an include");
    }
    for (own, server) in rules.own_tools.keys().flat_map(|own| rules.servers.iter().map(move |server| (own, server))) {
        if server.naming.is_renamed_to(own) {
            server
                .key
                .iter()
                .fold(key.clone(), |key, part| key.at(part))
                .at("rename")
                .error(format!("the name {own} is taken by one of Doorward's own tools; choose another"));
        }
    }
}

/// Every assertion has Doorward as its `iss`, so `sub` alone must tell apart all who reach one audience.
fn asserted_subjects(endpoints: &[Arc<Endpoint>], root: &Cursor) {
    let asserting =
        || endpoints.iter().filter_map(|endpoint| Some((endpoint, endpoint.backends.credentials.assertion.as_ref()?)));
    for (endpoint, assertion) in asserting().filter(|(_, assertion)| assertion.qualify_subject.is_none()) {
        let alike = asserting().filter(|(_, other)| other.audience == assertion.audience);
        let providers: Vec<_> =
            alike.flat_map(|(endpoint, _)| &endpoint.auth.providers).map(|accepted| &accepted.provider).collect();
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
