//! Ties each object that a call names to its backend, its name there, its definition and its rules.

use std::collections::BTreeSet;
use std::sync::Arc;

use smallvec::SmallVec;

use super::listing::alias_hash;
use super::view::Knowledge;
use super::{Access, BackendId, Cause, Declared, Denial, ListedTool, Listing, Origin, OwnTool, Patterns};
use super::{Requirement, Rule, Rules, ServerRules, ServerSet, View, mirrors};
use crate::protocol::mcp::{Call, List, Target};

/// The rules of one URL, with what is known of its servers at one moment.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub rules: &'a Rules,
    pub(super) toolset: Option<&'a Patterns>,
    pub view: &'a View,
}

/// One tool, prompt or resource. The judge, the limits, the argument rules and the audit all read this.
#[derive(Clone)]
pub struct Resolved {
    /// The public name or URI. For an alias, that of the tool which it stands for.
    pub name: String,
    /// `List::Tools`, `List::Prompts`, `List::Events` or `List::Resources`.
    pub kind: List,
    /// Its name at its backend, where that is another.
    renamed_from: Option<String>,
    pub backend: Option<BackendId>,
    /// A tool's definition, if a list at hand has it.
    pub tool: Option<Arc<ListedTool>>,
    pub requirement: Requirement,
    /// Those of a URI's other spellings, which must be met too.
    pub(super) of_spellings: Vec<Requirement>,
    /// For a widget without an access rule, the tools that name it.
    pub shown_by: Vec<Resolved>,
    /// Why nobody may use it, whatever their token.
    pub obstacle: Option<Denial>,
    /// The servers whose list for this caller must be read before it can be judged.
    pub unread: ServerSet,
    /// Whether it is open to some caller if those lists turn out to lack it.
    pub is_open_if_absent: bool,
}

/// One for each of `Call::targets`.
pub type ResolvedCall = SmallVec<[Resolved; 1]>;

/// Which server a name belongs to.
pub(super) enum Owner {
    Server(usize),
    Nobody,
    Clash(ServerSet),
    /// The caller's lists of these would tell.
    Unknown(ServerSet),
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

    fn offers(&self, tool: &str) -> bool {
        self.toolset.is_none_or(|toolset| toolset.matches(tool))
    }

