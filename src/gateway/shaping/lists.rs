//! One page of a list, as one caller is to see it.

use serde_json::{Map, Value};

use super::schema::without_argument;
use crate::auth::identity::{Caller, Identity};
use crate::auth::policy::{ArgumentRule, Cause, Policy, ToolList};
use crate::backends::local::widget_listing;
use crate::base::telemetry::clip;
use crate::gateway::route::{Quirks, Route};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::uri::ResourceUri;
use crate::protocol::mcp::{Call, List, Target};

const MAX_WARNINGS: usize = 10;

pub struct Pass<'a> {
    route: &'a Route,
    own_list: Option<&'a ToolList>,
    policy: Policy<'a>,
    who: Option<&'a Identity>,
    /// Whether the page was asked for with forwarded values, so that `own_list` says nothing of its tools.
    has_own_view: bool,
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    pub used_catalog: bool,
    pub catalog_differs: bool,
    pub warnings: Vec<String>,
}

/// Which page Doorward's own entries join.
#[derive(Clone, Copy, PartialEq)]
pub enum Locals {
    Here,
    Elsewhere,
}

/// The page has outgrown `max_response_size`.
pub struct TooLarge;

#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Upstream,
    Local,
}

impl<'a> Pass<'a> {
    pub fn new(route: &'a Route, own_list: Option<&'a ToolList>, caller: &'a Caller, call: &Call) -> Self {
        let (policy, who) = (route.resource.policy(own_list).without_lookups(), caller.identity().map(|it| &**it));
        Self { route, own_list, policy, who, has_own_view: route.has_own_view(call), findings: Findings::default() }
    }

    pub fn limit(&self) -> usize {
        self.route.server().max_response_size
    }

    pub(in crate::gateway) fn quirks(&self) -> &Quirks {
        &self.route.service.quirks
    }

    /// Whether everyone gets what this caller gets.
    pub fn is_public(&self) -> bool {
        let endpoint = &self.route.service.endpoint;
        self.who.is_none()
            && !endpoint.auth.rules.hide_forbidden
            && endpoint.allowed_networks.is_none()
            && endpoint.backends.forwarding.headers.is_empty()
    }

    /// Whether Doorward adds the capability that `list` belongs to.
    pub fn has_local(&self, list: List) -> bool {
        match list {
            List::Tools => !self.policy.rules.local_tools.is_empty(),
            List::Resources | List::Templates => !self.policy.rules.widgets.is_empty(),
            List::Prompts => false,
        }
    }

    /// Writes the array of those entries that the caller is shown.
    pub fn list(&mut self, list: List, entries: &[&str], locals: Locals, out: &mut String) -> Result<(), TooLarge> {
        let own = if locals == Locals::Here { self.local_entries(list) } else { Vec::new() };
        let theirs = entries.iter().map(|text| (*text, Origin::Upstream));
        out.push('[');
        for (text, origin) in theirs.chain(own.iter().map(|text| (text.as_str(), Origin::Local))) {
            // An entry whose name is in doubt cannot be judged, and so is left out.
            let Some(entry) = unambiguous(text) else { continue };
            let Some(target) = entry.string(list.key()).and_then(|name| target(list, &name)) else { continue };
            if origin == Origin::Upstream && self.is_shadowed(&target) {
                continue;
            }
            match &target {
                Target::Tool(_) => self.tool(&target, text, entry).iter().for_each(|tool| push_entry(out, tool)),
                _ if self.shows_other(&target) => push_entry(out, text),
                _ => {}
            }
            if out.len() > self.limit() {
                return Err(TooLarge);
            }
        }
        out.push(']');
        Ok(())
    }

    /// Clients check a skill against its manifest, so it is shown whole or not at all.
    pub fn skills(&mut self, entries: &[&str], out: &mut String) {
        out.push('[');
        for text in entries {
            if skill_uris(text).is_some_and(|uris| uris.iter().all(|uri| self.shows_other(uri))) {
                push_entry(out, text);
            }
        }
        out.push(']');
    }

    pub fn warn(&mut self, warning: String) {
        if self.findings.warnings.len() < MAX_WARNINGS {
            self.findings.warnings.push(warning);
        }
    }

    fn local_entries(&self, list: List) -> Vec<String> {
        let endpoint = &self.route.service.endpoint;
        match list {
            List::Tools => {
                endpoint.backends.tools.values().flat_map(|it| &it.local).map(|it| it.listing.to_string()).collect()
            }
            List::Resources => endpoint.backends.widgets.iter().map(|it| widget_listing(it).to_string()).collect(),
            List::Templates | List::Prompts => Vec::new(),
        }
    }

