//! One level of JSON at a time. Values stay as their own text, so what is relayed keeps its
//! number precision, escapes and unknown members.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use serde::de::DeserializeSeed;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// Below this, a float holds every integer.
pub const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;

/// An object's members in their order, duplicates included.
#[derive(Debug, Default)]
pub struct Object<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Object<'a> {
    /// The most members that are read of a client's object. Protocol objects have a dozen.
    pub const MAX_MEMBERS: usize = 256;
    const MAX_WIDE_MEMBERS: usize = 65_536;

    /// `None` unless `text` is exactly one valid JSON object.
    pub fn parse(text: &'a str) -> Option<Self> {
        Self::parse_up_to(text, Self::MAX_MEMBERS)
    }

    /// Parses what a backend wrote, whose `_meta` may hold far more members than a client's object.
    pub fn parse_wide(text: &'a str) -> Option<Self> {
        Self::parse_up_to(text, Self::MAX_WIDE_MEMBERS)
    }

    /// Parses `text` and its member `key`, another object, in one pass. `None` if that takes a
    /// closer look: `text` is invalid, or the member is missing, repeated, escaped or no object.
    pub fn parse_nested(text: &'a str, key: &str, limit: usize) -> Option<(Self, Self)> {
        let mut json = serde_json::Deserializer::from_str(text);
        let both = json.deserialize_map(Nested { text, key, limit }).ok()?;
        json.end().ok().and(both)
    }

    /// `None` unless `text` is one valid JSON object of at most `limit` members.
    pub fn parse_up_to(text: &'a str, limit: usize) -> Option<Self> {
        let mut json = serde_json::Deserializer::from_str(text);
        let object = json.deserialize_map(Members(limit)).ok()?;
        json.end().ok().map(|()| object)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| &**value)
    }

    /// The text of a member that should be an object, unless it stands for none: null, or `[]`, as
    /// PHP writes an empty map.
    pub fn table(&self, key: &str) -> Option<&str> {
        self.get(key).filter(|text| !matches!(*text, "null" | "[]"))
    }

    pub fn string(&self, key: &str) -> Option<Cow<'_, str>> {
        string(self.get(key)?)
    }

    pub fn object(&self, key: &str) -> Option<Object<'_>> {
        Object::parse(self.get(key)?)
    }

    pub fn keys(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(|(name, _)| &**name)
    }

    /// Each key with its value's text.
    pub fn members(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn remove(&mut self, key: &str) {
        self.0.retain(|(name, _)| name != key);
    }

    pub fn has_duplicates(&self) -> bool {
        if self.0.len() > 16 {
            return self.keys().collect::<HashSet<_>>().len() < self.0.len();
        }
        (1..self.0.len()).any(|at| self.keys().take(at).any(|key| key == self.0[at].0))
    }

    /// Sets `key` to the JSON text `value`, in its present place if it has one.
    pub fn set(&mut self, key: &str, value: impl Into<Cow<'a, str>>) {
        let place = self.keys().position(|name| name == key).unwrap_or(self.0.len());
        self.remove(key);
        self.0.insert(place, (key.to_owned().into(), value.into()));
    }
}

impl fmt::Display for Object<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("{")?;
        for (at, (name, value)) in self.0.iter().enumerate() {
            write!(f, "{}{}:{value}", if at == 0 { "" } else { "," }, quote(name))?;
        }
        f.write_str("}")
    }
}

/// The text of each item. `None` unless `text` is exactly one array of at most `limit` items.
pub fn array(text: &str, limit: usize) -> Option<Vec<&str>> {
    let mut json = serde_json::Deserializer::from_str(text);
    let items = json.deserialize_seq(Items(limit)).ok()?;
    json.end().ok().map(|()| items)
}

/// The text of each entry of a backend's list. Go writes an empty one as null.
pub fn entries(text: &str) -> Option<Vec<&str>> {
    if text == "null" { Some(Vec::new()) } else { array(text, usize::MAX) }
}

pub fn is_array(text: &str) -> bool {
    text.trim_ascii_start().starts_with('[')
}

/// Decodes the text of a valid JSON value, if it is a string.
pub fn string(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    if inner.contains('\\') {
        serde_json::from_str::<String>(value).ok().map(Cow::Owned)
    } else {
        Some(Cow::Borrowed(inner))
    }
}

/// An object as a `Value`. JavaScript writes JSON that has none, such as a text that is cut within
/// a surrogate pair. That costs the one member.
pub fn lenient(text: &str) -> serde_json::Value {
    serde_json::from_str(text).unwrap_or_else(|_| {
        let members = Object::parse_wide(text).unwrap_or_default();
        members.members().filter_map(|(key, text)| Some((key, text.parse::<serde_json::Value>().ok()?))).collect()
    })
}

