//! Rules that match no tool, and so protect nothing. The log and `doctor` both tell of them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Patterns, Rules};
use crate::base::spelling::nearest;

/// A search reads every name, so it is made only for the rules that are shown.
const MAX_SHOWN: usize = 30;
/// MCP's limit. A comparison costs as much as the name is long, and the upstream chooses that.
const MAX_NAME: usize = 128;

/// Those of one endpoint, with the entries of its toolsets.
#[derive(Clone, Default, PartialEq)]
pub struct IdleRules(Vec<IdleRule>);

#[derive(Clone, PartialEq)]
struct IdleRule {
    table: String,
    pattern: String,
}

impl IdleRules {
    pub const FIX: &str = "correct or remove each, unless its tool is listed only to some users: a misspelt rule \
                           leaves its tool under a weaker one";

    /// `names` are all of the endpoint's tools, sorted.
    pub fn find(rules: &Rules, toolsets: &BTreeMap<String, Arc<Patterns>>, names: &[String]) -> Self {
        let rules = rules.tools.entries().into_keys();
        let mut all: Vec<_> = rules.map(|pattern| IdleRule { table: "tools".to_owned(), pattern }).collect();
        for (name, toolset) in toolsets {
            let entries = toolset.entries().into_keys();
            all.extend(entries.map(|pattern| IdleRule { table: format!("toolsets.{name}"), pattern }));
        }
        all.retain(|rule| !rule.matches_any(names));
        Self(all)
    }

    /// Names each rule, with the nearest of `names`. `None` if there is no such rule.
    pub fn describe(&self, names: &[String]) -> Option<String> {
        let shown: Vec<_> = self.0.iter().take(MAX_SHOWN).map(|rule| rule.describe(names)).collect();
        let rest = match self.0.len() - shown.len() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        (!shown.is_empty()).then(|| format!("no tool matches {}{rest}", shown.join(", ")))
    }
}

impl IdleRule {
    fn matches_any(&self, sorted: &[String]) -> bool {
        let first_from = |start: &str| sorted.get(sorted.partition_point(|name| name.as_str() < start));
        match self.pattern.strip_suffix('*') {
            Some(prefix) => first_from(prefix).is_some_and(|name| name.starts_with(prefix)),
            None => first_from(&self.pattern).is_some_and(|name| *name == self.pattern),
        }
    }

    fn describe(&self, names: &[String]) -> String {
        let Self { table, pattern } = self;
        let candidates = names.iter().map(String::as_str).filter(|name| name.len() <= MAX_NAME);
        match nearest(pattern, candidates) {
            Some(name) => format!("{table}.{pattern} (did you mean {}?)", name.escape_debug()),
            None => format!("{table}.{pattern}"),
        }
    }
}