    fn is_shadowed(&mut self, target: &Target) -> bool {
        let rules = self.policy.rules;
        let shadowed = match target {
            Target::Tool(name) => rules.local_tools.contains(name),
            Target::Resource(uri) => rules.widgets.iter().any(|widget| widget.is_at(uri.as_sent())),
            Target::Prompt(_) => false,
        };
        if shadowed {
            self.warn(format!("the upstream also has {}; the local one wins", clip(target.name())));
        }
        shadowed
    }

    /// The entry with the schemes that a call would be held to. `None` if it is not shown.
    fn tool(&mut self, target: &Target, text: &str, mut entry: Object<'_>) -> Option<String> {
        // This page is the caller's own list, which decides where Doorward's is silent.
        let mut callers_list = ToolList::new(&[], self.policy.rules.allow_anonymous);
        if self.policy.needs_catalog(target) {
            callers_list.add_entry(text);
            if !self.has_own_view {
                self.findings.used_catalog = true;
                self.findings.catalog_differs |=
                    !self.own_list.is_some_and(|own| own.agrees(&callers_list, target.name()));
            }
        }
        let policy = if self.has_own_view { self.policy.without_own_list() } else { self.policy };
        let policy = policy.with_callers_list(Some(&callers_list));
        let requirement = policy.tool(target.name()).ok().filter(|_| self.shows(policy, target))?;

        let schemes = self.route.resource.listed_schemes(requirement.access.value).to_string();
        let configured = self.route.service.endpoint.backends.tools.get(target.name());
        if let Some(tool) = configured {
            merge(&mut entry, &tool.wording);
        }
        for name in ArgumentRule::of(policy.rules, target.name()).set.iter().flat_map(|set| set.value.0.keys()) {
            if let Some(schema) = entry.get("inputSchema").and_then(|schema| without_argument(schema, name)) {
                entry.set("inputSchema", schema);
            }
        }
        let mut meta = match entry.get("_meta").filter(|text| text.starts_with('{')) {
            Some(text) => Object::parse_wide(text)?,
            None => Object::default(),
        };
        if let Some(tool) = configured {
            merge(&mut meta, &tool.meta);
        }
        meta.set("securitySchemes", schemes.clone());
        let meta = meta.to_string();
        entry.set("securitySchemes", schemes);
        entry.set("_meta", meta);
        Some(entry.to_string())
    }

    /// Whether a resource or a prompt is shown.
    fn shows_other(&mut self, target: &Target) -> bool {
        self.findings.used_catalog |= self.policy.needs_catalog(target);
        self.shows(self.policy, target)
    }

    fn shows(&self, policy: Policy<'_>, target: &Target) -> bool {
        match policy.judge_target(self.who, target).map_err(|denial| denial.cause) {
            Ok(_) => true,
            Err(
                Cause::NoToken { .. }
                | Cause::Scope { .. }
                | Cause::Claims(_)
                | Cause::Argument { .. }
                | Cause::NoCatalog,
            ) => !policy.rules.hide_forbidden,
            Err(Cause::Denied | Cause::UnreadableSchemes | Cause::OutsideToolset | Cause::UnknownTool) => false,
        }
    }
}

fn unambiguous(text: &str) -> Option<Object<'_>> {
    Object::parse_wide(text).filter(|entry| !entry.has_duplicates())
}

fn push_entry(array: &mut String, entry: &str) {
    if !array.ends_with('[') {
        array.push(',');
    }
    array.push_str(entry);
}

fn target(list: List, name: &str) -> Option<Target> {
    match list {
        List::Tools => Some(Target::Tool(name.to_owned())),
        List::Prompts => Some(Target::Prompt(name.to_owned())),
        List::Resources | List::Templates => ResourceUri::parse(name).ok().map(Target::Resource),
    }
}

/// A skill's own URI and those of its files. `None` if one is in doubt.
fn skill_uris(text: &str) -> Option<Vec<Target>> {
    let skill = unambiguous(text)?;
    let files = skill.get("resources").filter(|files| json::is_array(files)).map_or(Some(Vec::new()), json::entries)?;
    let uri = |text| target(List::Resources, &unambiguous(text)?.string("uri")?);
    [text].into_iter().chain(files).map(uri).collect()
}

/// Tables merge, so that attaching a widget keeps the upstream's `ui.visibility`.
fn merge(into: &mut Object<'_>, members: &Map<String, Value>) {
    for (key, value) in members {
        let merged = value.as_object().zip(into.get(key).and_then(Object::parse_wide)).map(|(members, mut inner)| {
            merge(&mut inner, members);
            inner.to_string()
        });
        into.set(key, merged.unwrap_or_else(|| value.to_string()));
    }
}
