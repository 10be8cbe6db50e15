//! A JSON value as the validator reads it, with every read reported to the meter.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};

use jsonschema::JsonType;
use jsonschema::json::{self, NodeIdentity, SerdeJson, cmp};
use serde_json::{Map, Number, Value};

use super::meter;
use super::pattern::Pattern;

pub struct Metered;

/// A value, an object or an array.
#[derive(Clone, Copy)]
pub struct Part<'a, T> {
    pub inner: T,
    /// Those of the schema's `patternProperties`. The validator runs them unmetered, so each name
    /// is first put to them here.
    pub name_patterns: &'a [Pattern],
}

pub type Instance<'a> = Part<'a, &'a Value>;

impl<'a, T> Part<'a, T> {
    fn part<U>(&self, inner: U) -> Part<'a, U> {
        Part { inner, name_patterns: self.name_patterns }
    }
}

impl<'a> Instance<'a> {
    fn read(&self) -> &'a Value {
        meter::step();
        self.inner
    }
}

impl json::Json for Metered {
    type Node<'a> = Instance<'a>;
    type PreparedKey = String;
    type StringBuffer = ();

    const ACYCLIC: bool = true;

    fn prepare_key(key: &str) -> String {
        key.to_owned()
    }

    fn with_string_node<T>((): &mut (), string: &str, visit: impl FnOnce(Instance<'_>) -> T) -> T {
        visit(Part { inner: &Value::from(string), name_patterns: &[] })
    }
}

impl<'a> json::Node<'a, Metered> for Instance<'a> {
    type Object = Part<'a, &'a Map<String, Value>>;
    type Array = Part<'a, &'a [Value]>;
    type Number = &'a Number;

    fn as_object(&self) -> Option<Self::Object> {
        Value::as_object(self.read()).map(|members| self.part(members))
    }

    fn as_array(&self) -> Option<Self::Array> {
        Value::as_array(self.read()).map(|items| self.part(items.as_slice()))
    }

    fn as_string(&self) -> Option<Cow<'a, str>> {
        let text = Value::as_str(self.read())?;
        meter::read(text.len());
        Some(text.into())
    }

    fn as_number(&self) -> Option<&'a Number> {
        Value::as_number(self.read())
    }

    fn as_boolean(&self) -> Option<bool> {
        Value::as_bool(self.read())
    }

    fn is_null(&self) -> bool {
        Value::is_null(self.read())
    }

    fn json_type(&self) -> JsonType {
        json::Node::<SerdeJson>::json_type(&self.read())
    }

    fn equals_value(&self, expected: &Value) -> bool {
        cmp::equal(self.read(), expected)
    }

    /// Only errors ask for this, and they copy it. No message shows a value, so they get none.
    fn to_value(&self) -> Cow<'a, Value> {
        meter::error();
        Cow::Owned(Value::Null)
    }

    fn identity(&self) -> Option<NodeIdentity> {
        meter::reference();
        json::Node::<SerdeJson>::identity(&self.inner)
    }
}

impl<'a> json::Object<'a, Metered> for Part<'a, &'a Map<String, Value>> {
    type Node = Instance<'a>;
    type MemberName = &'a str;
    type MembersIter = Part<'a, serde_json::map::Iter<'a>>;

    fn len(&self) -> usize {
        Map::len(self.inner)
    }

    fn get(&self, key: &String) -> Option<Instance<'a>> {
        meter::step();
        Map::get(self.inner, key).map(|value| self.part(value))
    }

    fn members(&self) -> Self::MembersIter {
        self.part(self.inner.iter())
    }
}

impl<'a> Iterator for Part<'a, serde_json::map::Iter<'a>> {
    type Item = (&'a str, Instance<'a>);

    fn next(&mut self) -> Option<Self::Item> {
        let (name, value) = self.inner.next()?;
        meter::read(name.len());
        for pattern in self.name_patterns {
            pattern.matches(name);
        }
        Some((name, self.part(value)))
    }
}

impl<'a> json::Array<'a, Metered> for Part<'a, &'a [Value]> {
    type Node = Instance<'a>;
    type ElementsIter = Part<'a, std::slice::Iter<'a, Value>>;

    fn len(&self) -> usize {
        <[Value]>::len(self.inner)
    }

    fn elements(&self) -> Self::ElementsIter {
        self.part(self.inner.iter())
    }

    fn is_unique(&self) -> bool {
        let hasher = RandomState::new();
        let mut seen = HashMap::<u64, Vec<&Value>>::new();
        self.inner.iter().all(|item| {
            let alike = seen.entry(fingerprint(item, &hasher)).or_default();
            let is_new = alike.iter().all(|other| {
                // Reports as many reads as the comparison can make.
                fingerprint(other, &hasher);
                !cmp::equal(item, other)
            });
            alike.push(item);
            is_new
        })
    }
}

impl<'a> Iterator for Part<'a, std::slice::Iter<'a, Value>> {
    type Item = Instance<'a>;

    fn next(&mut self) -> Option<Instance<'a>> {
        meter::step();
        let item = self.inner.next()?;
        Some(self.part(item))
    }
}

/// A hash that is equal for values that JSON Schema calls equal: 1 and 1.0, and members in any order.
fn fingerprint(value: &Value, hasher: &RandomState) -> u64 {
    meter::read(value.as_str().map_or(0, str::len));
    match value {
        // Adding zero makes one of 0 and -0.
        Value::Number(number) => hasher.hash_one(number.as_f64().map(|number| (number + 0.0).to_bits())),
        Value::Array(items) => {
            items.iter().fold(0, |before, item| hasher.hash_one((before, fingerprint(item, hasher))))
        }
        Value::Object(members) => {
            let member = |(name, value): (&String, &Value)| {
                meter::read(name.len());
                hasher.hash_one((name, fingerprint(value, hasher)))
            };
            members.iter().map(member).fold(1, u64::wrapping_add)
        }
        other => hasher.hash_one(other),
    }
}
