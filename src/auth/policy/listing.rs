//! What one MCP server lists, cut down to what decides on a call.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use serde_json::{Value, json};

use super::{Rule, Scheme, is_scope};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Inputs, List, uri};

const HASH_DIGITS: usize = 12;

/// Names are the server's own.
#[derive(Clone, Debug, Default)]
pub struct Listing {
    tools: HashMap<String, Arc<ListedTool>>,
    /// For each of a widget's `uri::widget_keys`, the tools that name it.
    pub(super) widget_tools: HashMap<String, Vec<String>>,
    /// For each scope, the tools that declare it.
    pub(super) scope_tools: BTreeMap<String, Vec<String>>,
    /// For each of FastMCP's hashes, the tools that have it.
    hashed_tools: HashMap<String, Vec<String>>,
    prompts: HashSet<String>,
    events: HashSet<String>,
    /// Each URI as it is listed, by its canonical form.
    resources: HashMap<String, String>,
    templates: Vec<String>,
    /// Whether the server has resources at all, listed or not.
    pub has_resources: bool,
    /// Equal for two listings of the same entries.
    fingerprint: u64,
    weight: usize,
    allow_anonymous: bool,
}

#[derive(Clone, Debug, Default)]
pub struct ListedTool {
    pub declared: Declared,
    pub inputs: Inputs,
    /// Its entry in a list, where a lock pins that.
    pub definition: Option<String>,
    widgets: Vec<String>,
    hash: Option<String>,
    /// Of its entry's text.
    fingerprint: u64,
}

/// What a tool says of who may call it.
#[derive(Clone, Debug, Default)]
pub enum Declared {
    #[default]
    Nothing,
    Schemes(Arc<Rule>),
    /// It closes the tool.
    Unreadable,
}

impl Listing {
    /// Without `allow_anonymous`, a declared `noauth` is ignored.
    pub fn new(allow_anonymous: bool) -> Self {
        Self { allow_anonymous, ..Self::default() }
    }

    /// Takes in the text of one entry of `list`. A tool whose name is in doubt is closed under each.
    pub fn add(&mut self, list: List, text: &str) {
        let entry = Object::parse_wide(text).unwrap_or_default();
        self.fingerprint = self.fingerprint.wrapping_add(fingerprint(text));
        for name in entry.members().filter(|(key, _)| *key == list.key()).filter_map(|(_, name)| json::string(name)) {
            match list {
                List::Tools => {
                    let tool = ListedTool::read(&entry, text, self.tool(&name), self.allow_anonymous);
                    self.insert(&name, Arc::new(tool));
                }
                _ => self.insert_name(list, &name),
            }
        }
    }

    pub fn insert(&mut self, name: &str, tool: Arc<ListedTool>) {
        let note = |tools: &mut Vec<String>| tools.push(name.to_owned());
        tool.widgets.iter().for_each(|key| note(self.widget_tools.entry(key.clone()).or_default()));
        tool.declared.scopes().for_each(|scope| note(self.scope_tools.entry(scope.clone()).or_default()));
        tool.hash.iter().for_each(|hash| note(self.hashed_tools.entry(hash.clone()).or_default()));
        let mentions = tool.widgets.iter().chain(tool.declared.scopes()).chain(&tool.hash);
        self.weight += mentions.map(|key| 256 + 2 * key.len() + name.len()).sum::<usize>();
        self.weight += 256 + name.len() + tool.inputs.weight();
        self.tools.insert(name.to_owned(), tool);
    }

    /// Takes in a prompt, an event, a resource or a template.
    pub(super) fn insert_name(&mut self, list: List, name: &str) {
        self.weight += 96 + 2 * name.len();
        match list {
            List::Tools => {}
            List::Prompts => drop(self.prompts.insert(name.to_owned())),
            List::Events => drop(self.events.insert(name.to_owned())),
            List::Resources => drop(self.resources.insert(uri::canonical(name), name.to_owned())),
            List::Templates => self.templates.push(name.to_owned()),
        }
    }

