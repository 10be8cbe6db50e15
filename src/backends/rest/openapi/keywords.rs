//! The keywords of a schema that hold no other schema, as JSON Schema 2020-12 has them. Whatever is
//! unknown or malformed is left out: the API checks its input too.

use serde_json::{Map, Value, json};

use super::node::Node;
use crate::backends::rest::validation::is_pattern;

const TYPES: [&str; 7] = ["array", "boolean", "integer", "null", "number", "object", "string"];
const MAX_WORDS: usize = 2000;
const MAX_EXAMPLE: usize = 1024;

/// The keyword's value, if it is one to keep.
pub fn plain(keyword: &str, value: &Node) -> Option<Value> {
    let keeps = match (keyword, value) {
        ("title" | "description", Node::Text(text)) => return Some(shortened(text).into()),
        ("type", _) => return types(value),
        ("examples", Node::List(items)) => return examples(items),
        ("dependentRequired", _) => value.members().iter().all(|(_, names)| is_set_of_names(names)) && value.is_map(),
        ("enum", Node::List(items)) => !items.is_empty(),
        ("const" | "default", _) => true,
        ("format" | "contentEncoding" | "contentMediaType", Node::Text(_)) => true,
        ("pattern", Node::Text(source)) => is_pattern(source),
        ("deprecated" | "uniqueItems", Node::Bool(_)) => true,
        ("minimum" | "maximum" | "exclusiveMinimum" | "exclusiveMaximum", Node::Number(_)) => true,
        ("multipleOf", Node::Number(number)) => number.as_f64().is_some_and(|number| number > 0.0),
        (
            "minLength" | "maxLength" | "minItems" | "maxItems" | "minProperties" | "maxProperties" | "minContains"
            | "maxContains",
            Node::Number(number),
        ) => number.as_f64().is_some_and(|number| number >= 0.0 && number.fract() == 0.0),
        _ => false,
    };
    keeps.then(|| value.to_value())
}

/// Adds what `written` says in OpenAPI 3.0's own words, which many 3.1 documents still use.
pub fn modernised(written: &Node, mut schema: Map<String, Value>) -> Value {
    for (exclusive, bound) in [("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")] {
        if written[exclusive].is_true()
            && let Some(limit) = schema.shift_remove(bound)
        {
            schema.insert(exclusive.to_owned(), limit);
        }
    }
    if let Some(examples) = written.get("example").and_then(|one| examples(std::slice::from_ref(one))) {
        schema.entry("examples").or_insert(examples);
    }
    if is_file(written) {
        schema.shift_remove("format");
        schema.extend([("type".to_owned(), json!("string")), ("contentEncoding".to_owned(), json!("base64"))]);
    }
    if written["nullable"].is_true() || written["x-nullable"].is_true() { or_null(schema) } else { schema.into() }
}

/// The schema of a file, which an argument gives as base64, alone or with a name and a type.
pub fn file_argument(mut schema: Value) -> Value {
    let mut data = json!({ "type": "string", "description": "Its content, in base64" });
    for keyword in ["minLength", "maxLength"].into_iter().filter(|keyword| schema.get(keyword).is_some()) {
        data[keyword] = schema[keyword].clone();
    }
    let is_nullable = schema["type"].as_array().is_some_and(|types| types.contains(&json!("null")));
    schema["type"] = ["object", "string"].into_iter().chain(is_nullable.then_some("null")).collect();
    schema["contentEncoding"] = "base64".into();
    schema["properties"] = json!({
        "name": { "type": "string", "description": "The file's name" },
        "type": { "type": "string", "description": "Its media type, such as image/png" },
        "data": data,
    });
    schema["required"] = json!(["data"]);
    schema["additionalProperties"] = false.into();
    schema
}

/// Whether `schema` itself narrows its values by something that is not enforced.
pub fn has_unenforced(schema: &Node) -> bool {
    let has_format = schema.get("format").is_some() && !matches!(schema["type"].text(), Some("integer" | "number"));
    has_format
        || is_file(schema)
        || schema["readOnly"].is_true()
        || schema["pattern"].text().is_some_and(|source| !is_pattern(source))
}

/// Whether `schema` stands for raw bytes, which an argument holds as base64.
pub fn is_file(schema: &Node) -> bool {
    let is_text = |media: &str| media.starts_with("text/") || media.ends_with("json") || media.ends_with("xml");
    let is_raw = schema.get("contentEncoding").is_none()
        && schema["contentMediaType"].text().is_some_and(|media| !is_text(media));
    match schema["type"].text() {
        Some("file") => true,
        Some("string") | None => is_raw || schema["format"].text() == Some("binary"),
        Some(_) => false,
    }
}

pub fn shortened(text: &str) -> String {
    let kept = &text[..text.floor_char_boundary(MAX_WORDS)];
    if kept.len() < text.len() { format!("{kept}…") } else { kept.to_owned() }
}

fn or_null(mut schema: Map<String, Value>) -> Value {
    let has_other_say =
        ["$ref", "allOf", "anyOf", "oneOf", "not", "const", "if"].iter().any(|keyword| schema.contains_key(*keyword));
    if has_other_say {
        let words =
            ["title", "description", "default"].into_iter().filter_map(|keyword| schema.shift_remove_entry(keyword));
        let mut outer: Map<_, _> = words.collect();
        outer.insert("anyOf".to_owned(), json!([schema, { "type": "null" }]));
        return outer.into();
    }
    for (keyword, none) in [("type", json!("null")), ("enum", Value::Null)] {
        match schema.get_mut(keyword) {
            Some(Value::Array(all)) if !all.contains(&none) => all.push(none),
            Some(one @ Value::String(_)) if *one != none => *one = json!([one, none]),
            _ => {}
        }
    }
    schema.into()
}

fn types(written: &Node) -> Option<Value> {
    if let Some(one) = written.text() {
        return TYPES.contains(&one).then(|| one.into());
    }
    // In YAML, an unquoted `null` is no string.
    let name = |item: &Node| match item {
        Node::Null => Some("null"),
        _ => TYPES.into_iter().find(|known| item.text() == Some(known)),
    };
    let mut names = Vec::new();
    for item in written.items() {
        names.extend(Some(name(item)?).filter(|name| !names.contains(name)));
    }
    (!names.is_empty()).then(|| names.into())
}

fn examples(written: &[Node]) -> Option<Value> {
    let small = written.iter().take(3).filter(|example| example.weight() <= MAX_EXAMPLE).map(Node::to_value);
    let kept: Vec<_> = small.filter(|example| !example.to_string().contains(r#""$ref""#)).collect();
    (!kept.is_empty()).then(|| kept.into())
}

fn is_set_of_names(names: &Node) -> bool {
    let distinct: std::collections::HashSet<_> = names.items().iter().filter_map(Node::text).collect();
    matches!(names, Node::List(items) if items.len() == distinct.len())
}
