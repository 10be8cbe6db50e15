//! Forgives what has only one meaning: one value for a list, a number for text, text for a number
//! or a switch, another case in a choice. figment reads strictly, so each value is first put in
//! the form that the schema gives its key. The types of `format` need know nothing of this.

use std::collections::BTreeSet;
use std::sync::LazyLock;

use figment::error::Kind as ErrorKind;
use figment::value::{Dict, Num, Value};
use serde_json::{Map, Value as Schema};

use super::diagnostic::Key;
use super::layers::Layers;
use super::reading::ReadError;
use super::schema::strict_schema;
use crate::auth::identity::Kind;

static SCHEMA: LazyLock<Schema> = LazyLock::new(strict_schema);

pub struct Forms<'a> {
    pub layers: &'a Layers,
    pub left_out: BTreeSet<Key>,
    /// Further names of choices, which serde knows and the schema does not.
    pub aliases: BTreeSet<&'static str>,
}

/// What a key's type reads.
enum Form<'a> {
    Text,
    Number,
    Switch,
    Choice(Vec<&'a str>),
    List(&'a Schema),
    /// A table with these keys.
    Table(&'a Map<String, Schema>),
    /// A table whose keys the user names.
    Named(&'a Schema),
    /// The type tells several forms apart by itself.
    Any,
}

impl Forms<'_> {
    /// The whole config, without what is left out.
    pub fn strict(&self) -> Result<Value, ReadError> {
        self.fit(self.layers.merged(), &SCHEMA, &Key::default())
    }

    /// A value that has no fitting form stays as it is, for figment to refuse.
    fn fit(&self, value: &Value, schema: &Schema, key: &Key) -> Result<Value, ReadError> {
        let text = value.as_str().map(str::trim);
        let fitted = match (Form::of(schema), value) {
            (Form::Text, Value::Num(_, Num::I64(number))) => Some(number.to_string().into()),
            (Form::Text, Value::Bool(_, word)) if self.layers.is_untyped(key) => Some(word.to_string().into()),
            (Form::Number, _) => text.and_then(whole_number),
            (Form::Switch, _) => text.and_then(switch),
            (Form::Choice(names), _) => Some(self.choice(text, &names, key)?),
            (Form::List(item), _) => Some(self.list(value, item, key)?),
            (Form::Table(keys), Value::Dict(_, table)) => Some(self.table(table, |name| keys.get(name), key)?),
            // serde would take a list's items for the table's keys, in order.
            (Form::Table(keys), _) => return Err(ReadError::new(key, no_table(value, keys))),
            (Form::Named(member), Value::Dict(_, table)) => Some(self.table(table, |_| Some(member), key)?),
            // A member may have been left out of these too.
            (Form::Any, Value::Dict(_, table)) => Some(self.table(table, |_| None, key)?),
            (Form::Any, Value::Array(..)) => Some(self.list(value, &Schema::Null, key)?),
            _ => None,
        };
        Ok(fitted.unwrap_or_else(|| value.clone()))
    }

    fn choice(&self, typed: Option<&str>, names: &[&str], key: &Key) -> Result<Value, ReadError> {
        let typed = typed.ok_or_else(|| ReadError::new(key, format!("expected one of: {}", names.join(", "))))?;
        let known = names.iter().copied().chain(self.aliases.iter().copied());
        Ok(find_choice(typed, known).unwrap_or(typed).into())
    }

    fn list(&self, value: &Value, item_schema: &Schema, key: &Key) -> Result<Value, ReadError> {
        let Some(items) = value.as_array() else {
            let is_bracketed =
                value.as_str().is_some_and(|text| text.starts_with('[') && text.trim_end().ends_with(']'));
            if is_bracketed && self.layers.is_untyped(key) {
                return Err(ReadError::new(key, r#"expected a list as in TOML, with quotes: ["a", "b"]"#));
            }
            return Ok(vec![self.fit(value, item_schema, key)?].into());
        };
        let mut fitted = Vec::new();
        for (index, item) in items.iter().enumerate() {
            let key = key.at(index);
            if !self.left_out.contains(&key) {
                fitted.push(self.fit(item, item_schema, &key)?);
            }
        }
        Ok(fitted.into())
    }

    fn table<'s>(
        &self,
        table: &Dict,
        schema_of: impl Fn(&str) -> Option<&'s Schema>,
        key: &Key,
    ) -> Result<Value, ReadError> {
        let mut fitted = Dict::new();
        for (name, member) in table {
            let key = key.at(name);
            if !self.left_out.contains(&key) {
                fitted.insert(name.clone(), self.fit(member, schema_of(name).unwrap_or(&Schema::Null), &key)?);
            }
        }
        Ok(fitted.into())
    }
}

impl<'a> Form<'a> {
    fn of(schema: &'a Schema) -> Self {
        // What is left of an `Option`, once its null is gone.
        if let Some([only]) = schema["anyOf"].as_array().map(Vec::as_slice) {
            return Self::of(only);
        }
        if let Some(names) = names_of(schema) {
            return Self::Choice(names);
        }
        match schema["type"].as_str() {
            Some("string") => Self::Text,
            Some("integer") => Self::Number,
            Some("boolean") => Self::Switch,
            Some("array") => Self::List(&schema["items"]),
            Some("object") => match schema["properties"].as_object() {
                Some(keys) => Self::Table(keys),
                None => Self::Named(&schema["additionalProperties"]),
            },
            // A size is text, which a count of bytes may stand for.
            _ if schema["type"].as_array().is_some_and(|types| *types == ["string", "integer"]) => Self::Text,
            _ => Self::Any,
        }
    }
}

/// The names of a choice. Each that has a description stands in a schema of its own.
fn names_of(schema: &Schema) -> Option<Vec<&str>> {
    if let Some(groups) = schema["oneOf"].as_array() {
        return groups.iter().map(names_of).collect::<Option<Vec<_>>>().map(|groups| groups.concat());
    }
    match schema["enum"].as_array() {
        Some(names) => Some(names.iter().filter_map(Schema::as_str).collect()),
        None => schema["const"].as_str().map(|name| vec![name]),
    }
}

fn whole_number(text: &str) -> Option<Value> {
    text.trim_end_matches(".0").parse::<u64>().ok().map(Value::from)
}

fn switch(text: &str) -> Option<Value> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "1" => Some(true.into()),
        "false" | "0" => Some(false.into()),
        _ => None,
    }
}

fn no_table(value: &Value, keys: &Map<String, Schema>) -> String {
    if value.as_array().is_some_and(|items| items.iter().any(|item| item.as_dict().is_some())) {
        return "expected one table, found a list; write its header in single brackets".to_owned();
    }
    format!("expected a table, such as {{ {} = ... }}", keys.keys().next().map_or("", String::as_str))
}

/// The one of `known` that `typed` spells, in any letter case and with `_` for `-`.
pub fn find_choice<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| name.trim().replace('_', "-").to_ascii_lowercase();
    known.into_iter().find(|name| plain(name) == plain(typed))
}

pub fn unknown_choice(typed: &str, known: &[&str]) -> String {
    format!("unknown value {typed:?}; expected one of: {}", known.join(", "))
}

impl Kind {
    /// serde tells the names of an enum's variants only in an error.
    pub fn names() -> &'static [&'static str] {
        match Value::from("").deserialize::<Self>().map_err(|error| error.kind) {
            Err(ErrorKind::UnknownVariant(_, known)) => known,
            _ => &[],
        }
    }

    /// As the config reads it.
    pub fn parse(typed: &str) -> Result<Self, String> {
        let name = find_choice(typed, Self::names().iter().copied());
        let name = name.ok_or_else(|| unknown_choice(typed.trim(), Self::names()))?;
        Value::from(name).deserialize().map_err(|error| error.to_string())
    }
}
