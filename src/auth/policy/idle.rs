//! What the config says of tools that do not exist, and so protects nothing. `check`, `doctor` and the log tell of it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::{BackendId, Cause, Listing, Origin, Patterns, Policy, Rule};
use crate::base::problem::Problem;
use crate::base::spelling::nearest;
use crate::protocol::mcp::Target;
use crate::protocol::mcp::uri::ResourceUri;

/// A search reads every name, so it is made only for the first few.
const MAX_SUGGESTIONS: usize = 30;
/// MCP's limit. A comparison costs as much as the name is long, and the upstream chooses that.
const MAX_NAME: usize = 128;
const MAX_HOST_NAME: usize = 64;

/// A rule, or an entry of a toolset, of `rename` or of `include`.
#[derive(Clone, PartialEq)]
pub struct IdleRule {
    /// Its key, below the endpoint's.
    pub key: Vec<String>,
    /// The argument that it rules and that no tool of it has. `None` if it matches no tool.
    pub argument: Option<String>,
    /// The nearest name that exists.
    pub suggestion: Option<String>,
}

impl Policy<'_> {
    /// The public name of every tool that the config, the lock or a list in the view has.
    pub fn tool_names(&self) -> BTreeSet<String> {
        let mut names: BTreeSet<_> = self.rules.own_tools.keys().cloned().collect();
        for (index, server) in self.rules.servers.iter().enumerate() {
            let own_names = self.listings(index).flat_map(Listing::tools).map(|(own, _)| own);
            names.extend(own_names.filter_map(|own| server.naming.public_tool(own)).map(String::from));
        }
        names
    }

    /// The view must hold every server's tools, or else the lock.
    pub fn idle_rules(&self, toolsets: &BTreeMap<String, Arc<Patterns>>) -> Vec<IdleRule> {
        let names = self.tool_names();
        let mut idle = Idle::default();
        let mut matched = BTreeSet::new();
        // For each rule and argument, the tools under it that lack the argument, or `None` if one may have it.
        let mut lacking = HashMap::new();
        for tool in names.iter().map(|name| self.tool(name)) {
            matched.extend(tool.requirement.rules().iter().map(Arc::as_ptr));
            let own = self.rules.own_tools.get(&tool.name);
            let takes_any = own.is_some_and(|own| own.takes_any_argument);
            let definition = own.and_then(|own| own.locked.as_ref()).or(tool.tool.as_ref());
            for (argument, rule) in tool.requirement.ruled_arguments().chain(tool.requirement.audited_arguments()) {
                let lacks = definition.cloned().filter(|tool| !takes_any && tool.inputs.lacks(argument));
                let first = lacking.entry((Arc::as_ptr(rule), argument.clone())).or_insert(lacks.clone());
                first.take_if(|_| lacks.is_none());
            }
        }

        for rule in
            self.rules.tools.entries().into_values().chain([&self.rules.default]).filter(|rule| !rule.is_optional)
        {
            if rule.origin != Origin::Default && !matched.contains(&Arc::as_ptr(rule)) {
                idle.add(key_of(rule), None, &names);
            }
            for argument in rule.arguments.names().chain(rule.audit_arguments.iter().flatten()).collect::<BTreeSet<_>>()
            {
                if let Some(Some(tool)) = lacking.get(&(Arc::as_ptr(rule), argument.clone())) {
                    idle.add(key_of(rule), Some(argument), &tool.inputs.names().map(str::to_owned).collect());
                }
            }
        }
        for (name, toolset) in toolsets {
            for pattern in toolset.entries().into_keys().filter(|pattern| !matches_any(pattern, &names)) {
                idle.add(vec!["toolsets".to_owned(), name.clone(), pattern], None, &names);
            }
        }
        for (index, server) in self.rules.servers.iter().enumerate() {
            let own_names = self.listings(index).flat_map(Listing::tools).map(|(own, _)| own.to_owned()).collect();
            for (key, pattern) in
                server.naming.written_names().into_iter().filter(|(_, pattern)| !matches_any(pattern, &own_names))
            {
                idle.add([&server.key[..], &[key.to_owned(), pattern]].concat(), None, &own_names);
            }
        }
        idle.0
    }

    /// Where the config's names do not fit what is listed, each with the key that it is about.
    pub fn naming_problems(&self) -> Vec<(Vec<String>, Problem)> {
        let mut problems: Vec<_> =
            self.clashes().into_iter().map(|clash| (vec!["upstreams".to_owned()], Problem::new(clash, ""))).collect();
        for (index, server) in self.rules.servers.iter().enumerate() {
            let own_names: BTreeSet<_> = self.listings(index).flat_map(Listing::tools).map(|(own, _)| own).collect();
            let names = || own_names.iter().map(|own| (*own, server.naming.public_tool(own)));
            let changed = || names().filter_map(|(own, public)| public.filter(|public| public != own));
            let mut add = |what: String, fix| problems.push((server.key.clone(), Problem::new(what, fix)));
            if changed().next().is_some() && self.listings(index).any(|listing| !listing.widget_tools.is_empty()) {
                add(
                    "has widgets, which call their tools by names that a prefix or a rename has changed".to_owned(),
                    "keep its names, and use include or a lock",
                );
            }
            if let Some(long) = changed().find(|public| public.len() > MAX_HOST_NAME) {
                add(
                    format!("the name {} passes {MAX_HOST_NAME} characters, which hosts refuse", long.escape_debug()),
                    "shorten the prefix, or rename it",
                );
            }
            let displaced = |(own, public): &(&str, Option<_>)| {
                public.is_none() && server.naming.is_renamed_to(&server.naming.public_prompt(own))
            };
            if let Some((own, _)) = names().find(displaced) {
                add(
                    format!(
                        "a rename has taken the name of its tool {}, which is then not offered",
                        own.escape_debug()
                    ),
                    "choose another name, or rename that one too",
                );
            }
        }
        problems
    }

    /// Says of each name and URI that two servers offer which they are, and what becomes of it.
    fn clashes(&self) -> Vec<String> {
        if self.rules.servers.len() < 2 {
            return Vec::new();
        }
        let mut offers = BTreeMap::<_, BTreeSet<_>>::new();
        for (index, server) in self.rules.servers.iter().enumerate() {
            for listing in self.listings(index) {
                let tools =
                    listing.tools().filter_map(|(own, _)| Some(("tool", server.naming.public_tool(own)?.into_owned())));
                let prompts = listing.prompts().map(|own| ("prompt", server.naming.public_prompt(own)));
                for key in tools.chain(prompts).chain(listing.uris().map(|uri| ("resource", uri.to_owned()))) {
                    offers.entry(key).or_default().insert(index);
                }
            }
        }
        let describe = |((kind, name), servers): ((&str, String), BTreeSet<usize>)| {
            let target = match kind {
                "tool" => Target::Tool(name.clone()),
                "prompt" => Target::Prompt(name.clone()),
                _ => Target::Resource(ResourceUri::parse(&name).ok()?),
            };
            let (resolved, name) = (self.target(&target), name.escape_debug());
            match (resolved.obstacle.map(|denial| denial.cause), resolved.backend) {
                (Some(clash @ Cause::Clash(_)), _) => Some(format!("the {kind} {name}: {clash}")),
                (_, Some(BackendId::Upstream(owner))) => {
                    let [owner, other] = [owner, *servers.iter().find(|index| **index != owner)?]
                        .map(|index| &self.rules.servers[index].name);
                    Some(format!(
                        "the {kind} {name} of {other} is not offered, since the config gives that name to {owner}; give {other} a prefix or a rename"
                    ))
                }
                _ => None,
            }
        };
        offers.into_iter().filter_map(describe).collect()
    }
}

