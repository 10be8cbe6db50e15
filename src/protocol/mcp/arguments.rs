//! Finds and sets one argument in the text of a call's `arguments`. Every other value keeps its text.
//!
//! A name with dots has several readings: `a.b` is the member `a.b`, and the member `b` of `a`.

use serde_json::Value;

use super::json::{self, Object};
use crate::protocol::names::resembles;

/// Why nobody can say which value a server would find under a name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Unclear {
    /// What should hold it is something else, such as a list or JSON in a string.
    NoObject,
    /// Its key is repeated, or another could be taken for it.
    Twice,
}

/// A first key, and the name to look for below it.
type Split<'a> = (&'a str, Option<&'a str>);

/// The text of each reading of `name` that is present.
pub fn readings(arguments: &str, name: &str) -> Result<Vec<String>, Unclear> {
    let (holder, mut found) = (open(arguments, name)?, Vec::new());
    for (key, below) in splits(name) {
        match (below, holder.table(key)) {
            (None, _) => found.extend(holder.get(key).map(str::to_owned)),
            (Some(below), Some(inner)) => found.extend(readings(inner, below)?),
            (Some(_), None) => {}
        }
    }
    Ok(found)
}

/// The text of one reading.
pub fn at(arguments: &str, path: &[&str]) -> Option<String> {
    let Some((key, below)) = path.split_first() else { return Some(arguments.to_owned()) };
    at(Object::parse_wide(arguments)?.get(key)?, below)
}

/// The arguments with the JSON text `value` at `path`, and with no other reading of that name.
pub fn set(arguments: &str, path: &[&str], value: &str) -> Result<String, Unclear> {
    let cleared = without(arguments, &path.join("."))?;
    with(&cleared, path, value)
}

/// The arguments with the one named `from`, if there is one, under the name `to`.
pub fn renamed(arguments: &str, from: &str, to: &str) -> Result<String, Unclear> {
    let mut holder = Object::parse_wide(arguments).ok_or(Unclear::NoObject)?;
    if holder.keys().filter(|key| *key == from || *key == to).count() > 1 {
        return Err(Unclear::Twice);
    }
    if let Some(value) = holder.get(from).map(str::to_owned) {
        holder.remove(from);
        holder.set(to, value);
    }
    Ok(holder.to_string())
}

/// Whether the JSON `text` is `value`, in type too. Numbers are compared as text, so none is rounded.
pub fn equals(text: &str, value: &Value) -> bool {
    match value {
        Value::String(string) => json::string(text).is_some_and(|found| found == **string),
        Value::Number(number) => is_same_number(text, &number.to_string()),
        Value::Array(items) => json::array(text, items.len())
            .is_some_and(|found| found.len() == items.len() && found.iter().zip(items).all(|(a, b)| equals(a, b))),
        Value::Object(members) => Object::parse(text).is_some_and(|found| {
            let has = |(key, member): (&String, &Value)| found.get(key).is_some_and(|sent| equals(sent, member));
            found.keys().count() == members.len() && members.iter().all(has)
        }),
        Value::Bool(_) | Value::Null => text.parse::<Value>().is_ok_and(|found| found == *value),
    }
}

/// `42.0` is `42`, except where a server that reads it as a float would get another integer.
fn is_same_number(a: &str, b: &str) -> bool {
    const EXACT_DIGITS: usize = 15;
    fn shortest(number: &str) -> &str {
        let is_decimal = number.bytes().all(|byte| byte.is_ascii_digit() || matches!(byte, b'-' | b'.'));
        match number.find('.') {
            Some(point) if is_decimal && point <= EXACT_DIGITS => number.trim_end_matches('0').trim_end_matches('.'),
            _ => number,
        }
    }
    shortest(a) == shortest(b)
}

/// From the shortest first key to the whole name.
pub fn splits(name: &str) -> impl Iterator<Item = Split<'_>> {
    let paths = name.match_indices('.').map(|(at, _)| (&name[..at], Some(&name[at + 1..])));
    paths.chain([(name, None)])
}

/// An object in which each key that `name` may start with has one spelling, and stands once at most.
fn open<'a>(text: &'a str, name: &str) -> Result<Object<'a>, Unclear> {
    let holder = Object::parse_wide(text).ok_or(Unclear::NoObject)?;
    for (key, _) in splits(name) {
        let mut alike = holder.keys().filter(|other| resembles(other, key));
        if alike.next().is_some_and(|first| first != key) || alike.next().is_some() {
            return Err(Unclear::Twice);
        }
    }
    Ok(holder)
}

fn without(text: &str, name: &str) -> Result<String, Unclear> {
    let mut holder = open(text, name)?;
    for (key, below) in splits(name) {
        match (below, holder.table(key)) {
            (None, _) => holder.remove(key),
            (Some(below), Some(inner)) => holder.set(key, without(inner, below)?),
            (Some(_), None) => {}
        }
    }
    Ok(holder.to_string())
}

fn with(text: &str, path: &[&str], value: &str) -> Result<String, Unclear> {
    let Some((key, below)) = path.split_first() else { return Ok(value.to_owned()) };
    let mut holder = Object::parse_wide(text).ok_or(Unclear::NoObject)?;
    holder.set(key, with(holder.table(key).unwrap_or("{}"), below, value)?);
    Ok(holder.to_string())
}
