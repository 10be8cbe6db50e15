//! The scopes that a URL enforces, which its metadata and challenges name.

use std::collections::BTreeSet;

use super::{Access, Policy};

impl<'a> Policy<'a> {
    /// The scopes that the config and its APIs' documents name for this URL.
    pub fn written_scopes(&self) -> BTreeSet<&'a str> {
        let overlaps = |pattern: &str| match (pattern.strip_suffix('*'), self.toolset) {
            (Some(prefix), Some(set)) => {
                set.matches(prefix) || set.entries().keys().any(|name| name.starts_with(prefix))
            }
            _ => self.offers(pattern),
        };
        let rules = self.rules;
        let tools = rules.tools.entries().into_iter().filter(|(pattern, _)| overlaps(pattern));
        let by_name = tools
            .chain(rules.resources.entries())
            .chain(rules.prompts.entries())
            .chain(rules.events.entries())
            .map(|(_, rule)| rule);
        let own = rules.own_tools.iter().filter(|(name, _)| self.offers(name)).map(|(_, own)| own);
        let by_route = own.flat_map(|own| own.route_rule.iter().chain(&own.wide_rules));
        let all = by_name.chain(by_route).chain(&rules.backend_rules).chain([&rules.default]);
        let named = all.flat_map(|rule| &rule.access).flat_map(Access::scopes).chain(&rules.scopes);
        let declared = rules.own_scopes.iter().filter(|(_, tools)| tools.iter().any(|name| self.is_declared_for(name)));
        named.chain(declared.map(|(scope, _)| scope)).map(String::as_str).collect()
    }

    /// The upstreams' scopes that are enforced here.
    pub fn declared_scopes(&self) -> BTreeSet<&'a str> {
        let mut scopes = BTreeSet::new();
        for (index, server) in self.rules.servers.iter().enumerate() {
            let is_enforced =
                |own: &String| server.naming.public_tool(own).is_some_and(|name| self.is_declared_for(&name));
            let listings = self.view.server(index).own.as_deref().into_iter().chain(&server.locked);
            let declared = listings.filter(|_| server.declared_schemes).flat_map(|listing| &listing.scope_tools);
            scopes.extend(declared.filter(|(_, tools)| tools.iter().any(is_enforced)).map(|(scope, _)| scope.as_str()));
        }
        scopes
    }

    fn is_declared_for(&self, name: &str) -> bool {
        self.offers(name) && self.written(name, self.rules.own_tools.get(name)).requirement.heeds_declaration()
    }
}
