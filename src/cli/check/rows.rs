//! The table of who may use what: each tool, pattern, widget, resource and prompt, with all that it needs.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::Value;

use super::table::Row;
use crate::auth::policy::{Access, Given, Origin, Policy, Requirement, Resolved, Rule, WidgetUri};
use crate::config::is_route_or_tag;
use crate::gateway::Endpoint;
use crate::protocol::mcp::uri;

pub fn of_endpoint(endpoint: &Endpoint, policy: Policy<'_>) -> Vec<Row> {
    let rules = policy.rules;
    let mut rows = vec![row("WHAT", "WHO", "RULE")];
    rows.extend(endpoint_wide(endpoint));
    let patterns = rules.tools.entries().into_keys().filter(|key| key.ends_with('*') && !is_route_or_tag(key));
    for name in tool_names(policy).into_iter().chain(patterns).collect::<BTreeSet<_>>() {
        match name.ends_with('*') {
            true => rows.extend(pattern_rows(policy, &format!("tool {name}"), &name)),
            false => rows.extend(tool_rows(endpoint, policy, &policy.tool(&name))),
        }
    }
    let has_unseen = !rules.servers.is_empty() && !rules.is_locked;
    // Only the pattern `*` matches the empty name.
    if has_unseen && !rules.tools.matches("") {
        rows.extend(pattern_rows(policy, "other tools", ""));
    }
    if rules.is_locked {
        rows.push(row("tools not in the lock", "nobody, unless an optional rule names one", ""));
    } else if has_unseen && (rules.is_strict || rests_on_declaration(policy, "") && rules.default.access.is_none()) {
        rows.push(row("tools it does not list", "nobody, unless a rule gives access", ""));
    }
    rows.extend(rules.widgets.iter().flat_map(|widget| widget_rows(policy, widget)));
    for (kind, set) in rules.named_sets().into_iter().filter(|(kind, _)| *kind != "tool") {
        let is_widget = |name: &str| rules.widgets.iter().any(|widget| widget.uri == name);
        for name in set.entries().into_keys().filter(|name| !is_widget(name)) {
            rows.extend(parts(&format!("{kind} {name}"), false, &Requirement::of(rules, set.matching(&name))));
        }
    }
    if !rules.servers.is_empty() {
        let who = match rules.is_locked || rules.servers.iter().any(|server| server.declared_schemes) {
            true => "whoever may call a tool that names one",
            false => "as anything else: each needs its own rule, since tools are not read",
        };
        rows.push(row("other ui:// resources", who, ""));
        rows.extend(parts("anything else", false, &Requirement::by_default(rules)));
    }
    rows
}

/// Those that are known, and those that a rule names exactly.
pub fn tool_names(policy: Policy<'_>) -> BTreeSet<String> {
    let named = policy.rules.tools.entries().into_keys().filter(|key| !key.ends_with('*') && !is_route_or_tag(key));
    policy.tool_names().into_iter().chain(named).collect()
}

pub fn row(what: impl Into<String>, who: impl Into<String>, rule: &str) -> Row {
    [what.into(), who.into(), rule.to_owned()]
}

fn tool_rows(endpoint: &Endpoint, policy: Policy<'_>, tool: &Resolved) -> Vec<Row> {
    let local = endpoint.backends.tools.get(&tool.name).and_then(|configured| configured.local.as_ref());
    let (served, route) = match local.map(|local| local.handler()) {
        Some(Some(handler)) if handler.api.is_some() => (format!(" ({})", handler.describe()), None),
        Some(Some(handler)) => (" (handler)".to_owned(), Some(handler.describe())),
        Some(None) => (" (built in)".to_owned(), None),
        None => (
            policy
                .backend_name(tool)
                .filter(|_| !policy.rules.is_relay())
                .map(|name| format!(" ({name})"))
                .unwrap_or_default(),
            None,
        ),
    };
    let what = format!("tool {}{served}", tool.name.escape_debug());
    if let Some(obstacle) = &tool.obstacle {
        return vec![row(what, format!("nobody: {obstacle}"), obstacle.rule.as_deref().unwrap_or_default())];
    }
    let mut rows = parts(&what, tool.tool.is_none() && rests_on_declaration(policy, &tool.name), &tool.requirement);
    rows.extend(argument_rows(&tool.requirement));
    rows.extend(route.map(|route| row(format!("  {route}"), "", "")));
    rows
}

