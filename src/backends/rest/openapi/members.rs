//! A body's schema as a set of properties, which can stand beside the parameters.

use std::collections::{HashMap, HashSet};

use super::document::Document;
use super::node::Node;
use super::schema::Schemas;

/// With one of these, the properties are not the whole of what a schema says.
const ENTANGLING: [&str; 13] = [
    "anyOf",
    "oneOf",
    "not",
    "if",
    "enum",
    "const",
    "items",
    "patternProperties",
    "propertyNames",
    "dependentRequired",
    "dependentSchemas",
    "minProperties",
    "maxProperties",
];

pub struct Members<'d> {
    /// Each with every schema that it must fit. None is read-only.
    pub properties: Vec<(&'d str, Vec<&'d Node>)>,
    pub required: Vec<&'d str>,
    /// The schema of further members, if the document says that there may be any.
    pub others: Option<&'d Node>,
}

impl<'d> Members<'d> {
    /// `None` unless `schema` is a plain object, or `allOf` several.
    pub fn of(schema: &'d Node, schemas: &mut Schemas<'d>) -> Result<Option<Self>, String> {
        let schema = without_null(schemas.document, schema)?;
        let parts = schemas.document.parts(schema, &["allOf"])?;
        // With a discriminator, it stands for any schema that extends it, and those have more properties.
        let is_extended = schemas.document.follow(schema)?.get("discriminator").is_some();
        if is_extended || !parts.iter().all(|part| is_plain_object(part)) {
            return Ok(None);
        }
        let read_only = schemas.read_only(schema)?;
        let mut members = Self { properties: Vec::new(), required: Vec::new(), others: None };
        let mut places = HashMap::new();
        for (name, property) in parts.iter().flat_map(|part| part["properties"].members()) {
            if !read_only.contains(name) {
                let place = *places.entry(name).or_insert(members.properties.len());
                members.properties.extend((place == members.properties.len()).then(|| (name, Vec::new())));
                members.properties[place].1.push(property);
            }
        }
        let mut seen = HashSet::new();
        for name in parts.iter().flat_map(|part| part["required"].items()).filter_map(Node::text) {
            schemas.spend(name.len() + 1)?;
            if !read_only.contains(name) && seen.insert(name) {
                members.required.push(name);
                members.properties.extend((!places.contains_key(name)).then(|| (name, Vec::new())));
            }
        }
        let others = parts.iter().flat_map(|part| [&part["additionalProperties"], &part["unevaluatedProperties"]]);
        if others.clone().all(|it| it.flag() != Some(false)) {
            members.others = others.into_iter().find(|it| it.is_map() || it.is_true());
        }
        Ok(Some(members).filter(|it| !it.properties.is_empty()))
    }
}

/// FastAPI writes an optional body as `anyOf` it and null.
fn without_null<'d>(document: &'d Document, schema: &'d Node) -> Result<&'d Node, String> {
    let outer = document.follow(schema)?;
    Ok(match outer["anyOf"].items() {
        [inner, null] if null["type"].text() == Some("null") && outer.get("properties").is_none() => inner,
        _ => schema,
    })
}

fn is_plain_object(schema: &Node) -> bool {
    let may_be_object = match &schema["type"] {
        Node::Null => true,
        Node::List(types) => types.iter().all(|it| matches!(it.text(), Some("object" | "null") | None)),
        one => one.text() == Some("object"),
    };
    schema.is_map() && may_be_object && ENTANGLING.iter().all(|it| schema.get(it).is_none())
}
