//! The document's schemas, as one tool's JSON Schema 2020-12 that stands alone.

use std::collections::{HashMap, HashSet, VecDeque};

use serde_json::{Map, Value, json};

use super::document::Document;
use super::keywords;
use super::node::Node;
use crate::backends::rest::validation::is_pattern;

/// Past either, a definition stands for any value. In some documents every schema leads to every other.
const MAX_DEFINITIONS: usize = 200;
const FULL: usize = 64 * 1024;
/// Past this the operation is not served.
const MAX_WEIGHT: usize = 1024 * 1024;

/// What may stand beside a `$ref` without changing which values fit.
const ANNOTATIONS: [&str; 6] = ["title", "description", "default", "deprecated", "example", "examples"];

#[derive(Clone, Copy, PartialEq)]
pub enum Strictness {
    Exact,
    /// Without the keywords under which a definition that was left out would refuse a good value.
    Lenient,
}

/// Converts the schemas of one tool, and gathers the definitions that they use.
pub struct Schemas<'d> {
    pub document: &'d Document,
    strictness: Strictness,
    /// By the identity of what they define.
    names: HashMap<usize, String>,
    waiting: VecDeque<(String, &'d Node)>,
    /// Of all that has been read, in the unit of [`Node::weight`].
    pub weight: usize,
    pub has_left_out: bool,
}

impl<'d> Schemas<'d> {
    pub fn new(document: &'d Document, strictness: Strictness) -> Self {
        Self { document, strictness, names: HashMap::new(), waiting: VecDeque::new(), weight: 0, has_left_out: false }
    }

    /// An argument's schema. A `$ref` at its top is written out, since clients build their forms from its `type`.
    pub fn argument(&mut self, written: &'d Node) -> Result<Value, String> {
        self.document.follow(written)?;
        let is_bare = || written.members().iter().all(|(name, _)| *name == "$ref" || ANNOTATIONS.contains(name));
        let Some(target) = self.document.target(written)?.filter(|_| is_bare() && self.weight < FULL) else {
            return self.convert(written, &HashSet::new()).map(as_object);
        };
        let mut schema = self.argument(target)?;
        for name in ANNOTATIONS {
            if let Some(value) = written.get(name).and_then(|value| keywords::plain(name, value)) {
                self.spend(written[name].weight())?;
                schema[name] = value;
            }
        }
        Ok(schema)
    }

    /// Those that the converted schemas use, nearest first.
    pub fn definitions(&mut self) -> Result<Map<String, Value>, String> {
        let mut definitions = Map::new();
        while let Some((name, written)) = self.waiting.pop_front() {
            let schema = if self.weight < FULL { self.convert(written, &HashSet::new())? } else { self.leave_out() };
            definitions.insert(name, schema);
        }
        Ok(definitions)
    }

