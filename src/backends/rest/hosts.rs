//! What MCP hosts refuse in a tool's schema, and a listing that they all take. One bad tool can fail every request
//! of a conversation. The limits come from the hosts' error messages, as their users have reported them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use serde_json::{Map, Value, json};

use super::validation::Schema;
use crate::base::crypto::{digest, hex};
use crate::base::telemetry::clip;

/// Holds the subtypes of a schema with a discriminator. The validator ignores it, and it is listed as `anyOf`.
pub const SUBTYPES: &str = "x-subtypes";
const MAX_NAME: usize = 64;
const TYPES: [&str; 7] = ["string", "number", "integer", "boolean", "object", "array", "null"];
const BRANCHES: [&str; 3] = ["allOf", "anyOf", "oneOf"];

/// Something in a tool for which a host is known to refuse it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Objection {
    ToolName,
    ArgumentName,
    BranchesAtTop,
    UntypedArgument,
    LookAround,
    ArrayWithoutItems,
    Malformed,
}

impl Objection {
    /// What the host does, and what to change.
    pub fn explain(self) -> (&'static str, &'static str) {
        match self {
            Self::ToolName => ("Claude refuses a tool name of over 64 characters", "give the tool a shorter name"),
            Self::ArgumentName => {
                ("Claude refuses an argument name outside [a-zA-Z0-9_.-]{1,64}", "rename the argument")
            }
            Self::BranchesAtTop => {
                ("Claude refuses oneOf, anyOf or allOf at the top of a schema", "move it into an argument")
            }
            Self::UntypedArgument => {
                ("Claude Code sends an argument without a type as a string", "give each argument a `type`")
            }
            Self::LookAround => {
                ("ChatGPT refuses a pattern with a look-around", "take it out of the schema, and check it in the tool")
            }
            Self::ArrayWithoutItems => {
                ("ChatGPT and VS Code refuse an array without `items`", "add `items`, even as {}")
            }
            Self::Malformed => (
                "VS Code refuses a schema that strays from the meta-schema",
                "correct the schema, and make each `enum` a set of one or more values",
            ),
        }
    }
}

/// What hosts would refuse in this entry of `tools/list`.
pub fn objections(tool: &Value) -> BTreeSet<Objection> {
    let schema = &tool["inputSchema"];
    let mut names = schema["properties"].as_object().into_iter().flat_map(Map::keys);
    let checks = [
        (Objection::ToolName, tool["name"].as_str().is_some_and(|name| name.len() > MAX_NAME)),
        (Objection::ArgumentName, !names.all(|name| is_safe_name(name))),
        (Objection::BranchesAtTop, BRANCHES.iter().any(|keyword| schema.get(keyword).is_some())),
        (Objection::Malformed, schema.is_object() && Schema::compile(schema).is_err()),
    ];
    let mut found = fit_schema(&mut schema.clone());
    found.extend(checks.into_iter().filter(|(_, applies)| *applies).map(|(objection, _)| objection));
    found
}

/// Gives a safe name to each argument that needs one, and returns each safe name with the old one. No name depends
/// on the order of the arguments, or takes that of another.
pub fn rename_arguments(schema: &mut Value) -> Result<Vec<(String, String)>, String> {
    let names: Vec<_> = schema["properties"].as_object().into_iter().flat_map(Map::keys).cloned().collect();
    let mut wanted = BTreeMap::<_, Vec<_>>::new();
    for name in names {
        wanted.entry(if is_safe_name(&name) { name.clone() } else { spelled_out(&name) }).or_default().push(name);
    }
    let mut renamed = BTreeMap::new();
    for (plain, names) in &wanted {
        for old in names.iter().filter(|old| !is_safe_name(old)) {
            let hash = hex(&digest(old.as_bytes())[..4]);
            let safe = match names.len() == 1 && is_safe_name(plain) {
                true => plain.clone(),
                false => format!("{}_{hash}", &plain[..plain.len().min(MAX_NAME - hash.len() - 1)]),
            };
            if safe != *plain && wanted.contains_key(&safe) {
                return Err(format!("two of its arguments would be named {}", clip(&safe)));
            }
            renamed.insert(old.clone(), safe);
        }
    }
    for keyword in ["properties", "required", "dependentRequired"] {
        if let Some(names) = schema.get_mut(keyword).filter(|_| !renamed.is_empty()) {
            rename_in(names, &renamed, keyword != "properties");
        }
    }
    Ok(renamed.into_iter().map(|(old, safe)| (safe, old)).collect())
}

