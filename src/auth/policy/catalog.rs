//! What an upstream's own tool list declares.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use super::{Scheme, is_scope};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Inputs, uri};

#[derive(Debug, Default, PartialEq)]
pub struct ToolList {
    tools: HashMap<String, Declared>,
    /// For each widget's canonical URI, the tools that name it.
    pub(super) widget_tools: HashMap<String, Vec<String>>,
    /// For each scope, the tools that declare it.
    pub(super) scope_tools: BTreeMap<String, Vec<String>>,
    /// By tool.
    pub(super) inputs: HashMap<String, Inputs>,
    allow_anonymous: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Declared {
    Nothing,
    /// Never empty.
    Schemes(Vec<Scheme>),
    /// It closes the tool.
    Unreadable,
}

impl ToolList {
    /// Without `allow_anonymous`, a declared `noauth` is ignored.
    pub fn new(tools: &[Value], allow_anonymous: bool) -> Self {
        let mut catalog = Self { allow_anonymous, ..Self::default() };
        tools.iter().for_each(|tool| catalog.add(tool, &tool["inputSchema"].to_string()));
        catalog
    }

    /// Takes in the text of one entry of a list. One whose name is in doubt is closed under each.
    pub fn add_entry(&mut self, text: &str) {
        let entry = Object::parse_wide(text).unwrap_or_default();
        let mut declaration = declaration(&entry);
        for name in entry.members().filter(|(key, _)| *key == "name").filter_map(|(_, name)| json::string(name)) {
            declaration["name"] = json!(name);
            self.add(&declaration, entry.get("inputSchema").unwrap_or_default());
        }
    }

    fn add(&mut self, tool: &Value, schema: &str) {
        let Some(name) = tool["name"].as_str() else { return };
        self.inputs.entry(name.to_owned()).or_default().merge(Inputs::of(schema));
        for widget in mcp::widget_uris(&tool["_meta"]).flat_map(uri::widget_keys) {
            self.widget_tools.entry(widget).or_default().push(name.to_owned());
        }
        self.insert(name, self.read(&tool["securitySchemes"], &tool["_meta"]));
    }

    /// Takes in what `other` says of the tools `names`, and of no other.
    pub fn copy_from(&mut self, other: &Self, names: &[&str]) {
        for (name, declared) in names.iter().filter_map(|name| other.tools.get_key_value(*name)) {
            self.insert(name, declared.clone());
            self.inputs.extend(other.inputs.get(name).map(|inputs| (name.clone(), inputs.clone())));
        }
        for (widget, tools) in &other.widget_tools {
            for tool in tools.iter().filter(|tool| names.contains(&tool.as_str())) {
                self.widget_tools.entry(widget.clone()).or_default().push(tool.clone());
            }
        }
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.tools.keys().map(String::as_str)
    }

    pub fn has(&self, name: &str) -> bool {
        self.tools.contains_key(name)
    }

    /// Whether it says of the tool `name` what `other` says.
    pub fn agrees(&self, other: &Self, name: &str) -> bool {
        self.tools.get(name) == other.tools.get(name)
    }

    /// About how many bytes it holds.
    pub fn weight(&self) -> usize {
        const EACH: usize = 192;
        let mentions = self.widget_tools.iter().chain(&self.scope_tools);
        let mentions = mentions.flat_map(|(key, tools)| tools.iter().map(move |tool| EACH + key.len() + tool.len()));
        let inputs = self.inputs.iter().map(|(name, inputs)| name.len() + size_of::<Inputs>() + inputs.weight());
        self.tools.keys().map(|name| EACH + name.len()).chain(mentions).chain(inputs).sum()
    }

    /// The tools that are closed because their schemes cannot be understood.
    pub fn unreadable(&self) -> impl Iterator<Item = &str> {
        self.tools.iter().filter(|(_, declared)| **declared == Declared::Unreadable).map(|(name, _)| name.as_str())
    }

    pub(super) fn declared(&self, name: &str) -> Option<&Declared> {
        self.tools.get(name)
    }

    /// A tool that is declared in two ways is closed.
    fn insert(&mut self, name: &str, declared: Declared) {
        match self.tools.get_mut(name) {
            Some(twin) if *twin == declared => {}
            Some(twin) => *twin = Declared::Unreadable,
            None => {
                let schemes = if let Declared::Schemes(schemes) = &declared { &schemes[..] } else { &[] };
                for scope in schemes.iter().filter_map(Scheme::scopes).flatten() {
                    self.scope_tools.entry(scope.clone()).or_default().push(name.to_owned());
                }
                self.tools.insert(name.to_owned(), declared);
            }
        }
    }

    /// The top-level member wins over its mirror in `_meta`.
    fn read(&self, schemes: &Value, meta: &Value) -> Declared {
        let says_something = |list: &&Value| !list.is_null() && list.as_array().is_none_or(|list| !list.is_empty());
        let Some(list) = [schemes, &meta["securitySchemes"]].into_iter().find(says_something) else {
            return Declared::Nothing;
        };
        let Some(mut schemes) = list.as_array().and_then(|list| list.iter().map(scheme).collect::<Option<Vec<_>>>())
        else {
            return Declared::Unreadable;
        };
        schemes.retain(|scheme| self.allow_anonymous || *scheme != Scheme::NoAuth);
        if schemes.is_empty() { Declared::Nothing } else { Declared::Schemes(schemes) }
    }
}

/// Those members of a tool's entry that bear on access. The rest is never made a `Value`: it may be
/// large, or have none, as a description that JavaScript has cut within a surrogate pair.
fn declaration(entry: &Object<'_>) -> Value {
    const UNREADABLE: &str = "unreadable";
    let read = |holder: &Object<'_>, key: &str| -> Value {
        serde_json::from_str(holder.get(key).unwrap_or("null")).unwrap_or_else(|_| json!(UNREADABLE))
    };
    let meta =
        entry.get("_meta").filter(|text| text.starts_with('{')).map_or(Some(Object::default()), Object::parse_wide);
    let Some(meta) = meta.filter(|meta| !meta.has_duplicates() && !entry.has_duplicates()) else {
        return json!({ "securitySchemes": UNREADABLE });
    };
    let ui = meta.get("ui").and_then(Object::parse_wide).unwrap_or_default();
    json!({
        "securitySchemes": read(entry, "securitySchemes"),
        "_meta": {
            "securitySchemes": read(&meta, "securitySchemes"),
            "ui": { "resourceUri": ui.string("resourceUri") },
            "ui/resourceUri": meta.string("ui/resourceUri"),
            "openai/outputTemplate": meta.string("openai/outputTemplate"),
        },
    })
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
