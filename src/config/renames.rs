//! Rules go by a tool's name, and a document chooses that name. It must not take a tool out from under its rule.

use std::collections::{HashMap, HashSet};

use super::own_tools::plain_route;
use crate::auth::policy::Patterns;
use crate::backends::rest::openapi::ToolNames;

/// An error for each tool that one of `rules` misses and would have matched under another of its names.
/// `before` are the API's tools in the config that is in use, and each of `rules` holds its own pattern.
pub(super) fn check(now: &[ToolNames], before: &[ToolNames], rules: &Patterns<String>) -> Vec<String> {
    let routes: HashSet<_> = now.iter().map(|naming| plain_route(&naming.route)).collect();
    let by_route: HashMap<_, _> = before.iter().map(|naming| (plain_route(&naming.route), naming)).collect();
    let moved: HashMap<_, _> = before
        .iter()
        .filter(|naming| !routes.contains(&plain_route(&naming.route)))
        .map(|naming| (&naming.plain, naming))
        .collect();
    let error = |tool: &ToolNames| {
        let ToolNames { name, plain, hashed, route } = tool;
        let earlier = by_route.get(&plain_route(route)).or(moved.get(plain));
        let of_earlier = earlier.into_iter().flat_map(|naming| rules.matching(&naming.name));
        // A prefix that matches only the hash does so by chance.
        let mut meant = rules.matching(plain).chain(rules.exact(hashed)).chain(of_earlier);
        let rule = meant.find(|rule| misses(rule, name, rules))?;
        let fix = match rule.ends_with('*') {
            true => "give it a rule under that name",
            false => "move the rule to that name, or choose other operations",
        };
        Some(format!(
            "the tool for {} is named {name}, so the rule tools.{rule} misses it; {fix}",
            route.escape_debug()
        ))
    };
    now.iter().filter_map(error).collect()
}

/// A prefix is there for other tools too, so a rule under the new name settles it.
fn misses(rule: &str, name: &str, rules: &Patterns<String>) -> bool {
    match rule.strip_suffix('*') {
        Some(prefix) => !name.starts_with(prefix) && rules.exact(name).is_none(),
        None => rule != name,
    }
}
