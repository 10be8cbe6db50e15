//! What a tool's input schema says of its arguments: which there are, and which travel in headers too.

use std::collections::{BTreeMap, BTreeSet};

use http::{HeaderMap, HeaderName};
use serde_json::Value;

use super::arguments::{self, splits};
use super::header::{self, PARAM_PREFIX};
use super::json::Object;

const MIRROR_KEYWORD: &str = "x-mcp-header";
const MAX_MIRROR_DEPTH: usize = 16;
const MAX_SHAPE_DEPTH: usize = 4;
/// A schema may refer to itself, and to one part from many places.
const MAX_PARTS: usize = 64;
const MAX_SHAPES: usize = 2000;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inputs {
    shape: Shape,
    pub mirrors: Vec<Mirror>,
    /// Each safe name under which an API's argument is listed, with its own name. Calls and rules may use either.
    pub aliases: Vec<(String, String)>,
}

/// An argument that clients repeat in a header, so that a balancer can route on it.
#[derive(Clone, Debug, PartialEq)]
pub struct Mirror {
    pub path: Vec<String>,
    pub header: HeaderName,
}

/// What the parts of a schema say of one value, through `$ref`, `allOf`, `anyOf` and `oneOf`.
#[derive(Clone, Debug, Default, PartialEq)]
struct Shape {
    types: BTreeSet<String>,
    /// `None` where the schema names no members.
    members: Option<BTreeMap<String, Shape>>,
    /// Whether it says outright that there may be other members.
    takes_others: bool,
}

impl Inputs {
    /// `schema` is JSON text.
    pub fn of(schema: &str) -> Self {
        let mut inputs = Self::default();
        inputs.add(schema);
        inputs
    }

    /// Takes in a second schema, as of a tool that a server lists in both eras.
    pub fn add(&mut self, schema: &str) {
        let root = serde_json::from_str(schema).unwrap_or_default();
        self.shape.add(&root, &root, 0, &mut { MAX_SHAPES });
        if schema.contains(MIRROR_KEYWORD) {
            self.add_mirrors(schema, &[]);
        }
    }

    /// The names of its arguments.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.shape.members.iter().flatten().map(|(name, _)| name.as_str())
    }

    /// The safe and the own name of the argument that `name` is or lies in, and the rest of `name`.
    pub fn alias_of<'a>(&'a self, name: &'a str) -> Option<(&'a str, &'a str, &'a str)> {
        splits(name).find_map(|(key, _)| {
            let (safe, own) = self.aliases.iter().find(|(safe, own)| safe == key || own == key)?;
            Some((safe.as_str(), own.as_str(), &name[key.len()..]))
        })
    }

    /// `name` as the schema has it.
    pub fn listed_name(&self, name: &str) -> String {
        self.alias_of(name).map_or_else(|| name.to_owned(), |(safe, _, rest)| [safe, rest].concat())
    }

    /// `name` as its API has it.
    pub fn own_name(&self, name: &str) -> String {
        self.alias_of(name).map_or_else(|| name.to_owned(), |(_, own, rest)| [own, rest].concat())
    }

    /// The readings of `name` that the tool may take. Where the schema names no arguments, that is all of them.
    pub fn paths_of<'n>(&self, name: &'n str) -> Vec<Vec<&'n str>> {
        self.shape.paths_of(name)
    }

    /// Where to set `name`: under the longest key that the schema has, and where it has none, a key for each step.
    pub fn place_of<'n>(&self, name: &'n str) -> Vec<&'n str> {
        self.shape.place_of(name)
    }

    /// Whether the schema shows that the tool has no argument `name`.
    pub fn lacks(&self, name: &str) -> bool {
        self.shape.lacks(&self.listed_name(name))
    }

    /// Whether `other` has the argument `name` in the same places, and of the same type.
    pub fn agrees_on(&self, other: &Self, name: &str) -> bool {
        let name = &self.listed_name(name);
        let has_same_type = |path: &Vec<&str>| self.shape.types_at(path) == other.shape.types_at(path);
        self.paths_of(name) == other.paths_of(name) && self.paths_of(name).iter().all(has_same_type)
    }

    /// The first `Mcp-Param-*` header that is missing, or says otherwise than `arguments`.
    pub fn contradicted_header(&self, arguments: &str, headers: &HeaderMap) -> Option<&HeaderName> {
        let agrees = |mirror: &Mirror| {
            let path: Vec<_> = mirror.path.iter().map(String::as_str).collect();
            let mut sent = headers.get_all(&mirror.header).into_iter();
            match (arguments::at(arguments, &path).filter(|value| value != "null"), sent.next(), sent.next()) {
                (None, None, _) => true,
                (Some(value), Some(sent), None) => header::mirrors(sent, &value),
                _ => false,
            }
        };
        self.mirrors.iter().find(|mirror| !agrees(mirror)).map(|mirror| &mirror.header)
    }

    /// About how many bytes it holds.
    pub fn weight(&self) -> usize {
        let of_mirror = |mirror: &Mirror| 128 + mirror.header.as_str().len() + mirror.path.concat().len();
        self.shape.weight() + self.mirrors.iter().map(of_mirror).sum::<usize>()
    }

    /// MCP lets the keyword stand only where `properties` alone lead.
    fn add_mirrors(&mut self, schema: &str, path: &[String]) {
        let schema = Object::parse_wide(schema).unwrap_or_default();
        let properties = schema.get("properties").and_then(Object::parse_wide).unwrap_or_default();
        for (name, text) in properties.members().filter(|(_, text)| text.contains(MIRROR_KEYWORD)) {
            let (property, path) = (Object::parse_wide(text).unwrap_or_default(), [path, &[name.to_owned()]].concat());
            match property.string(MIRROR_KEYWORD).and_then(|name| format!("{PARAM_PREFIX}{name}").parse().ok()) {
                Some(header) if self.mirrors.iter().any(|known| known.header == header && known.path == path) => {}
                Some(header) => self.mirrors.push(Mirror { path, header }),
                None if path.len() < MAX_MIRROR_DEPTH => self.add_mirrors(text, &path),
                None => {}
            }
        }
    }
}

