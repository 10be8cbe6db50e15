//! `doorward check`: who may use what, and which rule says so.

use std::sync::Arc;

use serde_json::{Value, json};

use super::output::{self, BOLD, say};
use crate::auth::identity::{ApiKey, Keys, Provider};
use crate::auth::policy::{Access, ArgumentRule, Cause, Given, Policy, Requirement, Source, Sourced, WidgetUri};
use crate::backends::credentials::Grant;
use crate::backends::local::ToolKind;
use crate::backends::stdio::Sharing;
use crate::backends::{Forwarding, Upstream};
use crate::base::clock;
use crate::config::Loaded;
use crate::gateway::{Endpoint, ServerSettings};
use crate::protocol::mcp::uri;

/// What, who and the rule. A row without a what goes on with the one above.
type Row = [String; 3];

pub fn run(Loaded { config, warnings, .. }: &Loaded) {
    for provider in &config.providers {
        say(format_args!("{BOLD}provider {}{BOLD:#} ({})", provider.name, provider.kind.preset().name));
        facts(provider_facts(provider));
        say("");
    }
    for endpoint in &config.endpoints {
        say(format_args!("{BOLD}endpoint {}{BOLD:#}", endpoint.name));
        facts(endpoint_facts(&config.server, endpoint));
        say("");
        table(&rows(endpoint));
        say("");
    }
    warnings.iter().for_each(output::warning);
    say(match warnings.len() {
        0 => "The config is valid. `doorward doctor` tries it against the provider and the upstream.".to_owned(),
        count => format!("The config is valid, with {count} warning(s)."),
    });
}

fn facts(facts: Vec<(&str, String)>) {
    table(&facts.into_iter().map(|(name, value)| [name.to_owned(), value]).collect::<Vec<_>>());
}

fn table<const N: usize>(rows: &[[String; N]]) {
    let widths: [_; N] = std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    for row in rows {
        let line: String = row.iter().zip(widths).map(|(cell, width)| format!("  {cell:width$}")).collect();
        say(line.trim_end());
    }
}

fn provider_facts(provider: &Provider) -> Vec<(&'static str, String)> {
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
    facts.extend(provider.introspection.as_ref().map(|it| ("introspection", it.url().to_string())));
    facts.extend(provider.shape.header.as_ref().map(|header| ("also read from", header.to_string())));
    let subject_claims = &provider.shape.subject_claims;
    facts.extend((subject_claims != &["sub"]).then(|| ("callers by", subject_claims.join(", else "))));
    facts.extend(provider.amendments.as_ref().map(|it| ("metadata amended", json!(it).to_string())));
    facts.extend((!provider.claims.0.is_empty()).then(|| ("every token needs", provider.claims.to_string())));
    facts
}

fn endpoint_facts(server: &ServerSettings, endpoint: &Arc<Endpoint>) -> Vec<(&'static str, String)> {
    let mut facts = vec![("URL to paste", endpoint.auth.resource.clone())];
    for (name, tools) in &endpoint.toolsets {
        let tools: Vec<_> = tools.entries().into_keys().collect();
        facts.push(("toolset", format!("{}/{name} has only {}", endpoint.auth.resource, tools.join(", "))));
    }
    facts.extend(endpoint.backends.upstream.iter().flat_map(upstream_facts));
    let Forwarding { headers, query } = &endpoint.backends.forwarding;
    let forwarded: Vec<_> =
        headers.iter().map(ToString::to_string).chain(query.iter().map(|it| format!("?{it}"))).collect();
    facts.extend((!forwarded.is_empty()).then(|| ("clients may set", forwarded.join(", "))));
    let cookies = endpoint.backends.upstream.as_ref().and_then(Upstream::remote).map(|remote| &remote.sticky_cookies);
    facts.extend(cookies.filter(|it| !it.is_empty()).map(|it| ("sticky cookies", it.join(", "))));
    for api in &endpoint.backends.apis {
        let base = api.base.as_ref().map_or("not read yet".to_owned(), |base| format!("at {base}"));
        facts.push(("API", format!("{} {base}, from {}", api.name, api.document)));
    }
    facts.extend(
        endpoint.auth.advertised().next().and_then(|it| it.authorization_server.clone()).map(|it| ("sign-in at", it)),
    );
    for accepted in &endpoint.auth.providers {
        let Provider { name, audience_claim, keys, .. } = &*accepted.provider;
        facts.push(match keys {
            Keys::ApiKeys(_) => ("API keys of", name.clone()),
            _ => ("tokens of", format!("{name}, whose {audience_claim} is {}", accepted.audiences.join(" or "))),
        });
    }
    // The older grant is left out, since scripts may read what `check` has always printed for it.
    let grant = endpoint.backends.credentials.token_exchange.as_ref().map(|it| &it.grant);
    let grant = grant.filter(|grant| !matches!(grant, Grant::TokenExchange { .. }));
    facts.extend(grant.map(|grant| ("user tokens from", grant.url().to_string())));
    let resource = server.resource(endpoint, None, &endpoint.path);
    let asked = resource.scopes_supported(None);
    let rules = &endpoint.auth.rules;
    let declarations_add = rules.declared_schemes
        && rules.default.access != Some(Access::Deny)
        && endpoint.auth.scopes_supported.is_none()
        && endpoint.auth.advertised().next().is_none_or(|provider| provider.custom_scopes);
    facts.push(match declarations_add {
        true if asked.is_empty() => ("clients ask for", "the scopes that the upstream declares".to_owned()),
        true => ("clients ask for", format!("{}, and those that the upstream declares", asked.join(" "))),
        false => ("clients ask for", or_none(&asked)),
    });
    let mut implied: Vec<_> =
        rules.implied_by.iter().map(|(it, by)| format!("{it} comes with {}", by.join(" or "))).collect();
    implied.sort();
    facts.extend(implied.into_iter().map(|it| ("implied scope", it)));
    let open = if rules.allow_anonymous { "the handshake, the lists and what anyone may use" } else { "nothing" };
    facts.push(("without a token", open.to_owned()));
    facts.extend(rules.hide_forbidden.then(|| ("lists show", "only what the caller may use".to_owned())));
    facts
}

