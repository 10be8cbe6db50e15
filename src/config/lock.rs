//! The lock file: an endpoint's tools, pinned for review. Users keep it, so every version must open for good.

use std::collections::{BTreeMap, HashSet};
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Cursor;
use super::apis::Apis;
use super::own_tools::{Binder, plain_route};
use super::source::MAX_FILE;
use crate::auth::policy::{ListedTool, Listing, OwnTool, Rules, Scheme};
use crate::backends::{BackendSettings, Tool};

const VERSION: u64 = 1;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Lock {
    version: u64,
    endpoint: String,
    /// By their public names.
    pub tools: BTreeMap<String, LockedTool>,
}

#[derive(Deserialize, Serialize, PartialEq)]
#[serde(deny_unknown_fields)]
pub struct LockedTool {
    /// The name of its server or its API.
    pub backend: String,
    /// Of an API's tool.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) route: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) tags: Vec<String>,
    /// Its entry in its backend's list.
    definition: Value,
}

/// Why a file is not this endpoint's lock.
#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("cannot be read: {0}; `doorward lock` writes it")]
    Unreadable(String),
    #[error("is no whole lock file ({0}); `doorward lock` writes it")]
    Broken(String),
    #[error(
        "has version {0}, which this Doorward does not read; upgrade Doorward, or delete the file and run `doorward lock`"
    )]
    Version(u64),
    #[error("is the lock of the endpoint {0:?}; name another file, or delete this one, and run `doorward lock`")]
    Endpoint(String),
}

impl Lock {
    /// With the tools of the endpoint's APIs. Those of its servers are added after.
    pub fn of_apis(endpoint: &BackendSettings) -> Self {
        Self {
            version: VERSION,
            endpoint: endpoint.endpoint.clone(),
            tools: api_tools(&endpoint.tools, &endpoint.auth.rules),
        }
    }

    pub fn add(&mut self, name: &str, server: &str, definition: Value) {
        self.tools.insert(
            name.to_owned(),
            LockedTool { backend: server.to_owned(), route: None, tags: Vec::new(), definition },
        );
    }

    pub fn parse(text: &str, endpoint: &str) -> Result<Self, LockError> {
        #[derive(Deserialize)]
        struct Head {
            version: u64,
        }
        let broken = |error: serde_json::Error| LockError::Broken(error.to_string());
        let Head { version } = serde_json::from_str(text).map_err(broken)?;
        if version != VERSION {
            return Err(LockError::Version(version));
        }
        let lock: Self = serde_json::from_str(text).map_err(broken)?;
        match lock.tools.iter().find(|(_, tool)| !tool.definition["name"].is_string()) {
            _ if lock.endpoint != endpoint => Err(LockError::Endpoint(lock.endpoint)),
            Some((name, _)) => Err(LockError::Broken(format!("the definition of {name:?} has no name"))),
            None => Ok(lock),
        }
    }

    /// The tools are sorted. A definition keeps its order, which a model sees.
    pub fn to_text(&self) -> Result<String, String> {
        let text = format!("{:#}\n", json!(self));
        (text.len() as u64 <= MAX_FILE)
            .then_some(text)
            .ok_or_else(|| "it would be larger than 16 MiB; offer fewer tools".to_owned())
    }

    /// One line for each tool that `newer` adds, drops or changes. Where other rules may now find a tool, `rules_of` names them.
    pub fn changes_to(&self, newer: &Self, rules_of: impl Fn(&str) -> String) -> Vec<String> {
        let dropped = self.tools.keys().filter(|name| !newer.tools.contains_key(*name));
        let describe = |(name, tool): (&String, &LockedTool)| {
            let (shown, older) = (name.escape_debug(), self.tools.get(name));
            let change = match older {
                None => format!("+ {shown} (of {})", tool.backend),
                Some(older) if older == tool => return None,
                Some(older) => format!("~ {shown}: {}", older.changed_parts(tool).join(", ").escape_debug()),
            };
            let has_same_rules = older.is_some_and(|older| older.is_placed_like(tool));
            Some(if has_same_rules { change } else { format!("{change}; now under {}", rules_of(name)) })
        };
        newer
            .tools
            .iter()
            .filter_map(describe)
            .chain(dropped.map(|name| format!("- {}", name.escape_debug())))
            .collect()
    }
}

impl LockedTool {
    /// Whether the same rules find it as `other`.
    fn is_placed_like(&self, other: &Self) -> bool {
        let route = |tool: &Self| tool.route.as_deref().map(plain_route);
        self.backend == other.backend && route(self) == route(other) && self.tags == other.tags
    }

