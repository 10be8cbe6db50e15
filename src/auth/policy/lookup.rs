//! Which requirement holds for what: the config's rules, and for a tool's access, what its server declares.

use std::collections::BTreeSet;

use super::catalog::{Declared, ToolList};
use super::denial::{Cause, Denial};
use super::requirement::{Requirement, Source, Sourced};
use super::{Access, Patterns, Rules, resources};
use crate::protocol::mcp::uri::ResourceUri;
use crate::protocol::mcp::{Inputs, Message, Method, Target};

/// The rules of one resource, as they stand at one moment.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub rules: &'a Rules,
    toolset: Option<&'a Patterns>,
    /// Doorward's own list. That it lacks a tool says nothing: servers list tools per user and per session.
    own_list: Option<&'a ToolList>,
    /// What this caller's list, read whole, says of all that the call names and `own_list` lacks.
    callers_list: Option<&'a ToolList>,
    /// Doorward's own list, also where it decides nothing.
    labels: Option<&'a ToolList>,
}

impl<'a> Policy<'a> {
    pub fn new(rules: &'a Rules, toolset: Option<&'a Patterns>, own_list: Option<&'a ToolList>) -> Self {
        Self { rules, toolset, own_list, callers_list: None, labels: own_list }
    }

    pub fn with_callers_list(self, callers_list: Option<&'a ToolList>) -> Self {
        Self { callers_list, ..self }
    }

    /// Leaves all to the caller's list.
    pub fn without_own_list(self) -> Self {
        Self { own_list: None, ..self }
    }

    /// Takes Doorward's own list for the caller's, where the verdict is only shown and lets nothing run.
    pub fn without_lookups(self) -> Self {
        self.with_callers_list(self.own_list)
    }

