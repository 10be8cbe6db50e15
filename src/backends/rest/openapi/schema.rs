//! The document's schemas, as one tool's JSON Schema 2020-12 that stands alone.

use std::collections::{HashMap, HashSet, VecDeque};

use serde_json::{Map, Value, json};

use super::document::Document;
use super::keywords;
use super::node::Node;
use crate::backends::rest::hosts::SUBTYPES;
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

/// A schema with a discriminator means two things.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Role {
    /// Any of its subtypes.
    Whole,
    /// Its own properties, which a subtype extends.
    Base,
}

/// A schema that a discriminator chooses.
struct Subtype<'d> {
    reference: String,
    schema: &'d Node,
    /// Of the discriminator's property.
    values: Vec<String>,
}

/// Converts the schemas of one tool, and gathers the definitions that they use.
pub struct Schemas<'d> {
    pub document: &'d Document,
    strictness: Strictness,
    /// By the identity of what they define.
    names: HashMap<(usize, Role), String>,
    waiting: VecDeque<(String, &'d Node, Role)>,
    /// The identities of the schemas that stand for a file in multipart.
    pub files: HashSet<usize>,
    /// Of all that has been read, in the unit of [`Node::weight`].
    pub weight: usize,
    pub has_left_out: bool,
}

impl<'d> Schemas<'d> {
    pub fn new(document: &'d Document, strictness: Strictness) -> Self {
        Self {
            document,
            strictness,
            names: HashMap::new(),
            waiting: VecDeque::new(),
            files: HashSet::new(),
            weight: 0,
            has_left_out: false,
        }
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
        while let Some((name, written, role)) = self.waiting.pop_front() {
            let schema =
                if self.weight < FULL { self.convert_as(role, written, &HashSet::new())? } else { self.leave_out() };
            definitions.insert(name, schema);
        }
        Ok(definitions)
    }