    /// The tool `name` with its written rules, before anything is known of its backend.
    fn written(&self, name: &str, own: Option<&OwnTool>) -> Resolved {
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
        if let Some(rule) = self.rules.escaped_rule(own_name, name) {
            let why = format!("{} matches its own name {own_name}, and no rule names it as {name}", rule.name);
            return resolved.blocked(Cause::Closed(why));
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

    fn owner_of_tool(&self, tool: &Resolved) -> Owner {
        let (name, servers) = (&*tool.name, &self.rules.servers);
        let lists = |listing: &Listing, server: &ServerRules| server.finds(listing, List::Tools, name);
        let claim = |server: &ServerRules| server.naming.claim(name);
        if !self.rules.is_locked {
            return self.owner(self.claimants(claim), lists);
        }
        let pinned = self.claimants(|server| server.locked.as_ref().filter(|locked| lists(locked, server)).map(|_| 0));
        let access = &tool.requirement.access;
        let is_admitted = pinned.is_empty() && access.origin == Origin::Exact && access.is_optional;
        let admitted =
            self.claimants(|server| claim(server).filter(|claim| is_admitted && (*claim > 0 || servers.len() == 1)));
        match pinned.union(admitted) {
            owners if owners.len() > 1 => Owner::Clash(owners),
            owners => owners.only().map_or(Owner::Nobody, Owner::Server),
        }
    }

    fn prompt(&self, name: &str) -> Resolved {
        let mut resolved =
            Resolved::new(List::Prompts, name, Requirement::of(self.rules, self.rules.prompts.matching(name)));
        let claimants = self.claimants(|server| server.naming.own_prompt(name).map(|_| server.naming.prefix.len()));
        match self.owner(claimants, |listing, server| server.finds(listing, List::Prompts, name)) {
            Owner::Server(index) => {
                let server = &self.rules.servers[index];
                resolved.place(index, server, server.naming.own_prompt(name).unwrap_or(name));
                resolved
            }
            // Doorward then answers as the server, which says that it has no such prompt.
            Owner::Nobody => resolved,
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

    /// The servers with the strongest claim to a name.
    pub(super) fn claimants(&self, claim: impl Fn(&ServerRules) -> Option<usize>) -> ServerSet {
        let (mut strongest, mut claimants) = (0, ServerSet::NONE);
        for (index, server) in self.rules.servers.iter().enumerate() {
            match claim(server) {
                Some(claim) if claim > strongest => (strongest, claimants) = (claim, ServerSet::one(index)),
                Some(claim) if claim == strongest => claimants = claimants.union(ServerSet::one(index)),
                _ => {}
            }
        }
        claimants
    }

    /// The only one of `claimants`, or else the only one that `lists` the name. Nobody wins by order.
    pub(super) fn owner(&self, claimants: ServerSet, lists: impl Fn(&Listing, &ServerRules) -> bool) -> Owner {
        if let Some(index) = claimants.only() {
            return Owner::Server(index);
        }
        let listers = claimants
            .filter(|index| self.view.server(index).all().any(|listing| lists(listing, &self.rules.servers[index])));
        let unread = claimants.filter(|index| self.view.server(index).callers.is_none());
        match listers.only() {
            Some(index) => Owner::Server(index),
            None if !listers.is_empty() => Owner::Clash(listers),
            None if !unread.is_empty() => Owner::Unknown(unread),
            None => Owner::Nobody,
        }
    }

    /// What becomes of an object that no one server has. `absent` is the cause if none has it.
    pub(super) fn unowned(&self, resolved: Resolved, owner: Owner, absent: Cause) -> Resolved {
        match owner {
            Owner::Unknown(_) if resolved.requirement.access.denies() && !resolved.requirement.is_by_default() => {
                resolved
            }
            Owner::Unknown(unread) => Resolved { unread, ..resolved },
            Owner::Clash(servers) => {
                let names: Vec<_> = servers.iter().map(|index| self.rules.servers[index].name.clone()).collect();
                resolved.blocked(Cause::Clash(names))
            }
            Owner::Nobody | Owner::Server(_) => resolved.blocked(absent),
        }
    }
}

impl Resolved {
    pub(super) fn new(kind: List, name: &str, requirement: Requirement) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            renamed_from: None,
            backend: None,
            tool: None,
            requirement,
            of_spellings: Vec::new(),
            shown_by: Vec::new(),
            obstacle: None,
            unread: ServerSet::NONE,
            is_open_if_absent: false,
        }
    }

    pub fn is_tool(&self) -> bool {
        self.kind == List::Tools
    }

    /// The name under which it is sent to its backend.
    pub fn own_name(&self) -> &str {
        self.renamed_from.as_ref().unwrap_or(&self.name)
    }

    /// The rule that gives access to it, unless that is not known.
    pub fn rule(&self) -> Option<&Arc<Rule>> {
        (self.obstacle.is_none() && self.unread.is_empty()).then_some(&self.requirement.access)
    }

    /// As if the lists that it waits for said nothing new. It is for a verdict that is only shown.
    pub fn without_lookups(&self) -> Self {
        Self { unread: ServerSet::NONE, ..self.clone() }
    }

    /// Itself, and for a widget the tools that name it.
    pub fn with_tools(&self) -> impl Iterator<Item = &Self> {
        [self].into_iter().chain(&self.shown_by)
    }

    pub(super) fn requirements(&self) -> impl Iterator<Item = &Requirement> {
        [&self.requirement].into_iter().chain(&self.of_spellings)
    }

    pub(super) fn place(&mut self, index: usize, server: &ServerRules, own_name: &str) {
        self.backend = Some(BackendId::Upstream(index));
        self.renamed_from = (own_name != self.name).then(|| own_name.to_owned());
        self.requirement.on_top.extend(server.rule.clone());
    }

    pub(super) fn blocked(self, cause: Cause) -> Self {
        Self { obstacle: Some(cause.into()), unread: ServerSet::NONE, ..self }
    }

    /// Only a tool's schema says which header repeats an argument, how a name with dots is read,
    /// and whether a ruled argument is still the one in the lock.
    fn needs_inputs(&self, server: &ServerRules, call: Option<&Call>) -> bool {
        let Some(call) = call else { return false };
        let is_needed =
            |(name, _): (&String, _)| server.locked.is_some() || name.contains('.') || mirrors::are_in_use(call);
        self.requirement.ruled_arguments().any(is_needed) || server.checks_mirrors && mirrors::are_sent(call)
    }

    /// Adds what the tool declares, now and in the lock. A caller must meet both.
    fn hold_to(&mut self, live: Option<&Arc<ListedTool>>, locked: Option<&Arc<ListedTool>>, heeds_declared: bool) {
        if let Some((live, locked)) = live.zip(locked)
            && let Some((name, _)) =
                self.requirement.ruled_arguments().find(|(name, _)| !live.inputs.agrees_on(&locked.inputs, name))
        {
            self.obstacle =
                Some(Cause::Closed(format!("its ruled argument `{name}` has changed since the lock")).into());
        }
        if !heeds_declared || !self.requirement.heeds_declaration() {
            return;
        }
        let live = live.filter(|live| locked.is_none_or(|locked| locked.declared != live.declared));
        let (written, mut is_written_needed) = (self.requirement.access.clone(), false);
        for tool in locked.into_iter().chain(live) {
            match &tool.declared {
                Declared::Nothing => is_written_needed = true,
                Declared::Schemes(rule) => self.requirement.add_declared(rule),
                Declared::Unreadable => self.obstacle = Some(Denial::by(Cause::UnreadableSchemes, "declared")),
            }
        }
        // Where one of the two declares nothing, `default` speaks for it, so a new declaration opens nothing.
        if is_written_needed && self.requirement.access.origin == Origin::Declared {
            self.requirement.on_top.push(written);
        }
    }
}