    pub fn tool(&self, name: &str) -> Option<&Arc<ListedTool>> {
        self.tools.get(name)
    }

    pub fn tools(&self) -> impl ExactSizeIterator<Item = (&str, &Arc<ListedTool>)> {
        self.tools.iter().map(|(name, tool)| (name.as_str(), tool))
    }

    pub fn prompts(&self) -> impl Iterator<Item = &str> {
        self.prompts.iter().map(String::as_str)
    }

    pub fn has_event(&self, name: &str) -> bool {
        self.events.contains(name)
    }

    pub fn has_prompt(&self, name: &str) -> bool {
        self.prompts.contains(name)
    }

    /// The URIs that it lists, or names as widgets.
    pub fn uris(&self) -> impl Iterator<Item = &str> {
        self.resources.values().chain(self.widget_tools.keys()).map(String::as_str)
    }

    /// Whether it lists `uri`, names it as a widget, or has a template for it.
    pub fn has_resource(&self, uri: &uri::ResourceUri) -> bool {
        let is_widget = || uri.is_widget() && uri.widget_keys().iter().any(|key| self.widget_tools.contains_key(key));
        self.resources.contains_key(uri.canonical())
            || is_widget()
            || self.templates.iter().any(|template| fits(template, uri.as_sent()))
    }

    /// The tools that FastMCP would run for `alias`.
    pub fn aliased(&self, alias: &str) -> &[String] {
        alias_hash(alias).and_then(|hash| self.hashed_tools.get(hash)).map_or(&[], Vec::as_slice)
    }

    /// The tools that are closed because their schemes cannot be understood.
    pub fn unreadable(&self) -> impl Iterator<Item = &str> {
        self.tools().filter(|(_, tool)| tool.declared == Declared::Unreadable).map(|(name, _)| name)
    }

    pub fn fingerprint(&self) -> u64 {
        self.fingerprint.wrapping_add(self.has_resources.into())
    }

    /// About how many bytes it holds.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.weight
    }
}

impl ListedTool {
    /// One that Doorward serves itself. Any one set of `scopes` suffices.
    pub fn own(inputs: Inputs, scopes: Vec<Vec<String>>) -> Self {
        Self { declared: Declared::of(scopes.into_iter().map(Scheme::OAuth2).collect()), inputs, ..Self::default() }
    }

    /// One that a lock file defines.
    pub fn locked(definition: String, allow_anonymous: bool) -> Self {
        let tool = Self::read(&Object::parse_wide(&definition).unwrap_or_default(), &definition, None, allow_anonymous);
        Self { definition: Some(definition), ..tool }
    }

    /// Whether it was read from just this text.
    pub fn is_read_from(&self, text: &str) -> bool {
        self.fingerprint == fingerprint(text)
    }

    /// `twin` is an earlier entry of the same name. A tool that is declared in two ways is closed.
    fn read(entry: &Object<'_>, text: &str, twin: Option<&Arc<Self>>, allow_anonymous: bool) -> Self {
        // Only what bears on access is made a `Value`: a description that JavaScript has cut within a
        // surrogate pair has none.
        let meta =
            entry.get("_meta").filter(|text| text.starts_with('{')).map_or(Some(Object::default()), Object::parse_wide);
        let meta = meta.filter(|meta| !meta.has_duplicates() && !entry.has_duplicates());
        let declared = meta.as_ref().and_then(|meta| Declared::read(entry, meta, allow_anonymous));
        let declared = declared.filter(|declared| twin.is_none_or(|twin| twin.declared == *declared));

        let meta = meta.unwrap_or_default();
        let inner = |outer: &str, key: &str| Some(Object::parse_wide(meta.get(outer)?)?.string(key)?.into_owned());
        let naming = json!({
            "ui": { "resourceUri": inner("ui", "resourceUri") },
            "ui/resourceUri": meta.string("ui/resourceUri"),
            "openai/outputTemplate": meta.string("openai/outputTemplate"),
        });
        let mut inputs = twin.map(|twin| twin.inputs.clone()).unwrap_or_default();
        inputs.add(entry.get("inputSchema").unwrap_or_default());
        Self {
            declared: declared.unwrap_or(Declared::Unreadable),
            inputs,
            definition: None,
            widgets: mcp::widget_uris(&naming).flat_map(uri::widget_keys).collect(),
            hash: inner("fastmcp", "tool_hash"),
            fingerprint: fingerprint(text),
        }
    }
}