    /// The properties of `schema` and its `allOf` that only the server sets.
    pub fn read_only(&mut self, schema: &'d Node) -> Result<HashSet<&'d str>, String> {
        let mut names = HashSet::new();
        for part in self.document.parts(schema, &["allOf"])? {
            for (name, property) in self.document.properties(part)? {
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
        self.convert_as(Role::Whole, written, outer)
    }

    fn convert_as(&mut self, role: Role, written: &'d Node, outer: &HashSet<&'d str>) -> Result<Value, String> {
        if let Some(flag) = written.flag() {
            return Ok(flag.into());
        }
        let names_properties = ["properties", "required", "allOf"].iter().any(|keyword| written.get(keyword).is_some());
        let mut hidden = if names_properties { self.read_only(written)? } else { HashSet::new() };
        self.spend(outer.len())?;
        hidden.extend(outer);
        let ignores_siblings = self.document.is_before_3_1 && written["$ref"].text().is_some();
        let mut schema = Map::new();
        for (keyword, value) in written.members() {
            self.spend(keyword.len())?;
            if ignores_siblings && keyword != "$ref" && !ANNOTATIONS.contains(&keyword) {
                continue;
            }
            // A subtype that led back to the list of subtypes would be checked without end.
            if role == Role::Base && matches!(keyword, "oneOf" | "anyOf") {
                continue;
            }
            if let Some((keyword, value)) = self.keyword(keyword, value, written, &hidden)? {
                schema.entry(keyword).or_insert(value);
            }
        }
        if role == Role::Whole {
            schema.extend(self.listed_subtypes(written).map(|subtypes| (SUBTYPES.to_owned(), subtypes)));
        }
        let schema = keywords::modernised(written, schema);
        Ok(if self.files.contains(&written.identity()) { keywords::file_argument(schema) } else { schema })
    }

    /// One schema for each subtype of `parent`, with the value that chooses it.
    fn listed_subtypes(&mut self, parent: &'d Node) -> Option<Value> {
        let discriminator = parent.get("discriminator")?;
        let property = discriminator["propertyName"].text().or(discriminator.text())?;
        let mut listed = Vec::new();
        for Subtype { reference, schema, values } in self.subtypes(parent) {
            self.weight += property.len() + reference.len() + values.iter().map(String::len).sum::<usize>();
            let parts = self.document.parts(schema, &["allOf"]).unwrap_or_default();
            let names_itself = |part: &&Node| {
                let own = &part["properties"][property];
                part.identity() != parent.identity() && own.get("enum").or(own.get("const")).is_some()
            };
            let mut subtype = json!({ "required": [property] });
            if !parts.iter().any(names_itself) {
                subtype["properties"] = json!({ property: { "enum": values } });
            }
            if schema.identity() != parent.identity() {
                subtype["$ref"] = self.define(&reference, schema, Role::Whole)?;
            }
            listed.push(subtype);
        }
        (!listed.is_empty()).then(|| listed.into())
    }

    /// The branches of `parent`, or else the schemas that its mapping names or that extend it. Empty if a branch has no name.
    fn subtypes(&self, parent: &'d Node) -> Vec<Subtype<'d>> {
        let document = self.document;
        let to_reference = |text: &str| if text.contains('#') { text.to_owned() } else { document.reference_to(text) };
        let mapping = parent["discriminator"]["mapping"].members().into_iter().take(MAX_DEFINITIONS);
        let mapping: Vec<_> =
            mapping.filter_map(|(value, target)| Some((value, to_reference(target.text()?)))).collect();
        let references: Option<Vec<_>> = match parent.get("oneOf").or(parent.get("anyOf")) {
            Some(branches) => branches.items().iter().map(|branch| branch["$ref"].text().map(str::to_owned)).collect(),
            None => {
                let extensions =
                    document.extensions(parent).iter().take(MAX_DEFINITIONS).map(|name| document.reference_to(name));
                Some(mapping.iter().map(|(_, reference)| reference.clone()).chain(extensions).collect())
            }
        };
        let mut subtypes = Vec::<Subtype<'d>>::new();
        let mapped: Vec<_> =
            mapping.iter().filter_map(|(value, to)| Some((*value, document.resolve(to).ok()?))).collect();
        for reference in references.unwrap_or_default().into_iter().take(2 * MAX_DEFINITIONS) {
            let Ok(schema) = document.resolve(&reference) else { continue };
            let own = mapped.iter().filter(|(_, target)| target.identity() == schema.identity());
            let mut values: Vec<_> = own.map(|(value, _)| (*value).to_owned()).collect();
            values.extend(values.is_empty().then(|| last_step(&reference).to_owned()));
            if subtypes.iter().all(|other| other.schema.identity() != schema.identity()) {
                subtypes.push(Subtype { reference, schema, values });
            }
        }
        subtypes
    }

    /// Whether the converted `schema` may take a value that the document's refuses. Then it cannot be what a `oneOf`
    /// tells apart, or a `not` rules out.
    fn is_widened(&mut self, schema: &'d Node) -> bool {
        const MAX_PARTS: usize = 256;
        let (mut open, mut seen) = (vec![schema], HashSet::new());
        while let Some(part) = open.pop().filter(|_| seen.len() < MAX_PARTS) {
            if seen.insert(part.identity()) {
                if keywords::has_unenforced(part) {
                    return true;
                }
                open.extend(part.items().iter().chain(self.document.target(part).ok().flatten()));
                open.extend(["allOf", "anyOf", "oneOf", "items"].iter().filter_map(|keyword| part.get(keyword)));
                open.extend(
                    self.document.properties(part).unwrap_or_default().into_iter().map(|(_, property)| property),
                );
            }
        }
        self.weight += seen.len();
        false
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
            "$dynamicRef" => return Err("a schema has a $dynamicRef".to_owned()),
            // A discriminator tells branches apart that may well overlap.
            "oneOf" if is_list && (is_lenient || schema.get("discriminator").is_some() || self.is_widened(value)) => {
                ("anyOf", self.list(value, hidden)?)
            }
            "allOf" | "anyOf" | "oneOf" if is_list => (keyword, self.list(value, hidden)?),
            "prefixItems" | "items" if is_list => ("prefixItems", self.list(value, none)?),
            "not" | "if" | "then" | "else" | "maxContains" | "unevaluatedProperties" | "unevaluatedItems"
                if is_lenient =>
            {
                return Ok(None);
            }
            "not" if self.is_widened(value) => return Ok(None),
            "if" | "then" | "else" if self.is_widened(&schema["if"]) => return Ok(None),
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
            "properties" => (keyword, self.map(self.document.follow(value)?, |name| !hidden.contains(name))?),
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
        let document = self.document;
        document.follow(schema)?;
        let Some(target) = document.target(schema)? else { return Ok(None) };
        let holds_it = |subtype: &Subtype<'_>| {
            document
                .parts(subtype.schema, &["allOf"])
                .is_ok_and(|parts| parts.iter().any(|part| part.identity() == schema.identity()))
        };
        let is_extended = target.get("discriminator").is_some() && self.subtypes(target).iter().any(holds_it);
        let role = if is_extended { Role::Base } else { Role::Whole };
        Ok(self.define(schema["$ref"].text().unwrap_or_default(), target, role))
    }

    /// The `$ref` of the definition that `target` becomes, unless there are too many.
    fn define(&mut self, reference: &str, target: &'d Node, role: Role) -> Option<Value> {
        let key = (target.identity(), role);
        if !self.names.contains_key(&key) {
            if self.names.len() == MAX_DEFINITIONS {
                self.leave_out();
                return None;
            }
            let name = self.free_name(reference);
            self.names.insert(key, name.clone());
            self.waiting.push_back((name, target, role));
        }
        Some(format!("#/$defs/{}", self.names[&key]).into())
    }

    fn free_name(&self, reference: &str) -> String {
        let plain = |c: char| if c.is_ascii_alphanumeric() || "-.".contains(c) { c } else { '_' };
        let wanted: String = last_step(reference).chars().take(100).map(plain).collect();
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

fn last_step(reference: &str) -> &str {
    reference.rsplit(['/', '#']).find(|step| !step.is_empty()).unwrap_or("schema")
}