pub fn quote(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

/// Whether `text` nests deeper than `limit`.
pub fn deeper_than(text: &str, limit: usize) -> bool {
    if memchr::memchr2_iter(b'[', b'{', text.as_bytes()).nth(limit).is_none() {
        return false;
    }
    let (mut depth, mut quoted, mut escaped) = (0_usize, false, false);
    text.bytes().any(|byte| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            b'[' | b'{' if !quoted => depth += 1,
            b']' | b'}' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth > limit
    })
}

/// Where `part`, a slice of `text`, lies in it.
pub fn span(text: &str, part: &str) -> Range<usize> {
    let start = part.as_ptr().addr() - text.as_ptr().addr();
    start..start + part.len()
}

#[derive(serde::Deserialize)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Members(usize);

impl<'a> Visitor<'a> for Members {
    type Value = Object<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Object<'a>, M::Error> {
        let mut members = Vec::with_capacity(4);
        while let Some((Key(name), value)) = map.next_entry::<Key<'a>, &RawValue>()? {
            if members.len() == self.0 {
                return Err(de::Error::custom("too many members"));
            }
            members.push((name, Cow::Borrowed(value.get())));
        }
        Ok(Object(members))
    }
}

impl<'a> DeserializeSeed<'a> for Members {
    type Value = Object<'a>;

    fn deserialize<D: Deserializer<'a>>(self, json: D) -> Result<Object<'a>, D::Error> {
        json.deserialize_map(self)
    }
}

struct Nested<'a, 'k> {
    text: &'a str,
    key: &'k str,
    limit: usize,
}

impl<'a> Nested<'a, '_> {
    /// The text of the object `inner`, which follows the key `name`. serde does not tell where it lies.
    fn text_of(&self, name: &str, inner: &Object<'a>) -> Option<&'a str> {
        let find =
            |from: usize, byte: u8| Some(from + self.text.as_bytes()[from..].iter().position(|found| *found == byte)?);
        let start = find(span(self.text, name).end, b'{')?;
        let last_value = inner.0.last().map_or(start, |(_, value)| span(self.text, value).end);
        Some(&self.text[start..=find(last_value, b'}')?])
    }
}

impl<'a> Visitor<'a> for Nested<'a, '_> {
    type Value = Option<(Object<'a>, Object<'a>)>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let unusual = || de::Error::custom("it takes a closer look");
        let (mut members, mut nested) = (Vec::with_capacity(4), None);
        while let Some(Key(name)) = map.next_key()? {
            let value = match &name {
                _ if members.len() == self.limit => return Err(unusual()),
                _ if name != self.key => map.next_value::<&RawValue>()?.get(),
                Cow::Borrowed(name) if nested.is_none() => {
                    let inner = nested.insert(map.next_value_seed(Members(self.limit))?);
                    self.text_of(name, inner).ok_or_else(unusual)?
                }
                _ => return Err(unusual()),
            };
            members.push((name, Cow::Borrowed(value)));
        }
        Ok(nested.map(|nested| (Object(members), nested)))
    }
}

struct Items(usize);

impl<'a> Visitor<'a> for Items {
    type Value = Vec<&'a str>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<S: SeqAccess<'a>>(self, mut seq: S) -> Result<Vec<&'a str>, S::Error> {
        let mut items = Vec::new();
        while let Some(item) = seq.next_element::<&RawValue>()? {
            if items.len() == self.0 {
                return Err(de::Error::custom("too many items"));
            }
            items.push(item.get());
        }
        Ok(items)
    }
}

/// A whole JSON value that every parser reads alike: no object in it repeats a key.
pub struct Unambiguous(pub serde_json::Value);

impl<'a> Deserialize<'a> for Unambiguous {
    fn deserialize<D: Deserializer<'a>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_any(Whole).map(Self)
    }
}

struct Whole;

impl<'a> Visitor<'a> for Whole {
    type Value = serde_json::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Self::Value, E> {
        Ok(serde_json::Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self::Value, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self::Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self::Value, E> {
        Ok(value.into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Self::Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Self::Value, E> {
        Ok(value.into())
    }

    fn visit_seq<S: SeqAccess<'a>>(self, mut seq: S) -> Result<Self::Value, S::Error> {
        let mut items = Vec::new();
        while let Some(Unambiguous(item)) = seq.next_element()? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<M: MapAccess<'a>>(self, mut map: M) -> Result<Self::Value, M::Error> {
        let mut members = serde_json::Map::new();
        while let Some((name, Unambiguous(value))) = map.next_entry::<String, _>()? {
            if members.insert(name, value).is_some() {
                return Err(de::Error::custom("a key is repeated"));
            }
        }
        Ok(members.into())
    }
}
