//! Ties the rules to Doorward's own tools: by route and by tag, and to a tool's API.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use super::Cursor;
use super::apis::Apis;
use super::lock::LockedTool;
use crate::auth::policy::{ListedTool, Origin, OwnTool, Patterns, Requirement, Rule, Rules};
use crate::backends::local::LocalTool;
use crate::backends::rest::hosts::spelled_out;
use crate::protocol::mcp::Inputs;

const METHODS: [&str; 9] = ["GET", "PUT", "POST", "DELETE", "OPTIONS", "HEAD", "PATCH", "TRACE", "QUERY"];

type HasPart = fn(&Rule) -> bool;
const PARTS: [(&str, HasPart); 7] = [
    ("who may call", |rule| rule.access.is_some()),
    ("claims", |rule| rule.claims.is_some()),
    ("rate_limit", |rule| rule.rate_limit.is_some()),
    ("arguments", |rule| rule.arguments.checked.is_some()),
    ("set_arguments", |rule| rule.arguments.set.is_some()),
    ("message", |rule| rule.message.is_some()),
    ("audit_arguments", |rule| rule.audit_arguments.is_some()),
];

pub(super) struct Binder {
    /// By `plain_route`.
    routes: Patterns<Arc<Rule>>,
    tags: Patterns<Arc<Rule>>,
    /// The exact rules that name none of Doorward's own tools.
    unmatched: HashSet<String>,
    backend_rules: BTreeMap<String, Arc<Rule>>,
    /// A document at a URL may change under a running gateway, and must not hold up a reload then.
    tolerates_conflicts: bool,
    key: Cursor,
}

/// A key under `tools` that names no tool by its name.
enum Selector<'k> {
    Route(String),
    Tag(&'k str),
}

impl Binder {
    /// `key` is that of `tools`, and `names` are those of all the own tools.
    pub fn new<'n>(rules: &Rules, names: impl Iterator<Item = &'n String>, apis: &Apis, key: &Cursor) -> Self {
        let (mut routes, mut tags, mut unmatched) = (Patterns::default(), Patterns::default(), HashSet::new());
        let names: HashSet<_> = names.collect();
        for (written, rule) in rules.tools.entries() {
            let twin = match Selector::of(&written) {
                Some(Selector::Route(route)) => routes.insert(&route, rule.clone()),
                Some(Selector::Tag(tag)) => tags.insert(tag, rule.clone()),
                None => {
                    unmatched.extend(
                        (rule.origin == Origin::Exact && !rule.is_optional && !names.contains(&written))
                            .then(|| written.clone()),
                    );
                    None
                }
            };
            twin.inspect(|twin| {
                key.at(&written).error(format!("{} is another spelling of this; keep one of the rules", twin.name))
            });
        }
        let tolerates_conflicts = apis.are_fetched && !key.source().documents.in_use.is_empty();
        Self { routes, tags, unmatched, backend_rules: apis.rules.clone(), tolerates_conflicts, key: key.clone() }
    }

    /// Adds a tool to `rules`, and returns what they write for it. Any one set of `scopes` is what its document declares.
    pub fn add(&self, name: &str, local: &LocalTool, scopes: Vec<Vec<String>>, rules: &mut Rules) -> Requirement {
        let (schema, handler) = (&local.listing["inputSchema"], local.handler());
        let api = handler.and_then(|handler| handler.api.as_ref());
        let mut inputs = Inputs::of(&schema.to_string());
        inputs.aliases = handler.map(|handler| handler.route.aliases.clone()).unwrap_or_default();
        let mut own = OwnTool {
            backend: api.map_or(handler.map_or("builtin", |_| "handler"), String::as_str).to_owned(),
            backend_rule: api.and_then(|api| self.backend_rules.get(api)).cloned(),
            tool: Arc::new(ListedTool::own(inputs, scopes)),
            takes_any_argument: api.is_none() && schema["additionalProperties"] != false,
            ..OwnTool::default()
        };
        if let Some(handler) = handler {
            self.bind(name, &mut own, (&handler.describe(), &handler.tags), rules);
            let other_names = handler.operation_id.iter().chain([&handler.unprefixed_name]);
            own.missed_by = other_names.into_iter().find(|other| self.unmatched.contains(*other)).cloned();
            let mut earlier_names =
                handler.renamed_from.iter().flat_map(|prefixed| [prefixed, &handler.unprefixed_name]);
            if let Some(rule) =
                earlier_names.find_map(|earlier| rules.tools.escaped_rule(earlier, name, rules.allow_anonymous))
            {
                let why = format!("`rename` takes it out from under {}", rule.name);
                self.key.at(name).warn(
                    format!("the tool {name} is closed, since {why}"),
                    "give it a rule under that name, with its scopes and any rules on its arguments",
                );
                own.closed = Some(why);
            }
        }
        let requirement = Requirement::of(rules, rules.of_tool(name, Some(&own)));
        if let Some((argument, other)) = ambiguous_argument(&requirement, &own.tool.inputs) {
            let why = format!("its ruled argument `{argument}` could also mean `{}`", other.escape_debug());
            self.key.at(name).warn(format!("the tool {name} is closed, since {why}"), "name both in the rule");
            own.closed = Some(why);
        }
        rules.add_own_tool(name, own);
        requirement
    }

    /// An API's tool as the lock has it, where the document is missing or has it no longer. No call finds it.
    pub fn of_locked(&self, name: &str, locked: &LockedTool, tool: Arc<ListedTool>, rules: &Rules) -> OwnTool {
        let backend_rule = self.backend_rules.get(&locked.backend).cloned();
        let mut own = OwnTool { backend: locked.backend.clone(), backend_rule, tool, ..OwnTool::default() };
        self.bind(name, &mut own, (locked.route.as_deref().unwrap_or_default(), &locked.tags), rules);
        own
    }

    fn bind(&self, name: &str, own: &mut OwnTool, (route, tags): (&str, &[String]), rules: &Rules) {
        let route = plain_route(route);
        own.route_rule = self.routes.exact(&route).cloned();
        for rule in tags.iter().flat_map(|tag| self.tags.matching(tag)) {
            if !own.wide_rules.iter().any(|known| Arc::ptr_eq(known, rule)) {
                own.wide_rules.push(rule.clone());
            }
        }
        own.closed = self.conflict(name, own, rules);
        own.wide_rules.extend(self.routes.prefixes_of(&route).cloned());
    }

    /// Tags have no order, so two of them must not set one part. `own` has only its tags' wide rules so far.
    fn conflict(&self, name: &str, own: &OwnTool, rules: &Rules) -> Option<String> {
        let conflict = |(part, has): &(&str, HasPart)| {
            let mut setting = rules.of_tool(name, Some(own)).filter(|rule| has(rule));
            let [first, second] = [setting.next()?, setting.next()?];
            (first.origin == Origin::Wide).then(|| {
                (second.clone(), format!("{} and {} both set {part} for the tool {name}", first.name, second.name))
            })
        };
        let (rule, why) = PARTS.iter().find_map(conflict)?;
        let key = self.key.at(rule.name.strip_prefix("tools.").unwrap_or_default());
        key.error_unless(self.tolerates_conflicts, &why, "settle it with a rule for that tool's name or route");
        Some(why)
    }
}