    pub fn tool(&self, name: &str) -> Result<Requirement<'a>, Denial> {
        if !self.offers(name) {
            return Err(Cause::OutsideToolset.into());
        }
        let mut requirement = Requirement::in_set(self.rules, &self.rules.tools, name);
        if requirement.is_by_default() && self.heeds_declaration(name) {
            match self.declared(name)? {
                Some(Declared::Schemes(value)) => requirement.access = Sourced { value, source: Source::Declared },
                Some(Declared::Unreadable) => return Err(Cause::UnreadableSchemes.by(Source::Declared)),
                None if self.rules.default.access.is_none() => return Err(Cause::UnknownTool.into()),
                Some(Declared::Nothing) | None => {}
            }
        }
        Ok(requirement)
    }

    /// Whether the decision on `target` rests on a list of the upstream's tools.
    pub fn needs_catalog(&self, target: &Target) -> bool {
        match target {
            Target::Tool(name) => self.rests_on_declaration(name),
            Target::Resource(uri) if self.rules.declared_schemes && uri.is_widget() => {
                let keys = resources::widget_keys(self.rules, uri);
                let attached = keys.first().and_then(|key| self.rules.widget_tools.get(key));
                let through_tools = match attached {
                    Some(tools) => tools.iter().any(|name| self.rests_on_declaration(name)),
                    None => resources::own_widget(self.rules, uri).is_none(),
                };
                through_tools && self.written(target).iter().any(Requirement::is_by_default)
            }
            _ => false,
        }
    }

    /// Whether the decision on `target` rests on the caller's list, since Doorward's own is silent on it.
    pub fn needs_callers_list(&self, target: &Target) -> bool {
        let is_unlisted = |name: &str| self.own_list.is_none_or(|list| list.declared(name).is_none());
        let is_open = |name: &str| is_unlisted(name) && self.rests_on_declaration(name);
        match target {
            Target::Tool(name) => is_open(name),
            Target::Resource(uri) if self.needs_catalog(target) => {
                let tools = self.with_callers_list(None).tools_naming(uri);
                tools.is_empty() || tools.into_iter().any(is_open)
            }
            _ => false,
        }
    }

    /// The tools whose declarations decide on `target`.
    pub fn tools_behind<'t>(&self, target: &'t Target) -> Vec<&'t str>
    where
        'a: 't,
    {
        match target {
            Target::Tool(name) => vec![name],
            Target::Resource(uri) => self.tools_naming(uri),
            Target::Prompt(_) => Vec::new(),
        }
    }

    /// The rule that gives access to what `message` names, for the audit log.
    pub fn rule_name(&self, message: &Message) -> Option<&'a str> {
        let source = match message.targets.first() {
            Some(Target::Tool(name)) => self.tool(name).ok()?.access.source,
            Some(target) => self.written(target).first()?.access.source,
            None if matches!(message.method, Method::Unknown | Method::ListSkills) => Source::Default,
            None => return None,
        };
        Some(source.name())
    }

    /// A name for the tool that callers cannot invent: its own if the config or Doorward's own list
    /// knows it, else its rule's pattern, else `other`.
    pub fn label<'n>(&self, tool: &'n str) -> &'n str
    where
        'a: 'n,
    {
        let is_listed = || self.labels.is_some_and(|list| list.declared(tool).is_some());
        if self.rules.tools.exact(tool).is_some() || is_listed() {
            return tool;
        }
        let rule = self.rules.tools.matching(tool).next();
        rule.and_then(|rule| rule.name.strip_prefix("tools.")).unwrap_or("other")
    }

    /// The scopes that the config's rules name for this resource.
    pub fn written_scopes(&self) -> BTreeSet<&'a str> {
        let overlaps = |pattern: &str| match (pattern.strip_suffix('*'), self.toolset) {
            (Some(prefix), Some(set)) => set.matches(prefix) || set.entries().keys().any(|it| it.starts_with(prefix)),
            _ => self.offers(pattern),
        };
        let rules = self.rules;
        let tools = rules.tools.entries().into_iter().filter(|(pattern, _)| overlaps(pattern));
        let all = tools.chain(rules.resources.entries()).chain(rules.prompts.entries()).map(|(_, rule)| rule);
        let named = all.chain([&rules.default]).flat_map(|rule| &rule.access).flat_map(Access::scopes);
        named.chain(&rules.scopes).map(String::as_str).collect()
    }

    /// The upstream's scopes that are enforced here.
    pub fn declared_scopes(&self) -> impl Iterator<Item = &'a str> {
        let enforced = |name: &String| self.tool(name).is_ok_and(|it| it.access.source == Source::Declared);
        let all = self.own_list.into_iter().flat_map(|list| &list.scope_tools);
        all.filter(move |(_, tools)| tools.iter().any(enforced)).map(|(scope, _)| scope.as_str())
    }

    /// What the config says of `target`. Each must be met.
    pub(super) fn written(&self, target: &Target) -> Vec<Requirement<'a>> {
        match target {
            Target::Tool(name) => vec![Requirement::in_set(self.rules, &self.rules.tools, name)],
            Target::Prompt(name) => vec![Requirement::in_set(self.rules, &self.rules.prompts, name)],
            Target::Resource(uri) => resources::requirements(self.rules, uri),
        }
    }

    pub(super) fn tools_naming(&self, widget: &ResourceUri) -> Vec<&'a str> {
        let naming = |key: &String| -> Vec<&'a str> {
            let listed = self.own_list.into_iter().chain(self.callers_list).flat_map(|list| list.widget_tools.get(key));
            self.rules.widget_tools.get(key).into_iter().chain(listed).flatten().map(String::as_str).collect()
        };
        let keys = resources::widget_keys(self.rules, widget);
        keys.iter().map(naming).find(|tools| !tools.is_empty()).unwrap_or_default()
    }

    /// Whether a tool may name `widget` in a list that has not been read.
    pub(super) fn may_be_named_unseen(&self, widget: &ResourceUri) -> bool {
        let is_upstreams = resources::own_widget(self.rules, widget).is_none();
        is_upstreams && self.rules.declared_schemes && self.callers_list.is_none()
    }

    /// What the tool's schema says. `None` if that is not known, and `Some(None)` if it is known not to be listed.
    pub(super) fn inputs(&self, tool: &str) -> Option<Option<&'a Inputs>> {
        let at_hand = self.rules.local_inputs.get(tool).or_else(|| self.own_list?.inputs.get(tool));
        at_hand.map(Some).or_else(|| Some(self.callers_list?.inputs.get(tool)))
    }

    /// `None` if the tool is known not to be listed. Not knowing is a denial.
    fn declared(&self, tool: &str) -> Result<Option<&'a Declared>, Denial> {
        match self.own_list.and_then(|list| list.declared(tool)) {
            Some(declared) => Ok(Some(declared)),
            None => Ok(self.callers_list.ok_or(Cause::NoCatalog)?.declared(tool)),
        }
    }

    fn rests_on_declaration(&self, tool: &str) -> bool {
        self.heeds_declaration(tool)
            && self.offers(tool)
            && Requirement::in_set(self.rules, &self.rules.tools, tool).is_by_default()
    }

    fn offers(&self, tool: &str) -> bool {
        self.toolset.is_none_or(|toolset| toolset.matches(tool))
    }

    /// Under `default = { deny = true }` the config is an allow-list, and declarations open nothing.
    fn heeds_declaration(&self, tool: &str) -> bool {
        let rules = self.rules;
        rules.declared_schemes && rules.default.access != Some(Access::Deny) && !rules.local_tools.contains(tool)
    }
}