fn upstream_facts(upstream: &Upstream) -> Vec<(&'static str, String)> {
    let Some(program) = upstream.program() else { return vec![("upstream", upstream.to_string())] };
    let how_many = match program.recipe.sharing {
        Sharing::PerUser => format!("one for each caller, at most {}", program.max_processes),
        Sharing::Shared => "one for everybody".to_owned(),
    };
    let idle = humantime::format_duration(program.idle_timeout);
    vec![
        ("upstream", format!("{upstream} {}", program.recipe.arguments.join(" "))),
        ("processes", format!("{how_many}, until idle for {idle}")),
    ]
}

fn rows(endpoint: &Endpoint) -> Vec<Row> {
    let rules = &endpoint.auth.rules;
    let policy = Policy::new(rules, None, None);
    // Without the upstream's list, the policy itself says where a decision would rest on it.
    let is_declared = |name: &str| policy.tool(name).is_err_and(|denial| denial.cause == Cause::NoCatalog);
    let tool = |what: String, name: &str, requirement: Requirement<'_>| {
        let first = is_declared(name).then(|| ("what the upstream declares".to_owned(), "declared"));
        let is_open = !requirement.access.value.is_empty();
        let arguments = argument_rows(ArgumentRule::of(rules, name)).filter(|_| is_open);
        parts(what, first, requirement).into_iter().chain(arguments).collect::<Vec<_>>()
    };

    let mut rows = vec![["WHAT", "WHO", "RULE"].map(str::to_owned)];
    rows.extend(endpoint_wide(endpoint));
    for name in rules.tools.entries().into_keys() {
        let backend = endpoint.backends.tools.get(&name).and_then(|tool| tool.local.as_ref()).map(|it| &it.kind);
        let (served, route) = match backend {
            Some(ToolKind::Handler(handler)) if handler.api.is_some() => (format!(" ({})", handler.describe()), None),
            Some(ToolKind::Handler(handler)) => (" (handler)".to_owned(), Some(handler.describe())),
            Some(ToolKind::Whoami | ToolKind::Profile) => (" (built in)".to_owned(), None),
            None => (String::new(), None),
        };
        rows.extend(tool(format!("tool {name}{served}"), &name, Requirement::in_set(rules, &rules.tools, &name)));
        rows.extend(route.map(|route| [format!("  {route}"), String::new(), String::new()]));
    }
    // Only the pattern `*` matches the empty name.
    if endpoint.backends.upstream.is_some() && !rules.tools.matches("") {
        rows.extend(tool("other tools".to_owned(), "", Requirement::by_default(rules)));
    }
    if is_declared("") && rules.default.access.is_none() {
        rows.push(["tools it does not list", "nobody, unless a rule gives access", ""].map(str::to_owned));
    }
    for widget in &rules.widgets {
        rows.extend(widget_rows(policy, widget));
    }
    for (kind, set) in [("resource", &rules.resources), ("prompt", &rules.prompts)] {
        let is_widget = |name: &str| rules.widgets.iter().any(|widget| widget.uri == name);
        for name in set.entries().into_keys().filter(|name| !is_widget(name)) {
            rows.extend(parts(format!("{kind} {name}"), None, Requirement::in_set(rules, set, &name)));
        }
    }
    if endpoint.backends.upstream.is_some() {
        let who = match rules.declared_schemes {
            true => "whoever may call a tool that names one",
            false => "as anything else: each needs its own rule, since tools are not read",
        };
        rows.push(["other ui:// resources", who, ""].map(str::to_owned));
        rows.extend(parts("anything else".to_owned(), None, Requirement::by_default(rules)));
    }
    rows
}