/// Renames the keys of a map or the items of a list, and those below if `is_deep`.
fn rename_in(names: &mut Value, renamed: &BTreeMap<String, String>, is_deep: bool) {
    let rename = |name: String| renamed.get(&name).cloned().unwrap_or(name);
    match names {
        Value::String(name) => *name = rename(std::mem::take(name)),
        Value::Array(items) => items.iter_mut().for_each(|item| rename_in(item, renamed, is_deep)),
        Value::Object(members) => {
            *members = std::mem::take(members).into_iter().map(|(name, value)| (rename(name), value)).collect();
            members.values_mut().filter(|_| is_deep).for_each(|value| rename_in(value, renamed, is_deep));
        }
        _ => {}
    }
}

fn is_safe_name(name: &str) -> bool {
    (1..=MAX_NAME).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte))
}

/// `page[size]` as `page_size`, and `Sent<` as `Sent_lt`. A dot is left out, since a rule reads it as a path.
pub fn spelled_out(name: &str) -> String {
    let signs = [("<=", " lte "), (">=", " gte "), ("<", " lt "), (">", " gt ")];
    let name = signs.iter().fold(name.to_owned(), |name, (sign, word)| name.replace(sign, word));
    let words = name.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '-');
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
}

/// Changes an input schema into one that every host takes, and returns what they would have refused.
pub fn fit_schema(root: &mut Value) -> BTreeSet<Objection> {
    let mut found = BTreeSet::new();
    let arguments = root["properties"].as_object().into_iter().flatten();
    let untyped = arguments.filter(|(_, schema)| schema.get("type").is_none() && **schema != false);
    let inferred: Vec<_> = untyped.map(|(name, schema)| (name.clone(), types(schema, root, &mut 200))).collect();
    fit(root, &mut found);
    for (name, mut types) in inferred {
        found.extend((types.len() == TYPES.len()).then_some(Objection::UntypedArgument));
        let Some(schema) = root["properties"][name].as_object_mut().filter(|_| !types.is_empty()) else { continue };
        if types.contains(&"number") {
            types.retain(|name| *name != "integer");
        }
        schema.insert("type".to_owned(), if let [one] = types[..] { one.into() } else { json!(types) });
        if types.contains(&"array") {
            schema.entry("items").or_insert(json!({}));
        }
    }
    found
}

/// Returns whether `schema` now takes values that it refused.
fn fit(schema: &mut Value, found: &mut BTreeSet<Objection>) -> bool {
    let Some(schema) = schema.as_object_mut() else { return false };
    if let Some(subtypes) = schema.shift_remove(SUBTYPES) {
        schema.insert("anyOf".to_owned(), subtypes);
    }
    let mut widened = Vec::new();
    for (keyword, value) in schema.iter_mut() {
        let has_look_around = |source: &str| ["(?=", "(?!", "(?<=", "(?<!"].iter().any(|start| source.contains(start));
        let is_refused = match (keyword.as_str(), &*value) {
            ("pattern", Value::String(source)) => has_look_around(source),
            ("patternProperties", Value::Object(members)) => members.keys().any(|source| has_look_around(source)),
            _ => false,
        };
        found.extend(is_refused.then_some(Objection::LookAround));
        let is_wider =
            subschemas(keyword, value).into_iter().fold(false, |is_wider, inner| fit(inner, found) | is_wider);
        widened.extend((is_refused || is_wider).then(|| (keyword.clone(), is_refused)));
    }
    for (keyword, is_refused) in &widened {
        let dropped: &[&str] = match keyword.as_str() {
            "patternProperties" if *is_refused => &["patternProperties", "additionalProperties"],
            "if" => &["if", "then", "else"],
            keyword @ ("pattern" | "not") => &[keyword],
            _ => &[],
        };
        schema.retain(|keyword, _| !dropped.contains(&keyword.as_str()));
        if let Some(branches) = (keyword == "oneOf").then(|| schema.shift_remove(keyword)).flatten() {
            schema.entry("anyOf").or_insert(branches);
        }
    }
    if named_types(schema.get("type")).contains(&"array") && !schema.contains_key("items") {
        found.insert(Objection::ArrayWithoutItems);
        schema.insert("items".to_owned(), json!({}));
    }
    if let Some(Value::Array(values)) = schema.get_mut("enum") {
        let (mut seen, count) = (HashSet::new(), values.len());
        values.retain(|value| seen.insert(value.to_string()));
        found.extend((values.len() < count.max(1)).then_some(Objection::Malformed));
    }
    !widened.is_empty()
}

