//! The lock file: an endpoint's tools, pinned for review. Users keep it, so every version must open for good.

use std::collections::BTreeMap;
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
const FIX: &str = "`doorward lock` writes it";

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
    route: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    tags: Vec<String>,
    /// Its entry in its backend's list.
    definition: Value,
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

    pub fn parse(text: &str, endpoint: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Head {
            version: u64,
        }
        let broken = |error: serde_json::Error| format!("is no whole lock file ({error})");
        match serde_json::from_str::<Head>(text).map_err(broken)?.version {
            VERSION => {}
            other => {
                return Err(format!(
                    "has version {other}, and this Doorward reads only version {VERSION}; upgrade Doorward"
                ));
            }
        }
        let lock: Self = serde_json::from_str(text).map_err(broken)?;
        match lock.tools.iter().find(|(_, tool)| !tool.definition["name"].is_string()) {
            _ if lock.endpoint != endpoint => {
                Err(format!("is the lock of the endpoint {:?}; give each endpoint a file of its own", lock.endpoint))
            }
            Some((name, _)) => Err(format!("is no whole lock file (the definition of {name:?} has no name)")),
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

    /// One line for each tool that `newer` adds, drops or changes.
    pub fn changes_to(&self, newer: &Self) -> Vec<String> {
        let dropped = self
            .tools
            .keys()
            .filter(|name| !newer.tools.contains_key(*name))
            .map(|name| format!("- {}", name.escape_debug()));
        let describe = |(name, tool): (&String, &LockedTool)| match self.tools.get(name) {
            None => Some(format!("+ {} (of {})", name.escape_debug(), tool.backend)),
            Some(older) => (older != tool)
                .then(|| format!("~ {}: {}", name.escape_debug(), older.changed_parts(tool).join(", ").escape_debug())),
        };
        newer.tools.iter().filter_map(describe).chain(dropped).collect()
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
    let text = key.findings().files.read_text(&path).map_err(|why| format!("cannot be read: {why}"));
    let lock =
        text.and_then(|text| Lock::parse(&text, endpoint)).map_err(|why| format!("{} {why}; {FIX}", path.display()));
    let Some(lock) = key.or_error(lock) else { return Vec::new() };
    rules.is_locked = true;
    rules.servers.iter_mut().for_each(|server| server.locked = Some(Listing::default()));

    let binder = Binder::new(rules, tools.keys(), apis, &key.endpoint().at("tools"));
    let (mut live, mut drift) = (api_tools(tools, rules), Vec::new());
    for (name, locked) in lock.tools {
        let pinned = Arc::new(ListedTool::locked(locked.definition.to_string(), rules.allow_anonymous));
        let server = rules.servers.iter_mut().find(|server| server.name == locked.backend && locked.route.is_none());
        let is_unread = apis.all.iter().any(|api| api.name == locked.backend && api.base.is_err())
            && !rules.own_tools.contains_key(&name);
        if let Some(listing) = server.and_then(|server| server.locked.as_mut()) {
            listing.insert(locked.definition["name"].as_str().unwrap_or_default(), pinned);
        } else if let Some((tool, mut own)) =
            live.remove(&name).and_then(|tool| Some((tool, rules.own_tools.remove(&name)?)))
        {
            let change = (tool != locked)
                .then(|| format!("{name} of {} has another {}", tool.backend, locked.changed_parts(&tool).join(", ")));
            own.closed = own.closed.or(change
                .clone()
                .filter(|_| !tool.is_placed_like(&locked))
                .map(|change| format!("{change} than in the lock")));
            rules.add_own_tool(&name, OwnTool { locked: Some(pinned), ..own });
            drift.extend(change);
        } else if is_unread {
            binder.add_unread(&name, &locked.backend, (&locked.route.unwrap_or_default(), &locked.tags), pinned, rules);
        } else {
            drift.push(format!("{name} of {} is gone", locked.backend));
        }
    }
    for (name, tool) in live {
        let is_admitted = rules.tools.exact(&name).is_some_and(|rule| rule.is_optional && rule.access.is_some());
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
