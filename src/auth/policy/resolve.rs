//! Ties each object that a call names to its backend, its name there, its definition and its rules.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::listing::alias_hash;
use super::owner::Owner;
use super::view::Knowledge;
use super::{
    BackendId, Cause, Listing, Origin, OwnTool, Patterns, Requirement, Resolved, ResolvedCall, Rule, Rules, ServerSet,
    View,
};
use crate::protocol::mcp::{Call, List, Target};

/// The rules of one URL, with what is known of its servers at one moment.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub rules: &'a Rules,
    pub(super) toolset: Option<&'a Patterns>,
    pub view: &'a View,
}

impl<'a> Policy<'a> {
    pub fn new(rules: &'a Rules, toolset: Option<&'a Patterns>, view: &'a View) -> Self {
        Self { rules, toolset, view }
    }

    pub fn resolve(&self, call: &Call) -> ResolvedCall {
        let resolve = |target: &Target| match target {
            Target::Tool(name) => self.resolve_tool(name, Some(call)),
            _ => self.target(target),
        };
        call.targets().map(resolve).collect()
    }

    pub fn target(&self, target: &Target) -> Resolved {
        match target {
            Target::Tool(name) => self.tool(name),
            Target::Prompt(name) => self.prompt(name),
            Target::Event(name) => self.event(name),
            Target::Resource(uri) => self.resource(uri),
        }
    }

    pub fn tool(&self, name: &str) -> Resolved {
        self.resolve_tool(name, None)
    }

