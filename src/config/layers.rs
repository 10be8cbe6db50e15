//! The file, with each variable of the environment as a figment layer over it.

use std::collections::BTreeSet;

use figment::Figment;
use figment::providers::Serialized;
use figment::value::{Dict, Empty, Value};

use super::diagnostic::{Key, Place};
use super::syntax::{self, Places, SyntaxError};

pub struct Layers {
    merged: Value,
    places: Places,
    /// The keys that a variable has set to bare text, whose type is whatever the key needs.
    untyped: BTreeSet<Key>,
}

/// One part of a variable's name.
enum Step {
    Member(String),
    Item(usize),
}

impl Default for Layers {
    fn default() -> Self {
        Self { merged: Dict::new().into(), places: Places::new(), untyped: BTreeSet::new() }
    }
}

impl Layers {
    pub fn of_file(text: &str) -> Result<Self, Vec<SyntaxError>> {
        let mut places = Places::new();
        let merged = syntax::parse_file(text, &mut places)?;
        Ok(Self { merged, places, untyped: BTreeSet::new() })
    }

    /// Sets the key that a variable stands for. `path` is its name after the prefix.
    pub fn add_variable(&mut self, path: &str, text: &str, place: &Place) {
        let mut key = Key::default();
        let mut steps = Vec::new();
        for part in path.split("__") {
            let step = Step::within(self.find(&key), part);
            if !step.enters(self.find(&key)) {
                self.replace(&key, place);
            }
            key = match &step {
                Step::Member(name) => key.at(name),
                Step::Item(index) => key.at(index),
            };
            steps.push(step);
        }
        self.replace(&key, place);
        let value = syntax::parse_inline(text, &key, place, &mut self.places).unwrap_or_else(|| {
            self.untyped.insert(key);
            text.parse::<bool>().map_or_else(|_| text.into(), Value::from)
        });
        // figment merges two tables key by key, but a variable replaces the table that it names.
        for value in [Empty::None.into(), value] {
            self.merged = merge(&self.merged, layer(Some(&self.merged), &steps, value));
        }
    }

    pub fn merged(&self) -> &Value {
        &self.merged
    }

    pub fn is_empty(&self) -> bool {
        self.merged.as_dict().is_some_and(Dict::is_empty)
    }

    pub fn is_untyped(&self, key: &Key) -> bool {
        self.untyped.contains(key)
    }

    /// figment's own look-up would split a name at its dots, and does not enter lists.
    pub fn find(&self, key: &Key) -> Option<&Value> {
        key.0.iter().try_fold(&self.merged, |value, name| match value {
            Value::Array(_, items) => items.get(name.parse::<usize>().ok()?),
            _ => value.as_dict()?.get(name),
        })
    }

    /// The place of `key`, or else of the nearest table around it.
    pub fn place_of(&self, key: &Key) -> Place {
        let mut around = (1..=key.0.len()).rev().map(|depth| Key(key.0[..depth].to_vec()));
        around.find_map(|key| self.places.get(&key).cloned()).unwrap_or_default()
    }

    /// Notes that all of `key` now comes from `place`.
    fn replace(&mut self, key: &Key, place: &Place) {
        self.places.retain(|other, _| !other.is_within(key));
        self.untyped.retain(|other| !other.is_within(key));
        self.places.insert(key.clone(), place.clone());
    }
}

impl Step {
    /// Whether `value` is the table or the list that this step needs.
    fn enters(&self, value: Option<&Value>) -> bool {
        matches!((self, value), (Self::Member(_), Some(Value::Dict(..))) | (Self::Item(_), Some(Value::Array(..))))
    }

    /// A number names an item of a list, or the one after its last. A variable's name has no dashes
    /// and mostly no lower case, so it matches a table's keys loosely.
    fn within(value: Option<&Value>, part: &str) -> Self {
        let items = match value {
            None => Some(0),
            Some(Value::Dict(_, table)) if table.is_empty() => Some(0),
            Some(value) => value.as_array().map(<[Value]>::len),
        };
        if let (Some(items), Ok(index)) = (items, part.parse::<usize>())
            && index <= items
        {
            return Self::Item(index);
        }
        let mut written = value.and_then(Value::as_dict).into_iter().flat_map(Dict::keys);
        Self::Member(match written.find(|name| name.replace('-', "_").eq_ignore_ascii_case(part)) {
            Some(name) => name.clone(),
            None if part.contains(char::is_lowercase) => part.to_owned(),
            None => part.to_lowercase(),
        })
    }
}

/// What to lay over `below` so that `steps` lead to `value`.
fn layer(below: Option<&Value>, steps: &[Step], value: Value) -> Value {
    match steps {
        [] => value,
        [Step::Member(name), rest @ ..] => {
            let member = below.and_then(Value::as_dict).and_then(|table| table.get(name));
            Dict::from([(name.clone(), layer(member, rest, value))]).into()
        }
        // figment replaces a list whole, so the layer repeats the other items.
        [Step::Item(index), rest @ ..] => {
            let mut items = below.and_then(Value::as_array).unwrap_or_default().to_vec();
            match items.get_mut(*index) {
                Some(item) => *item = merge(item, layer(Some(item), rest, value)),
                None => items.push(layer(None, rest, value)),
            }
            items.into()
        }
    }
}

fn merge(below: &Value, above: Value) -> Value {
    const ROOT: &str = "root";
    let figment = Figment::from(Serialized::default(ROOT, below)).merge(Serialized::default(ROOT, above));
    figment.find_value(ROOT).expect("figment's own values serialise, and both layers have this key")
}