/// What holds beside every rule.
fn endpoint_wide(endpoint: &Endpoint) -> Vec<Row> {
    let rules = &endpoint.auth.rules;
    let networks =
        endpoint.allowed_networks.as_ref().map(|all| all.iter().map(ToString::to_string).collect::<Vec<_>>());
    let all = [
        ("every request", networks.map(|all| format!("from {}", all.join(" or "))), "allowed_networks"),
        ("every request", endpoint.rate_limit.map(|rate| format!("at most {rate} each")), "rate_limit"),
        ("every token", (!rules.scopes.is_empty()).then(|| rules.scopes.join(" + ")), "scopes"),
        ("every token", (!rules.claims.0.is_empty()).then(|| rules.claims.to_string()), "claims"),
    ];
    all.into_iter().filter_map(|(what, who, key)| Some([what.to_owned(), who?, key.to_owned()])).collect()
}

fn widget_rows(policy: Policy<'_>, widget: &WidgetUri) -> Vec<Row> {
    let (what, rules) = (format!("widget {}", widget.name), policy.rules);
    let canonical = uri::canonical(&widget.uri);
    let mut requirement = Requirement::in_set(rules, &rules.canonical_resources, &canonical);
    match rules.widget_tools.get(&canonical).filter(|_| requirement.is_by_default()) {
        None => parts(what, None, requirement),
        Some(tools) => {
            let mut tools = tools.clone();
            tools.dedup();
            // The tools' own rules take the place of `default`'s access and claims.
            requirement.claims.take_if(|claims| claims.source == Source::Default);
            let first = [what, format!("whoever may call {}", tools.join(" or ")), String::new()];
            [first].into_iter().chain(conditions(requirement)).collect()
        }
    }
}

/// A row for each part. `first` is what is tried before the access that the config gives.
fn parts(what: String, first: Option<(String, &str)>, requirement: Requirement<'_>) -> Vec<Row> {
    let Sourced { value: schemes, source } = requirement.access;
    let rule = source.name();
    let access = if schemes.is_empty() { Access::Deny } else { Access::Schemes(schemes.to_vec()) };
    let mut rows = match first {
        Some((who, by)) => vec![[what, who, by.to_owned()], [String::new(), format!("else {access}"), rule.to_owned()]],
        None => vec![[what, access.to_string(), rule.to_owned()]],
    };
    // Claims bind only those who sign in.
    let claims = requirement.claims.filter(|_| schemes.iter().any(|scheme| scheme.scopes().is_some()));
    rows.extend(conditions(Requirement { claims, ..requirement }).filter(|_| access != Access::Deny));
    rows
}

fn conditions(requirement: Requirement<'_>) -> impl Iterator<Item = Row> {
    let claims =
        requirement.claims.filter(|it| !it.value.0.is_empty()).map(|it| (it.source, format!("and {}", it.value)));
    let rate = requirement.rate_limit.map(|it| (it.source, format!("at most {} each", it.value)));
    claims.into_iter().chain(rate).map(|(source, who)| [String::new(), who, source.name().to_owned()])
}

fn argument_rows(rule: ArgumentRule<'_>) -> impl Iterator<Item = Row> {
    let checked = |name: &str, given: &Given| match given {
        Given::Fixed(Value::Array(values)) => {
            format!("only with {name} = {}", values.iter().map(Value::to_string).collect::<Vec<_>>().join(" or "))
        }
        Given::Fixed(value) => format!("only with {name} = {value}"),
        Given::Claim(_) => format!("only with {name} in {given}"),
    };
    let set = |name: &str, given: &Given| format!("with {name} set to {given}");
    let mut rows = Vec::new();
    for (part, describe) in [(rule.checked, checked as fn(&str, &Given) -> String), (rule.set, set)] {
        let Some(Sourced { value: arguments, source }) = part else { continue };
        rows.extend(
            arguments.0.iter().map(|(name, given)| [String::new(), describe(name, given), source.name().to_owned()]),
        );
    }
    rows.into_iter()
}

fn or_none(names: &[String]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(" ") }
}