    /// A name for the tool that callers cannot invent: its own if the config or Doorward's own list
    /// knows it, else its rule's pattern, else `other`.
    pub fn label<'r>(&self, resolved: &'r Resolved) -> &'r str {
        let closest = &resolved.requirement.rules()[0];
        let is_listed = |index: usize| {
            let mut listings =
                self.view.server(index).own.as_deref().into_iter().chain(&self.rules.servers[index].locked);
            listings.any(|listing| listing.tool(resolved.own_name()).is_some())
        };
        match resolved.backend {
            _ if closest.origin == Origin::Exact => &resolved.name,
            Some(BackendId::Local) => &resolved.name,
            Some(BackendId::Upstream(index)) if is_listed(index) => &resolved.name,
            _ => closest.name.strip_prefix("tools.").unwrap_or("other"),
        }
    }

    /// As the audit log, `check` and the lock name it.
    pub fn backend_name(&self, resolved: &Resolved) -> Option<&'a str> {
        Some(match resolved.backend? {
            BackendId::Upstream(index) => &self.rules.servers[index].name,
            BackendId::Local if !resolved.is_tool() => "widget",
            BackendId::Local => &self.rules.own_tools.get(&resolved.name)?.backend,
        })
    }

    pub(super) fn offers(&self, tool: &str) -> bool {
        self.toolset.is_none_or(|toolset| toolset.matches(tool))
    }

    /// The tool `name` with its written rules, before anything is known of its backend.
    pub(super) fn written(&self, name: &str, own: Option<&OwnTool>) -> Resolved {
        Resolved::new(List::Tools, name, Requirement::of(self.rules, self.rules.of_tool(name, own)))
    }

    fn resolve_tool(&self, name: &str, call: Option<&Call>) -> Resolved {
        let mut resolved = match self.rules.own_tools.get(name) {
            Some(own) => self.own_tool(name, own),
            None if alias_hash(name).is_some() => self.alias(name, call),
            None => self.upstream_tool(name, call),
        };
        if !self.offers(&resolved.name) && (resolved.unread.is_empty() || alias_hash(name).is_none()) {
            (resolved.obstacle, resolved.unread) = (Some(Cause::OutsideToolset.into()), ServerSet::NONE);
        }
        resolved
    }

    fn own_tool(&self, name: &str, own: &OwnTool) -> Resolved {
        let mut resolved = self.written(name, Some(own));
        (resolved.backend, resolved.tool) = (Some(BackendId::Local), Some(own.tool.clone()));
        resolved.obstacle = own.closed.clone().map(|why| Cause::Closed(why).into());
        resolved.hold_to(Some(&own.tool), own.locked.as_ref(), true);
        if let Some(missed) = own.missed_by.as_ref().filter(|missed| !self.is_upstreams(missed)) {
            let unread = (0..self.rules.servers.len())
                .filter(|index| !self.rules.is_locked && self.view.server(*index).all().next().is_none());
            (resolved.unread, resolved.is_open_if_absent) = (unread.collect(), true);
            if resolved.unread.is_empty() {
                let why = format!(
                    "the rule tools.{missed} matches no tool and seems meant for this one; move it to the name {name}"
                );
                resolved.obstacle = Some(Cause::Closed(why).into());
            }
        }
        resolved.requirement.on_top.extend(own.backend_rule.clone());
        resolved
    }

    /// Whether the lock or a list at hand has a tool of this public name.
    fn is_upstreams(&self, name: &str) -> bool {
        let mut servers = self.rules.servers.iter().enumerate();
        servers.any(|(index, server)| self.listings(index).any(|listing| server.finds(listing, List::Tools, name)))
    }

    /// The lock's tools of a server, or else those of the view.
    pub(super) fn listings(&self, index: usize) -> impl Iterator<Item = &'a Listing> {
        let locked = self.rules.servers[index].locked.as_ref();
        self.view.server(index).all().map(Arc::as_ref).filter(move |_| locked.is_none()).chain(locked)
    }

    /// A name of the shape of FastMCP's aliases is a tool's own if a list has it, and else goes by its hash.
    fn alias(&self, name: &str, call: Option<&Call>) -> Resolved {
        let literal = self.upstream_tool(name, call);
        if literal.tool.is_some() {
            return literal;
        }
        let (mut found, mut unread) = (BTreeSet::new(), ServerSet::NONE);
        for (index, server) in self.rules.servers.iter().enumerate() {
            let view = self.view.server(index);
            let tools = self.listings(index).flat_map(|listing| listing.aliased(name));
            found.extend(tools.filter_map(|own| Some((server.naming.public_tool(own)?, index))));
            unread = unread.union(ServerSet::one(index).filter(|_| server.locked.is_none() && view.callers.is_none()));
        }
        let tool = found
            .first()
            .filter(|_| found.len() == 1)
            .map(|(public, index)| (self.upstream_tool(public, call), *index));
        match tool {
            Some((tool, index))
                if tool.backend == Some(BackendId::Upstream(index))
                    && !self.rules.own_tools.contains_key(&tool.name) =>
            {
                tool
            }
            _ if found.is_empty() && !unread.is_empty() => Resolved { unread, obstacle: None, ..literal },
            _ => literal.blocked(Cause::UnknownTool),
        }
    }

    fn upstream_tool(&self, name: &str, call: Option<&Call>) -> Resolved {
        let mut resolved = self.written(name, None);
        let index = match self.owner_of_tool(&resolved) {
            Owner::Server(index) => index,
            // Doorward then answers as the server, which says that it has no such tool.
            Owner::Nobody if self.rules.servers.is_empty() && !self.rules.is_strict => return resolved,
            owner => return self.unowned(resolved, owner, Cause::UnknownTool),
        };
        let (server, view) = (&self.rules.servers[index], self.view.server(index));
        let own_name = server.naming.own_tool(name).unwrap_or(name);
        resolved.place(index, server, own_name);
        if let Some(cause) = self.closed_by_renaming(&self.rules.tools, own_name, name) {
            return resolved.blocked(cause);
        }

        let locked = server.locked.as_ref().and_then(|locked| locked.tool(own_name));
        let is_named = resolved.requirement.rules()[0].origin == Origin::Exact;
        let rests_on_declaration = server.declared_schemes && resolved.requirement.heeds_declaration();
        let must_be_listed = self.rules.is_strict && !is_named && locked.is_none() || alias_hash(own_name).is_some();
        let needs_list = !resolved.requirement.access.denies()
            && (rests_on_declaration || must_be_listed || resolved.needs_inputs(server, call));
        // A client picks its view by forwarded values. It must not get `default` in place of a tool's
        // schemes by picking one that hides the tool, which the server may still run.
        let elsewhere = || view.own.as_ref().and_then(|own| own.tool(own_name)).or(locked);
        let is_open_if_absent = || {
            !must_be_listed && (!rests_on_declaration || self.rules.default.access.is_some() && elsewhere().is_none())
        };
        match view.tool(own_name) {
            Knowledge::Known(tool) => resolved.tool = Some(tool.clone()),
            _ if !needs_list => {}
            Knowledge::Unknown => {
                (resolved.unread, resolved.is_open_if_absent) = (ServerSet::one(index), is_open_if_absent())
            }
            Knowledge::Absent if is_open_if_absent() => resolved.tool = elsewhere().cloned(),
            Knowledge::Absent => return resolved.blocked(Cause::UnknownTool),
        }
        let live = resolved.tool.clone();
        resolved.hold_to(live.as_ref(), locked, server.declared_schemes);
        resolved.tool = live.or(locked.cloned());
        resolved
    }

    /// Why a tool or a prompt is closed, if a new name has taken it out from under one of `rules`.
    fn closed_by_renaming(&self, rules: &Patterns<Arc<Rule>>, own: &str, public: &str) -> Option<Cause> {
        let rule = &rules.escaped_rule(own, public, self.rules.allow_anonymous)?.name;
        Some(Cause::Closed(format!("{rule} matches its own name {own}, and no rule for {public} takes its place")))
    }

    fn prompt(&self, name: &str) -> Resolved {
        let mut resolved =
            Resolved::new(List::Prompts, name, Requirement::of(self.rules, self.rules.prompts.matching(name)));
        let claimants = self.claimants(|server| server.naming.own_prompt(name).map(|_| server.naming.prefix.len()));
        match self.owner(claimants, |listing, server| server.finds(listing, List::Prompts, name)) {
            Owner::Server(index) => {
                let server = &self.rules.servers[index];
                let own_name = server.naming.own_prompt(name).unwrap_or(name);
                resolved.place(index, server, own_name);
                resolved.obstacle = self.closed_by_renaming(&self.rules.prompts, own_name, name).map(Into::into);
                resolved
            }
            // Doorward then answers as the server, which says that it has no such prompt. A relay would pass it on.
            Owner::Nobody if !self.rules.is_relay() => resolved,
            owner => self.unowned(resolved, owner, Cause::Denied),
        }
    }

    /// Events carry the name of their type, so it gets no prefix.
    fn event(&self, name: &str) -> Resolved {
        let mut resolved =
            Resolved::new(List::Events, name, Requirement::of(self.rules, self.rules.events.matching(name)));
        match self.owner(self.claimants(|_| Some(0)), |listing, _| listing.has_event(name)) {
            Owner::Server(index) => resolved.place(index, &self.rules.servers[index], name),
            // Doorward then answers as the server, which has no events.
            Owner::Nobody => {}
            owner => return self.unowned(resolved, owner, Cause::Denied),
        }
        resolved
    }
}