/// A ruled name that would be the safe name of an argument without a rule, had another argument not taken it.
fn ambiguous_argument(requirement: &Requirement, inputs: &Inputs) -> Option<(String, String)> {
    let ruled: Vec<_> = requirement.ruled_arguments().map(|(name, _)| name).collect();
    let is_ruled = |safe: &str| ruled.iter().any(|name| inputs.alias_of(name).is_some_and(|(other, ..)| other == safe));
    let mut unruled = inputs.aliases.iter().filter(|(safe, _)| !is_ruled(safe));
    unruled.find_map(|(_, own)| Some((spelled_out(own), own.clone())).filter(|(plain, _)| ruled.contains(&plain)))
}

impl<'k> Selector<'k> {
    fn of(key: &'k str) -> Option<Self> {
        if let Some(tag) = key.strip_prefix("tag:") {
            return Some(Self::Tag(tag.trim_start()));
        }
        let (method, path) =
            key.split_once(' ').map(|(method, path)| (method.to_ascii_uppercase(), path.trim_start()))?;
        (METHODS.contains(&method.as_str()) && path.starts_with(['/', '*']))
            .then(|| Self::Route(plain_route(&format!("{method} {path}"))))
    }
}

/// How a rule by route or tag ranks. `None` for a name or a `prefix*`.
pub(super) fn origin_of(key: &str) -> Option<Origin> {
    Some(if matches!(Selector::of(key)?, Selector::Route(route) if !route.ends_with('*')) {
        Origin::Exact
    } else {
        Origin::Wide
    })
}

pub fn is_route_or_tag(key: &str) -> bool {
    Selector::of(key).is_some()
}

/// A route without the names of its placeholders, which do not count.
pub(super) fn plain_route(route: &str) -> String {
    let mut parts = route.split('{');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |plain, part| plain + "{" + part.find('}').map_or(part, |end| &part[end..]))
}
