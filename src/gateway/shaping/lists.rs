//! One page of a list, as one caller is to see it. An entry is shown only if the catalog gives its
//! name to the backend that lists it, and then with the schemes that a call would be held to.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use serde_json::{Map, Value};

use super::schema::without_argument;
use crate::auth::identity::{Caller, Identity};
use crate::auth::policy::{BackendId, Cause, Listing, Policy, Resolved, View};
use crate::backends::{BackendSettings, ServerEntries, local};
use crate::base::telemetry::clip;
use crate::gateway::Route;
use crate::protocol::mcp::json::{self, Object, quote};
use crate::protocol::mcp::uri::ResourceUri;
use crate::protocol::mcp::{Call, List, Target};

const MAX_WARNINGS: usize = 10;

/// What an endpoint's lists need beyond its config.
pub struct ListState {
    /// About what Doorward's own entries add to a list.
    pub local_size: usize,
    /// What the relayed upstream has been seen to do.
    pub gives_empty_cursors: AtomicBool,
    pub lacks_a_list: AtomicBool,
}

/// The shaping of one message.
pub struct Pass<'a> {
    route: &'a Route,
    who: Option<&'a Identity>,
    view: View,
    /// Of several servers, for the list that Doorward answers for them.
    merged: &'a [ServerEntries],
    pub findings: Findings,
}

#[derive(Default)]
pub struct Findings {
    /// Whether the page has a tool that Doorward's own list lacks, or has with other schemes.
    pub differs_from_own: bool,
    /// How many entries were left out. `None` if the message is no list.
    pub hidden: Option<usize>,
    pub warnings: Vec<String>,
}

/// The page has outgrown `max_response_size`.
pub struct TooLarge;

impl ListState {
    pub fn new(endpoint: &BackendSettings) -> Self {
        Self {
            local_size: local::size_of_entries(endpoint),
            gives_empty_cursors: false.into(),
            lacks_a_list: false.into(),
        }
    }
}

impl<'a> Pass<'a> {
    pub fn new(route: &'a Route, caller: &'a Caller, call: &Call, merged: &'a [ServerEntries]) -> Self {
        let view = route.service.backends.catalog.view(caller, call);
        Self { route, who: caller.identity().map(Arc::as_ref), view, merged, findings: Findings::default() }
    }

    pub fn limit(&self) -> usize {
        self.route.server().max_response_size
    }

    pub fn endpoint(&self) -> &BackendSettings {
        &self.route.service.endpoint.backends
    }

    pub fn state(&self) -> &ListState {
        &self.route.service.lists
    }

    /// Whether everyone gets what this caller gets.
    pub fn is_public(&self) -> bool {
        let endpoint = &self.route.service.endpoint;
        self.who.is_none()
            && !endpoint.auth.rules.hide_forbidden
            && endpoint.allowed_networks.is_none()
            && endpoint.backends.upstreams.iter().all(|upstream| upstream.forwarding.headers.is_empty())
    }

    /// Whether Doorward adds the capability that `list` belongs to.
    pub fn has_local(&self, list: List) -> bool {
        let rules = &self.route.resource.endpoint.rules;
        match list {
            List::Tools => !rules.own_tools.is_empty(),
            List::Resources | List::Templates => !rules.widgets.is_empty(),
            List::Prompts | List::Events => false,
        }
    }

    /// Writes the array of those entries that the caller is shown. The other backends' entries follow the last `page`.
    pub fn list(&mut self, list: List, page: &[&str], is_last: bool, out: &mut String) -> Result<(), TooLarge> {
        let backends = &self.route.service.backends;
        let own = if is_last { local::entries(&backends.endpoint, list) } else { Vec::new() };
        let mut sources = vec![(backends.front(), page.to_vec())];
        sources.extend(
            self.merged
                .iter()
                .map(|of| (BackendId::Upstream(of.server), of.entries.iter().map(String::as_str).collect())),
        );
        sources.push((BackendId::Local, own.iter().map(String::as_str).collect()));

        let view = self.view_with(list, &sources, is_last);
        let (policy, mut hidden) = (self.route.resource.policy(&view), 0);
        out.push('[');
        for (source, text) in sources.iter().flat_map(|(source, entries)| entries.iter().map(|text| (*source, *text))) {
            match self.entry(policy, list, source, text) {
                Some(entry) => push_entry(out, &entry),
                None => hidden += 1,
            }
            if out.len() > self.limit() {
                return Err(TooLarge);
            }
        }
        out.push(']');
        *self.findings.hidden.get_or_insert(0) += hidden;
        Ok(())
    }

    /// Clients check a skill against its manifest, so it is shown whole or not at all.
    pub fn skills(&mut self, entries: &[&str], out: &mut String) {
        let view = self.route.last_known();
        let policy = self.route.resource.policy(&view);
        out.push('[');
        for text in entries {
            if skill_uris(text).is_some_and(|uris| uris.iter().all(|uri| self.shows(policy, &policy.target(uri)))) {
                push_entry(out, text);
            }
        }
        out.push(']');
    }

    /// Whether a subscription to `uri` would be allowed now, as far as that is known.
    pub fn may_read(&self, uri: &str) -> bool {
        let policy = self.route.resource.policy(&self.view);
        let verdict = target(List::Resources, uri).map(|uri| policy.judge_object(self.who, &policy.target(&uri)));
        verdict.is_none_or(|verdict| verdict.err().is_none_or(|denial| denial.lacks_list()))
    }