impl IdleRule {
    pub const FIX: &str = "correct or remove each, or set optional = true if its tool is listed only to some users: \
        a misspelt rule leaves its tool under a weaker one";

    /// One sentence about all of `idle`. `None` if that is empty.
    pub fn describe(idle: &[Self]) -> Option<String> {
        let (shown, rest) = idle.split_at(idle.len().min(MAX_SUGGESTIONS));
        let unmatched = shown.iter().filter(|rule| rule.argument.is_none());
        let unmatched: Vec<_> = unmatched.map(|rule| format!("{}{}", rule.key.join("."), rule.hint())).collect();
        let mut parts =
            Vec::from_iter((!unmatched.is_empty()).then(|| format!("no tool matches {}", unmatched.join(", "))));
        for (rule, argument) in shown.iter().filter_map(|rule| Some((rule, rule.argument.as_ref()?))) {
            parts.push(format!(
                "{} names the argument `{argument}`, which its tool lacks{}",
                rule.key.join("."),
                rule.hint()
            ));
        }
        parts.extend((!rest.is_empty()).then(|| format!("and {} more", rest.len())));
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    fn hint(&self) -> String {
        self.suggestion.as_ref().map(|name| format!(" (did you mean {}?)", name.escape_debug())).unwrap_or_default()
    }
}

#[derive(Default)]
struct Idle(Vec<IdleRule>);

impl Idle {
    /// `known` are the names that may have been meant.
    fn add(&mut self, key: Vec<String>, argument: Option<&String>, known: &BTreeSet<String>) {
        let written = argument.or(key.last()).filter(|_| self.0.len() < MAX_SUGGESTIONS);
        let candidates = known.iter().map(String::as_str).filter(|name| name.len() <= MAX_NAME);
        let suggestion = written.and_then(|written| nearest(written, candidates)).map(str::to_owned);
        self.0.push(IdleRule { key, argument: argument.cloned(), suggestion });
    }
}

fn key_of(rule: &Rule) -> Vec<String> {
    rule.name.splitn(2, '.').map(str::to_owned).collect()
}

fn matches_any(pattern: &str, names: &BTreeSet<String>) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => names.range(prefix.to_owned()..).next().is_some_and(|name| name.starts_with(prefix)),
        None => names.contains(pattern),
    }
}