impl Shape {
    /// `room` is how many more nested values may be looked into.
    fn add(&mut self, schema: &Value, root: &Value, depth: usize, room: &mut usize) {
        for part in parts(schema, root) {
            let types = part["type"].as_array().map_or(std::slice::from_ref(&part["type"]), Vec::as_slice);
            self.types.extend(types.iter().filter_map(Value::as_str).map(str::to_owned));
            self.takes_others |= part["additionalProperties"] == true || part["additionalProperties"].is_object();
            let Some(properties) = part["properties"].as_object().filter(|_| depth < MAX_SHAPE_DEPTH) else { continue };
            let members = self.members.get_or_insert_default();
            for (name, property) in properties {
                let member = members.entry(name.clone()).or_default();
                if *room > 0 {
                    *room -= 1;
                    member.add(property, root, depth + 1, room);
                }
            }
        }
    }

    fn member(&self, key: &str) -> Option<&Self> {
        self.members.as_ref()?.get(key)
    }

    fn paths_of<'n>(&self, name: &'n str) -> Vec<Vec<&'n str>> {
        let (mut paths, unknown) = (Vec::new(), Self::default());
        let may_have = |(key, _): &(&str, _)| self.member(key).is_some() || self.members.is_none();
        for (key, below) in splits(name).filter(may_have) {
            let mut rests = below.map_or_else(Vec::new, |below| self.member(key).unwrap_or(&unknown).paths_of(below));
            if rests.is_empty() {
                rests.push(below.into_iter().flat_map(|below| below.split('.')).collect());
            }
            paths.extend(rests.into_iter().map(|rest| [vec![key], rest].concat()));
        }
        paths
    }

    fn place_of<'n>(&self, name: &'n str) -> Vec<&'n str> {
        match splits(name).filter_map(|(key, below)| Some((key, self.member(key)?, below))).last() {
            Some((key, member, below)) => {
                [vec![key], below.map_or_else(Vec::new, |below| member.place_of(below))].concat()
            }
            None => name.split('.').collect(),
        }
    }

    fn lacks(&self, name: &str) -> bool {
        let may_hold = |(key, below): (&str, Option<&str>)| {
            self.member(key).is_some_and(|member| below.is_none_or(|below| !member.lacks(below)))
        };
        self.members.is_some() && !self.takes_others && !splits(name).any(may_hold)
    }

    fn types_at(&self, path: &[&str]) -> Option<&BTreeSet<String>> {
        Some(&path.iter().try_fold(self, |shape, key| shape.member(key))?.types)
    }

    fn weight(&self) -> usize {
        const EACH: usize = 160;
        self.members.iter().flatten().map(|(name, member)| EACH + name.len() + member.weight()).sum()
    }
}

/// `schema`, and the schemas that it is combined from.
fn parts<'a>(schema: &'a Value, root: &'a Value) -> Vec<&'a Value> {
    let (mut parts, mut read) = (vec![schema], 0);
    while let Some(part) = parts.get(read).copied() {
        let referred = part["$ref"].as_str().and_then(|reference| root.pointer(reference.strip_prefix('#')?));
        let combined = ["allOf", "anyOf", "oneOf"].into_iter().filter_map(|key| part[key].as_array()).flatten();
        parts.extend(referred.into_iter().chain(combined).take(MAX_PARTS - parts.len()));
        read += 1;
    }
    parts
}