    pub fn warn(&mut self, warning: String) {
        if self.findings.warnings.len() < MAX_WARNINGS {
            self.findings.warnings.push(warning);
        }
    }

    /// These entries are the caller's own lists, which decide where Doorward's are silent.
    fn view_with(&mut self, list: List, sources: &[(BackendId, Vec<&str>)], is_last: bool) -> View {
        let (backends, mut view) = (&self.route.service.backends, self.view.clone());
        for (source, entries) in sources {
            let BackendId::Upstream(index) = *source else { continue };
            let (server, mut callers) =
                (&mut view.0[index], Listing::new(backends.endpoint.auth.rules.allow_anonymous));
            if list != List::Tools {
                // Widgets are shown by the tools that were last known.
                entries.iter().for_each(|text| callers.add(list, text));
                (callers.has_resources, server.is_current) = (true, true);
                server.callers = (server.own.is_some() || backends.relayed().is_none()).then(|| Arc::new(callers));
                continue;
            }
            for text in entries {
                let name = Object::parse_wide(text)
                    .and_then(|entry| Some(entry.string("name")?.into_owned()))
                    .unwrap_or_default();
                let own = server.own.as_ref().and_then(|own| own.tool(&name));
                match own.filter(|own| own.is_read_from(text)) {
                    Some(_) if server.is_current => continue,
                    Some(own) => callers.insert(&name, own.clone()),
                    None => callers.add(list, text),
                }
                let differs =
                    callers.tool(&name).is_some_and(|tool| own.is_none_or(|own| own.declared != tool.declared));
                self.findings.differs_from_own |= differs && (server.is_current || server.own.is_none());
            }
            backends.catalog.note_listed(index, &callers, is_last);
            server.callers = Some(Arc::new(callers));
        }
        view
    }

    /// `None` if it is not shown. One whose name is in doubt cannot be judged.
    fn entry<'t>(&mut self, policy: Policy<'_>, list: List, source: BackendId, text: &'t str) -> Option<Cow<'t, str>> {
        let mut entry = unambiguous(text)?;
        let own_name = entry.string(list.key())?.into_owned();
        let (name, locked) = match (source, list) {
            (BackendId::Upstream(index), List::Tools) => {
                let server = &policy.rules.servers[index];
                (
                    server.naming.public_tool(&own_name)?,
                    server.locked.as_ref().and_then(|locked| locked.tool(&own_name)),
                )
            }
            (BackendId::Upstream(index), List::Prompts) => {
                (policy.rules.servers[index].naming.public_prompt(&own_name).into(), None)
            }
            (BackendId::Local, List::Tools) => {
                (Cow::from(&own_name), policy.rules.own_tools.get(&own_name)?.locked.as_ref())
            }
            _ => (Cow::from(&own_name), None),
        };
        let object = policy.target(&target(list, &name)?);
        if object.backend == Some(BackendId::Local) && source != BackendId::Local {
            self.warn(format!("the upstream also has {}; the local one wins", clip(&name)));
        }
        if object.backend != Some(source) || !self.shows(policy, &object) {
            return None;
        }
        if !object.is_tool() && name == own_name {
            return Some(text.into());
        }
        // A description that changes behind the operator's back never reaches a model.
        if let Some(definition) = locked.and_then(|locked| locked.definition.as_deref()) {
            entry = Object::parse_wide(definition)?;
        }
        if name != own_name {
            entry.set("name", quote(&name));
        }
        Some(if object.is_tool() { self.tool(&object, entry)? } else { entry.to_string() }.into())
    }

    /// The entry with what the config says of the tool.
    fn tool(&self, tool: &Resolved, mut entry: Object<'_>) -> Option<String> {
        let schemes = self.route.resource.listed_schemes(&tool.requirement.schemes()).to_string();
        let configured = self.route.service.endpoint.backends.tools.get(&tool.name);
        configured.inspect(|configured| merge(&mut entry, &configured.wording));
        for name in tool.requirement.set_arguments().iter().flat_map(|(set, _)| set.0.keys()) {
            let name = tool.tool.as_ref().map_or_else(|| name.clone(), |listed| listed.inputs.listed_name(name));
            if let Some(schema) = entry.get("inputSchema").and_then(|schema| without_argument(schema, &name)) {
                entry.set("inputSchema", schema);
            }
        }
        let mut meta = match entry.get("_meta").filter(|text| text.starts_with('{')) {
            Some(text) => Object::parse_wide(text)?,
            None => Object::default(),
        };
        configured.inspect(|configured| merge(&mut meta, &configured.meta));
        meta.set("securitySchemes", schemes.clone());
        let meta = meta.to_string();
        entry.set("securitySchemes", schemes);
        entry.set("_meta", meta);
        Some(entry.to_string())
    }

    fn shows(&self, policy: Policy<'_>, object: &Resolved) -> bool {
        let is_a_matter_of_who = |cause: Cause| {
            matches!(
                cause,
                Cause::NoToken { .. }
                    | Cause::Scope { .. }
                    | Cause::Claims(_)
                    | Cause::Argument { .. }
                    | Cause::NoCatalog
            )
        };
        policy
            .judge_object(self.who, object)
            .err()
            .is_none_or(|denial| !policy.rules.hide_forbidden && is_a_matter_of_who(denial.cause))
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
        List::Events => Some(Target::Event(name.to_owned())),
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