impl Declared {
    pub fn scopes(&self) -> impl Iterator<Item = &String> {
        self.rule().into_iter().flat_map(|rule| rule.schemes()).filter_map(Scheme::scopes).flatten()
    }

    pub fn rule(&self) -> Option<&Arc<Rule>> {
        if let Self::Schemes(rule) = self { Some(rule) } else { None }
    }

    fn of(schemes: Vec<Scheme>) -> Self {
        if schemes.is_empty() { Self::Nothing } else { Self::Schemes(Arc::new(Rule::declared(schemes))) }
    }

    /// The top-level member wins over its mirror in `_meta`. `None` if it cannot be understood.
    fn read(entry: &Object<'_>, meta: &Object<'_>, allow_anonymous: bool) -> Option<Self> {
        for text in [entry, meta].into_iter().filter_map(|holder| holder.get("securitySchemes")) {
            let list = serde_json::from_str::<Option<Vec<Value>>>(text).ok()?.unwrap_or_default();
            if !list.is_empty() {
                let mut schemes = list.iter().map(scheme).collect::<Option<Vec<_>>>()?;
                schemes.retain(|scheme| allow_anonymous || *scheme != Scheme::NoAuth);
                return Some(Self::of(schemes));
            }
        }
        Some(Self::Nothing)
    }
}

impl PartialEq for Declared {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Schemes(own), Self::Schemes(other)) => own.access == other.access,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }
}

/// FastMCP also runs a tool under an unlisted name: its hash, `_` and any text, since 4.2 with `__` in front.
pub fn alias_hash(name: &str) -> Option<&str> {
    let (hash, rest) = name.strip_prefix("__").unwrap_or(name).split_at_checked(HASH_DIGITS)?;
    (rest.starts_with('_') && hash.bytes().all(|byte| byte.is_ascii_hexdigit())).then_some(hash)
}

fn scheme(entry: &Value) -> Option<Scheme> {
    let scope = |scope: &Value| scope.as_str().filter(|scope| is_scope(scope)).map(str::to_owned);
    let scopes = match &entry["scopes"] {
        // A misspelt `scopes` must not read as "any valid token".
        Value::Null if entry.as_object()?.keys().any(|key| key != "scopes" && key.to_lowercase().contains("scope")) => {
            return None;
        }
        Value::Null => Vec::new(),
        list => list.as_array()?.iter().map(scope).collect::<Option<_>>()?,
    };
    match entry["type"].as_str()? {
        "oauth2" => Some(Scheme::OAuth2(scopes)),
        "noauth" if scopes.is_empty() => Some(Scheme::NoAuth),
        _ => None,
    }
}

/// Whether `uri` has the fixed parts of an RFC 6570 template, in their order.
fn fits(template: &str, uri: &str) -> bool {
    let Some((start, variable)) = template.split_once('{') else { return template == uri };
    let mut parts = variable.split('{').map(|part| part.split_once('}').map_or("", |(_, fixed)| fixed));
    let end = parts.next_back().unwrap_or_default();
    let between = uri.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    between.and_then(|between| parts.try_fold(between, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

/// Under a secret key, so that no server can make two texts pass for one.
fn fingerprint(text: &str) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(text)
}
