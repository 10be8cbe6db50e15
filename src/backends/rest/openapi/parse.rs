//! JSON or YAML text to a tree, within bounds on size, nesting and what aliases unfold to.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Number;
use serde_saphyr::UserMessageFormatter;
use serde_saphyr::options::NonFiniteFloatPolicy;

use super::node::{Member, Node};

/// Of a document's text, with the files that it refers to.
pub const MAX_SIZE: usize = 16 * 1024 * 1024;
const MAX_DEPTH: usize = 100;
const MAX_VALUES: usize = 2_000_000;
/// Of what all of a YAML file's aliases stand for.
const MAX_ALIASED_VALUES: usize = 250_000;

/// What the files of one document may still take.
pub struct Quota {
    text: usize,
    values: Cell<usize>,
    /// Aliases let strings outgrow the text.
    strings: Cell<usize>,
}

impl Default for Quota {
    fn default() -> Self {
        Self { text: MAX_SIZE, values: MAX_VALUES.into(), strings: (2 * MAX_SIZE).into() }
    }
}

pub fn parse(text: &str, quota: &mut Quota) -> Result<Node, String> {
    quota.text = quota.text.checked_sub(text.len()).ok_or("it is larger than 16 MiB")?;
    let seed = Seed { quota, depth: 0 };
    if text.trim_start().starts_with('{') {
        let mut json = serde_json::Deserializer::from_str(text);
        let node = seed.deserialize(&mut json).and_then(|node| json.end().map(|()| node));
        return node.map_err(|error| format!("it cannot be read as JSON: {error}"));
    }
    serde_saphyr::with_deserializer_from_str_with_options(text, yaml_options(), |yaml| seed.deserialize(yaml))
        .map_err(|error| format!("it cannot be read as YAML: {}", error.render_with_formatter(&UserMessageFormatter)))
}

/// YAML 1.2, as OpenAPI asks: `no` and `007` are strings. [`Quota`] has the bounds that are lifted here.
fn yaml_options() -> serde_saphyr::Options {
    serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_events: usize::MAX,
            max_nodes: usize::MAX,
            max_depth: MAX_DEPTH + 1,
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED_VALUES },
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        allow_numeric_underscores: false,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        emit_comments: false,
        with_snippet: false,
    }
}

#[derive(Clone, Copy)]
struct Seed<'a> {
    quota: &'a Quota,
    depth: usize,
}

impl Seed<'_> {
    fn inner<E: de::Error>(self) -> Result<Self, E> {
        match self.depth < MAX_DEPTH {
            true => Ok(Self { depth: self.depth + 1, ..self }),
            false => Err(E::custom(format_args!("it nests deeper than {MAX_DEPTH} levels"))),
        }
    }

    fn keep<E: de::Error>(self, text: &str) -> Result<Box<str>, E> {
        let left = self.quota.strings.get().checked_sub(text.len());
        self.quota.strings.set(left.ok_or_else(|| E::custom("its aliases unfold to too much text"))?);
        Ok(text.into())
    }
}

impl<'de> DeserializeSeed<'de> for Seed<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, source: D) -> Result<Node, D::Error> {
        let left = self.quota.values.get().checked_sub(1);
        let too_many = || de::Error::custom(format_args!("it holds more than {MAX_VALUES} values"));
        self.quota.values.set(left.ok_or_else(too_many)?);
        source.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Seed<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, flag: bool) -> Result<Node, E> {
        Ok(Node::Bool(flag))
    }

    fn visit_i64<E>(self, number: i64) -> Result<Node, E> {
        Ok(Node::Number(number.into()))
    }

    fn visit_u64<E>(self, number: u64) -> Result<Node, E> {
        Ok(Node::Number(number.into()))
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Node, E> {
        self.visit_f64(number as f64)
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Node, E> {
        self.visit_f64(number as f64)
    }

    fn visit_f64<E>(self, number: f64) -> Result<Node, E> {
        Ok(Number::from_f64(number).map_or(Node::Null, Node::Number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.keep(text).map(Node::Text)
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut source: S) -> Result<Node, S::Error> {
        let (inner, mut items) = (self.inner()?, Vec::new());
        while let Some(item) = source.next_element_seed(inner)? {
            items.push(item);
        }
        Ok(Node::List(items.into()))
    }

    fn visit_map<M: MapAccess<'de>>(self, mut source: M) -> Result<Node, M::Error> {
        let (inner, mut members) = (self.inner()?, Vec::new());
        // YAML may write a name as null.
        while let Some(name) = source.next_key::<Option<String>>()? {
            let name = self.keep(name.as_deref().unwrap_or("null"))?;
            members.push(Member { name, value: source.next_value_seed(inner)?, position: members.len() });
        }
        Ok(Node::map(members))
    }
}
