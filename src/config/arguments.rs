//! `arguments` and `set_arguments`: the parts of a tool's rule that say on whose data it may be called.

use serde_json::{Map, Value};

use super::checker::Checker;
use super::problem::Key;
use crate::auth::policy::{ArgumentParts, Arguments, Given};

const CLAIM: &str = "claim";

impl ArgumentParts {
    /// `key` is the rule's.
    pub(super) fn check(
        checked: Option<Map<String, Value>>,
        set: Option<Map<String, Value>>,
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Self {
        let checked = checked.map(|file| Arguments::check(file, &key.at("arguments"), checker));
        for (name, given) in checked.iter().flat_map(|it| &it.0) {
            if matches!(given, Given::Fixed(value) if !is_choice(value)) {
                let why = r#"expected a value, a list of one or more values, or { claim = "NAME" }"#;
                checker.error(&key.at("arguments").at(name), why);
            }
        }
        Self { checked, set: set.map(|file| Arguments::check(file, &key.at("set_arguments"), checker)) }
    }
}

impl Arguments {
    fn check(file: Map<String, Value>, key: &Key, checker: &mut Checker<'_>) -> Self {
        let mut arguments = Self::default();
        for (name, value) in file {
            arguments.add(name.clone(), value, &key.at(name), checker);
        }
        arguments
    }

    fn add(&mut self, name: String, value: Value, key: &Key, checker: &mut Checker<'_>) {
        let given = match value {
            Value::Object(table) if table.keys().any(|it| means_claim(it)) => match table.get(CLAIM) {
                Some(Value::String(claim)) if table.len() == 1 && !claim.is_empty() => Given::Claim(claim.clone()),
                _ => return checker.error(key, r#"expected { claim = "NAME" }, with no other key"#),
            },
            // TOML reads an unquoted `filter.org` as a table.
            Value::Object(table) if !table.is_empty() => {
                for (below, value) in table {
                    self.add(format!("{name}.{below}"), value, &key.at(below), checker);
                }
                return;
            }
            value => Given::Fixed(value),
        };
        if name.split('.').any(str::is_empty) || name.trim() != name || name.contains('*') {
            checker.error(key, r#"expected the name of one argument, such as "org_id" or "filter.org_id""#);
        } else if self.0.insert(name, given).is_some() {
            checker.error(key, "this argument is named twice, with and without quotes; keep one");
        }
    }
}

/// A misspelt `claim` must not pass for the name of a member.
fn means_claim(key: &str) -> bool {
    strsim::osa_distance(&key.to_lowercase(), CLAIM) <= 1
}

fn is_choice(value: &Value) -> bool {
    let is_scalar = |value: &Value| value.is_string() || value.is_number() || value.is_boolean();
    value.as_array().map_or(is_scalar(value), |values| !values.is_empty() && values.iter().all(is_scalar))
}