    /// The properties of `schema` and its `allOf` that only the server sets.
    pub fn read_only(&mut self, schema: &'d Node) -> Result<HashSet<&'d str>, String> {
        let mut names = HashSet::new();
        for part in self.document.parts(schema, &["allOf"])? {
            for (name, property) in part["properties"].members() {
                let parts = self.document.parts(property, &["allOf"]);
                self.spend(parts.as_ref().map_or(1, Vec::len))?;
                // What is wrong with a property that is kept shows when it is converted.
                if property["readOnly"].is_true()
                    || parts.is_ok_and(|all| all.iter().any(|part| part["readOnly"].is_true()))
                {
                    names.insert(name);
                }
            }
        }
        Ok(names)
    }

    pub fn spend(&mut self, weight: usize) -> Result<(), String> {
        self.weight += weight;
        if self.weight > MAX_WEIGHT { Err("its schema is larger than 1 MiB".to_owned()) } else { Ok(()) }
    }

    /// `outer` are the read-only properties of the schema that `written` is a branch of.
    fn convert(&mut self, written: &'d Node, outer: &HashSet<&'d str>) -> Result<Value, String> {
        if let Some(flag) = written.flag() {
            return Ok(flag.into());
        }
        let names_properties = ["properties", "required", "allOf"].iter().any(|keyword| written.get(keyword).is_some());
        let mut hidden = if names_properties { self.read_only(written)? } else { HashSet::new() };
        self.spend(outer.len())?;
        hidden.extend(outer);
        let ignores_siblings = self.document.is_3_0 && written["$ref"].text().is_some();
        let mut schema = Map::new();
        for (keyword, value) in written.members() {
            self.spend(keyword.len())?;
            if ignores_siblings && keyword != "$ref" && !ANNOTATIONS.contains(&keyword) {
                continue;
            }
            if let Some((keyword, value)) = self.keyword(keyword, value, written, &hidden)? {
                schema.entry(keyword).or_insert(value);
            }
        }
        Ok(keywords::modernised(written, schema))
    }

    fn keyword(
        &mut self,
        keyword: &'d str,
        value: &'d Node,
        schema: &'d Node,
        hidden: &HashSet<&'d str>,
    ) -> Result<Option<(&'d str, Value)>, String> {
        let (none, is_lenient) = (&HashSet::new(), self.strictness == Strictness::Lenient);
        let is_schema = value.is_map() || value.flag().is_some();
        let is_list = !value.items().is_empty();
        Ok(Some(match keyword {
            "$ref" => return Ok(self.reference(schema)?.map(|to| (keyword, to))),
            // A discriminator tells branches apart that may well overlap.
            "oneOf" if is_list && (is_lenient || schema.get("discriminator").is_some()) => {
                ("anyOf", self.list(value, hidden)?)
            }
            "allOf" | "anyOf" | "oneOf" if is_list => (keyword, self.list(value, hidden)?),
            "prefixItems" | "items" if is_list => ("prefixItems", self.list(value, none)?),
            "not" | "if" | "then" | "else" | "maxContains" | "unevaluatedProperties" | "unevaluatedItems"
                if is_lenient =>
            {
                return Ok(None);
            }
            "items"
            | "contains"
            | "additionalProperties"
            | "propertyNames"
            | "not"
            | "if"
            | "then"
            | "else"
            | "unevaluatedProperties"
            | "unevaluatedItems"
                if is_schema =>
            {
                (keyword, self.convert(value, none)?)
            }
            "properties" => (keyword, self.map(value, |name| !hidden.contains(name))?),
            "patternProperties" => (keyword, self.map(value, is_pattern)?),
            "dependentSchemas" => (keyword, self.map(value, |_| true)?),
            "required" if is_list => {
                self.spend(value.weight())?;
                let mut seen = HashSet::new();
                let names = value.items().iter().filter_map(Node::text);
                (keyword, names.filter(|name| !hidden.contains(name) && seen.insert(*name)).collect())
            }
            _ => {
                let Some(kept) = keywords::plain(keyword, value) else { return Ok(None) };
                self.spend(kept.as_str().map_or_else(|| value.weight(), str::len))?;
                (keyword, kept)
            }
        }))
    }

    fn list(&mut self, written: &'d Node, hidden: &HashSet<&'d str>) -> Result<Value, String> {
        self.spend(written.items().len())?;
        written.items().iter().map(|item| self.convert(item, hidden)).collect()
    }

    fn map(&mut self, written: &'d Node, keeps: impl Fn(&str) -> bool) -> Result<Value, String> {
        let mut schemas = Map::new();
        for (name, schema) in written.members().into_iter().filter(|(name, _)| keeps(name)) {
            self.spend(name.len() + 16)?;
            schemas.insert(name.to_owned(), self.convert(schema, &HashSet::new())?);
        }
        Ok(schemas.into())
    }

    /// The new text of the `$ref` in `schema`, unless its target is left out.
    fn reference(&mut self, schema: &'d Node) -> Result<Option<Value>, String> {
        self.document.follow(schema)?;
        let Some(target) = self.document.target(schema)? else { return Ok(None) };
        if !self.names.contains_key(&target.identity()) {
            if self.names.len() == MAX_DEFINITIONS {
                self.leave_out();
                return Ok(None);
            }
            let name = self.free_name(schema["$ref"].text().unwrap_or_default());
            self.names.insert(target.identity(), name.clone());
            self.waiting.push_back((name, target));
        }
        Ok(Some(format!("#/$defs/{}", self.names[&target.identity()]).into()))
    }

    fn free_name(&self, reference: &str) -> String {
        let last = reference.rsplit(['/', '#']).find(|step| !step.is_empty()).unwrap_or("schema");
        let plain = |c: char| if c.is_ascii_alphanumeric() || "-.".contains(c) { c } else { '_' };
        let wanted: String = last.chars().take(100).map(plain).collect();
        let numbered = (2..).map(|number| format!("{wanted}_{number}"));
        let is_free = |name: &String| self.names.values().all(|taken| taken != name);
        [wanted.clone()].into_iter().chain(numbered).find(is_free).unwrap_or_default()
    }

    fn leave_out(&mut self) -> Value {
        self.has_left_out = true;
        json!({})
    }
}

/// Clients expect each property's schema to be an object.
fn as_object(schema: Value) -> Value {
    match schema {
        Value::Bool(true) => json!({}),
        Value::Bool(false) => json!({ "not": {} }),
        object => object,
    }
}
