//! The JSON Schema of the config file, generated from the types of `format`.

use schemars::generate::SchemaSettings;
use schemars::transform::RecursiveTransform;
use schemars::{Schema, json_schema};
use serde_json::{Value, json};

use super::format::File;

/// For editors.
pub fn json_schema() -> Value {
    let settings = SchemaSettings::draft07().with_transform(RecursiveTransform(drop_null));
    let mut schema = settings.into_generator().into_root_schema_for::<File>().to_value();
    allow_one_for_many(&mut schema);
    schema
}

/// Each key with the one form that its type reads, and no reference to follow.
pub(super) fn strict_schema() -> Value {
    let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
    settings.with_transform(RecursiveTransform(drop_null)).into_generator().into_root_schema_for::<File>().to_value()
}

/// The tables in which `name` is a key, for one that was written under the wrong header.
pub(super) fn homes_of(name: &str) -> Vec<&'static str> {
    let schema = json_schema();
    let tables = [
        ("Server", "[server]"),
        ("Provider", "[providers.NAME]"),
        ("Endpoint", "[endpoints.NAME]"),
        ("Upstream", "[endpoints.NAME.upstream]"),
    ];
    let has = |table: &str| schema["definitions"][table]["properties"].get(name).is_some();
    tables.into_iter().filter_map(|(table, header)| has(table).then_some(header)).collect()
}

/// TOML has no null: what is optional is left out.
fn drop_null(schema: &mut Schema) {
    let Some(members) = schema.as_object_mut() else { return };
    if members.get("default").is_some_and(|value| value.is_null() || *value == json!([]) || *value == json!({})) {
        members.shift_remove("default");
    }
    if let Some(Value::Array(types)) = members.get_mut("type") {
        types.retain(|kind| kind != "null");
        if let [only] = &types[..] {
            members["type"] = only.clone();
        }
    }
    if let Some(Value::Array(choices)) = members.get_mut("anyOf") {
        choices.retain(|choice| choice["type"] != "null");
    }
}

/// As `forms` does.
fn allow_one_for_many(schema: &mut Value) {
    let Value::Object(members) = schema else { return };
    members.values_mut().for_each(allow_one_for_many);
    if members.get("type").is_some_and(|kind| kind == "array")
        && let Some(item) = members.shift_remove("items")
    {
        members.shift_remove("type");
        let many = json_schema!({ "type": "array", "items": item });
        members.insert("anyOf".to_owned(), json!([many, item]));
    }
}