/// What holds for a tool that only `pattern` matches.
fn pattern_rows(policy: Policy<'_>, what: &str, pattern: &str) -> Vec<Row> {
    let requirement = Requirement::of(policy.rules, policy.rules.tools.matching(pattern));
    let mut rows = parts(what, rests_on_declaration(policy, pattern), &requirement);
    rows.extend(argument_rows(&requirement));
    rows.extend((!pattern.is_empty()).then(|| row("  (a pattern)", "", "")));
    rows
}

fn rests_on_declaration(policy: Policy<'_>, name: &str) -> bool {
    policy.rules.heeds_declarations()
        && Requirement::of(policy.rules, policy.rules.tools.matching(name)).is_by_default()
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
    let mut rows: Vec<_> = all.into_iter().filter_map(|(what, who, key)| Some(row(what, who?, key))).collect();
    let of_servers = rules.servers.iter().filter_map(|server| Some((&server.name, server.rule.as_ref()?)));
    rows.extend(of_servers.map(|(name, rule)| row(format!("all of {name}"), demand(rule), &rule.name)));
    rows
}

fn widget_rows(policy: Policy<'_>, widget: &WidgetUri) -> Vec<Row> {
    let (what, rules, canonical) = (format!("widget {}", widget.name), policy.rules, uri::canonical(&widget.uri));
    let requirement = Requirement::of(rules, rules.canonical_resources.matching(&canonical));
    let Some(mut tools) = rules.widget_tools.get(&canonical).filter(|_| requirement.is_by_default()).cloned() else {
        return parts(&what, false, &requirement);
    };
    tools.dedup();
    // The tools' own rules take the place of `default`'s access and claims.
    let has_own_claims = requirement.claims().is_some_and(|(_, rule)| rule.origin != Origin::Default);
    [row(what, format!("whoever may call {}", tools.join(" or ")), "")]
        .into_iter()
        .chain(conditions(&requirement, has_own_claims))
        .collect()
}

/// A row for each part. `is_declared` says that what the upstream declares is tried first.
fn parts(what: &str, is_declared: bool, requirement: &Requirement) -> Vec<Row> {
    let rule = &requirement.access;
    let access = if rule.denies() { Access::Deny } else { Access::Schemes(rule.schemes().to_vec()) };
    let mut rows = match is_declared {
        true => {
            vec![row(what, "what the upstream declares", "declared"), row("", format!("else {access}"), &rule.name)]
        }
        false => vec![row(what, access.to_string(), &rule.name)],
    };
    if !rule.denies() {
        rows.extend(requirement.on_top.iter().map(|rule| row("", format!("and {}", demand(rule)), &rule.name)));
        // Claims bind only those who sign in.
        rows.extend(conditions(requirement, rule.schemes().iter().any(|scheme| scheme.scopes().is_some())));
    }
    rows
}

/// What a rule that holds on top of others asks for.
fn demand(rule: &Rule) -> String {
    let claims = rule
        .claims
        .iter()
        .filter(|claims| rule.origin == Origin::Backend && !claims.0.is_empty())
        .map(ToString::to_string);
    let has_scopes = rule.access.iter().flat_map(Access::scopes).next().is_some();
    let access =
        (has_scopes || claims.clone().next().is_none()).then(|| Access::Schemes(rule.schemes().to_vec()).to_string());
    access.into_iter().chain(claims).collect::<Vec<_>>().join(", ")
}

fn conditions(requirement: &Requirement, with_claims: bool) -> impl Iterator<Item = Row> {
    let claims = requirement.claims().filter(|(claims, _)| with_claims && !claims.0.is_empty());
    let claims = claims.map(|(claims, rule)| row("", format!("and {claims}"), &rule.name));
    claims
        .into_iter()
        .chain(requirement.rate_limit().map(|(rate, rule)| row("", format!("at most {rate} each"), &rule.name)))
}

pub fn argument_rows(requirement: &Requirement) -> Vec<Row> {
    let checked = |name: &str, given: &Given| match given {
        Given::Fixed(Value::Array(values)) => {
            format!("only with {name} = {}", values.iter().map(Value::to_string).collect::<Vec<_>>().join(" or "))
        }
        Given::Fixed(value) => format!("only with {name} = {value}"),
        Given::Claim(_) => format!("only with {name} in {given}"),
    };
    let set = |name: &str, given: &Given| format!("with {name} set to {given}");
    let mut rows = Vec::new();
    for (part, describe) in
        [(requirement.checked_arguments(), checked as fn(&str, &Given) -> String), (requirement.set_arguments(), set)]
    {
        let Some((arguments, rule)): Option<(_, &Arc<Rule>)> = part.filter(|_| !requirement.access.denies()) else {
            continue;
        };
        rows.extend(arguments.0.iter().map(|(name, given)| row("", describe(name, given), &rule.name)));
    }
    rows
}