    fn changed_parts(&self, other: &Self) -> Vec<String> {
        let own = [
            ("backend", self.backend != other.backend),
            ("route", self.route != other.route),
            ("tags", self.tags != other.tags),
        ];
        let members = [self, other]
            .into_iter()
            .filter_map(|tool| tool.definition.as_object())
            .flat_map(|definition| definition.keys());
        let members = members.map(|key| (key.as_str(), self.definition[key] != other.definition[key]));
        let mut parts: Vec<_> =
            own.into_iter().chain(members).filter(|(_, differs)| *differs).map(|(part, _)| part.to_owned()).collect();
        parts.sort();
        parts.dedup();
        parts
    }
}

/// Pins the tools of `rules` to the file at `path`. Returns a sentence for each of the APIs' tools that has drifted.
pub(super) fn apply(
    path: &Path,
    tools: &BTreeMap<String, Tool>,
    apis: &Apis,
    rules: &mut Rules,
    key: &Cursor,
) -> Vec<String> {
    let (path, endpoint) = (key.resolve(path), &key.path()[1]);
    let text = key.findings().files.read_text(&path).map_err(LockError::Unreadable);
    let lock = text.and_then(|text| Lock::parse(&text, endpoint)).map_err(|why| format!("{} {why}", path.display()));
    let Some(lock) = key.or_error(lock) else { return Vec::new() };
    rules.is_locked = true;
    rules.servers.iter_mut().for_each(|server| server.locked = Some(Listing::default()));

    let binder = Binder::new(rules, tools.keys(), apis, &key.endpoint().at("tools"));
    let (mut live, mut drift) = (api_tools(tools, rules), Vec::new());
    let locked_names: HashSet<_> = lock.tools.keys().cloned().collect();
    for (name, locked) in lock.tools {
        let pinned = Arc::new(ListedTool::locked(locked.definition.to_string(), rules.allow_anonymous));
        let server = rules.servers.iter_mut().find(|server| server.name == locked.backend && locked.route.is_none());
        if let Some(listing) = server.and_then(|server| server.locked.as_mut()) {
            listing.insert(locked.definition["name"].as_str().unwrap_or_default(), pinned);
            continue;
        }
        let (tool, api) = (live.remove(&name), apis.all.iter().find(|api| api.name == locked.backend));
        let change = match &tool {
            Some(tool) if *tool == locked => None,
            Some(tool) => Some(format!("has changed ({})", locked.changed_parts(tool).join(", "))),
            None if api.is_some_and(|api| api.base.is_err()) => None,
            None => Some("is gone".to_owned()),
        };
        drift.extend(change.as_ref().map(|change| format!("{name} of {} {change}", locked.backend)));
        // Rules are bound to the tool as the lock has it, so drift never leaves one idle and stops the config.
        let is_open = tool.as_ref().is_some_and(|tool| tool.is_placed_like(&locked));
        if let Some(own) = is_open.then(|| rules.own_tools.remove(&name)).flatten() {
            rules.add_own_tool(&name, OwnTool { locked: Some(pinned), ..own });
        } else if tool.is_some() || api.is_some() && !rules.own_tools.contains_key(&name) {
            let mut own = binder.of_locked(&name, &locked, pinned, rules);
            own.closed = change.map(|change| format!("it {change} since the lock")).or(own.closed);
            rules.add_own_tool(&name, own);
        }
    }
    for (name, tool) in live {
        let is_admitted = !locked_names.contains(&name)
            && rules.tools.exact(&name).is_some_and(|rule| rule.is_optional && rule.access.is_some());
        if let Some(own) = rules.own_tools.get_mut(&name).filter(|_| !is_admitted) {
            own.closed = Some("the lock lacks it".to_owned());
        }
        drift.push(format!("{name} of {} is new", tool.backend));
    }
    if !drift.is_empty() {
        key.warn(
            format!("{} tool(s) are not as the lock has them, as {}", drift.len(), drift[0]),
            "run `doorward lock`, and review the change",
        );
    }
    drift
}

fn api_tools(tools: &BTreeMap<String, Tool>, rules: &Rules) -> BTreeMap<String, LockedTool> {
    let describe = |(name, tool): (&String, &Tool)| {
        let (local, own) = (tool.local.as_ref()?, rules.own_tools.get(name)?);
        let handler = local.handler().filter(|handler| handler.api.is_some())?;
        let (mut definition, mut tags) = (Value::clone(&local.listing), handler.tags.clone());
        if let Some(declared) = own.tool.declared.rule() {
            let schemes = declared.schemes().iter().filter_map(Scheme::scopes);
            definition["securitySchemes"] =
                schemes.map(|scopes| json!({ "type": "oauth2", "scopes": scopes })).collect();
        }
        tags.sort();
        Some((
            name.clone(),
            LockedTool { backend: own.backend.clone(), route: Some(handler.describe()), tags, definition },
        ))
    };
    tools.iter().filter_map(describe).collect()
}