fn subschemas<'a>(keyword: &str, value: &'a mut Value) -> Vec<&'a mut Value> {
    const MAPS: [&str; 5] = ["properties", "patternProperties", "dependentSchemas", "$defs", "definitions"];
    const LISTS: [&str; 5] = ["allOf", "anyOf", "oneOf", "prefixItems", "items"];
    let is_schema = ["items", "contains", "propertyNames", "not", "if", "then", "else"].contains(&keyword)
        || keyword.starts_with("additional")
        || keyword.starts_with("unevaluated");
    match value {
        Value::Object(_) if is_schema => vec![value],
        Value::Object(members) if MAPS.contains(&keyword) => members.values_mut().collect(),
        Value::Array(items) if LISTS.contains(&keyword) => items.iter_mut().collect(),
        _ => Vec::new(),
    }
}

/// Whether `schema`, which is a part of `root`, may take a value of this type.
pub fn takes(schema: &Value, root: &Value, name: &str) -> bool {
    types(schema, root, &mut 200).contains(&name)
}

/// The types that `schema` is meant for, as far as `steps` of reading it tell.
fn types(schema: &Value, root: &Value, steps: &mut usize) -> Vec<&'static str> {
    let Some(left) = steps.checked_sub(1) else { return TYPES.into() };
    *steps = left;
    let values = schema["enum"].as_array().into_iter().flatten().chain(schema.get("const"));
    let has = |keywords: &[&str]| keywords.iter().any(|keyword| schema.get(keyword).is_some());
    let mut all = match named_types(schema.get("type")) {
        named if !named.is_empty() => named,
        _ if has(&["enum", "const"]) => {
            TYPES.into_iter().filter(|name| values.clone().any(|value| type_of(value) == *name)).collect()
        }
        _ if has(&["properties", "required", "additionalProperties"]) => vec!["object"],
        _ if has(&["items", "prefixItems"]) => vec!["array"],
        _ => TYPES.into(),
    };
    all.extend((all.contains(&"number") && !all.contains(&"integer")).then_some("integer"));
    let target = schema["$ref"].as_str().and_then(|reference| root.pointer(reference.strip_prefix('#')?));
    let each = schema["allOf"].as_array().into_iter().flatten().chain(target).map(std::slice::from_ref);
    let any = ["anyOf", "oneOf"].into_iter().filter_map(|keyword| Some(schema[keyword].as_array()?.as_slice()));
    for branches in each.chain(any) {
        let union: Vec<_> = branches.iter().flat_map(|branch| types(branch, root, steps)).collect();
        all.retain(|name| union.contains(name));
    }
    all
}

fn named_types(written: Option<&Value>) -> Vec<&'static str> {
    let written = written.map_or(&[][..], |one| one.as_array().map_or(std::slice::from_ref(one), Vec::as_slice));
    TYPES.into_iter().filter(|name| written.iter().any(|named| named == name)).collect()
}

fn type_of(value: &Value) -> &'static str {
    match value {
        Value::Null => "null",
        Value::Bool(_) => "boolean",
        Value::Number(number) if number.is_f64() => "number",
        Value::Number(_) => "integer",
        Value::String(_) => "string",
        Value::Array(_) => "array",
        Value::Object(_) => "object",
    }
}
