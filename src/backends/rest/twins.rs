//! `PUT /users/{id}` may have an `id` in its body too. Where a rule checks one of the two, the other
//! must be the same: nobody knows which the API goes by. That holds at any depth, as for `filter.org_id`
//! where `filter` is in both the query and the body.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::names::are_alike;
use super::route::{Parameter, Remainder, Route};
use super::style::{Style, text};
use crate::protocol::mcp::arguments::splits;

/// A value, with the name under which it goes out.
struct Sent<'a> {
    /// How a rule would name it: `id`, or `body.id`.
    holder: Option<&'a str>,
    key: &'a str,
    name: &'a str,
    value: &'a Value,
}

pub fn check(route: &Route, arguments: &Value) -> Result<(), String> {
    let Route { guarded, parameters, rest, .. } = route;
    if guarded.is_empty() {
        return Ok(());
    }
    parameters
        .iter()
        .try_for_each(|parameter| check_delimiters(guarded, parameter, &arguments[&parameter.argument]))?;
    let sent = all_sent(parameters, rest, arguments);
    for argument in guarded {
        for (holder, below) in sent.iter().filter_map(|sent| Some((sent, sent.path_to(argument)?))) {
            let Some(checked) = descend(holder.value, below) else { continue };
            let path: Vec<_> = steps(holder.name).chain(steps(below)).collect();
            // `filter[org]` and `filter[state]` are two names, but either stands against a plain `filter`.
            let is_twin = |other: &Sent<'_>| {
                below.is_empty()
                    && !(other.name.contains('[') && holder.name.contains('['))
                    && are_alike(other.name, holder.name)
            };
            if sent.iter().any(|other| {
                is_twin(other) && !same(other.value, checked) || contradicts(other.name, other.value, &path, checked)
            }) {
                return Err(format!("`{}` is given twice, with different values", path.join(".")));
            }
        }
    }
    Ok(())
}

/// The value that a rule finds at `path`, in which a dot may also be a part of a key.
fn descend<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    match path {
        "" => Some(value),
        _ => splits(path).find_map(|(key, below)| descend(value.get(key)?, below.unwrap_or_default())),
    }
}

/// Whether a server that looks for `path` could find something other than `checked` in `value`, which has this `name`.
fn contradicts(name: &str, value: &Value, path: &[&str], checked: &Value) -> bool {
    let own: Vec<_> = steps(name).collect();
    let is_on_path = !own.is_empty() && own.iter().zip(path).all(|(own, step)| are_alike(own, step));
    let is_whole_step = !name.contains('[') && path.first().is_some_and(|step| are_alike(name, step));
    // `org[a]` makes `org` an object, but `org.a` is commonly a name of its own.
    let rest = path.get(own.len()..).or(name.contains('[').then_some(&[]));
    let rests = [rest.filter(|_| is_on_path), path.get(1..).filter(|_| is_whole_step && own.len() > 1)];
    rests.into_iter().flatten().any(|rest| holds_other(value, rest, checked))
}

fn holds_other(value: &Value, path: &[&str], checked: &Value) -> bool {
    match value {
        _ if path.is_empty() => !same(value, checked),
        Value::Null => false,
        Value::Object(members) => members.iter().any(|(name, member)| contradicts(name, member, path, checked)),
        Value::Array(records) => records.iter().any(|record| holds_other(record, path, checked)),
        // It may be JSON in a string, and takes the place of the checked object in any case.
        _ => true,
    }
}

fn steps(name: &str) -> impl Iterator<Item = &str> {
    name.split(['.', '[', ']']).filter(|step| !step.is_empty())
}

/// An object that goes out as `a,1,b,2` gains a member with each delimiter in it, even an encoded one.
fn check_delimiters(guarded: &[String], parameter: &Parameter, value: &Value) -> Result<(), String> {
    let delimiters = match parameter.style {
        Style::Simple { .. } => ",=".into(),
        Style::Label { .. } => ",=.".into(),
        Style::Matrix { .. } => ",=;".into(),
        Style::Joined(separator) => percent_decode_str(separator).decode_utf8_lossy(),
        Style::Plain | Style::Json | Style::Exploded | Style::Deep => return Ok(()),
    };
    let is_member = |name: &String| name.strip_prefix(&parameter.argument).is_some_and(|rest| rest.starts_with('.'));
    let Some(members) = value.as_object().filter(|_| guarded.iter().any(is_member)) else { return Ok(()) };
    let delimits = |text: &str| text.contains(|c| delimiters.contains(c));
    if members.iter().any(|(key, member)| delimits(key) || delimits(&text(&member.to_string()))) {
        return Err(format!("the members of `{}` cannot hold any of `{delimiters}`", parameter.argument));
    }
    Ok(())
}

fn all_sent<'a>(parameters: &'a [Parameter], rest: &'a Remainder, arguments: &'a Value) -> Vec<Sent<'a>> {
    let mut sent = Vec::new();
    for (key, value) in arguments.as_object().into_iter().flatten() {
        let parameter = parameters.iter().find(|parameter| parameter.argument == *key);
        let is_body = matches!(rest, Remainder::Argument(name, _) if name == key);
        let is_exploded = parameter.is_some_and(|parameter| parameter.style == Style::Exploded) && value.is_object();
        if !is_body {
            sent.push(Sent { holder: None, key, name: parameter.map_or(key, |parameter| &parameter.name), value });
        }
        if !is_body && !is_exploded {
            continue;
        }
        // A body that is a list holds several records.
        let records = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let members = records.iter().filter_map(Value::as_object).flatten();
        sent.extend(members.map(|(name, value)| Sent { holder: Some(key), key: name, name, value }));
    }
    for Parameter { argument, name, default, .. } in
        parameters.iter().filter(|parameter| arguments.get(&parameter.argument).is_none())
    {
        sent.extend(default.iter().map(|value| Sent { holder: None, key: argument, name, value }));
    }
    sent
}

impl Sent<'_> {
    /// What a rule's `argument` names below this value, if it leads here. Empty for the value itself.
    fn path_to<'r>(&self, argument: &'r str) -> Option<&'r str> {
        let own = self.holder.map_or(Some(argument), |holder| argument.strip_prefix(holder)?.strip_prefix('.'))?;
        own.strip_prefix(self.key).and_then(|rest| if rest.is_empty() { Some(rest) } else { rest.strip_prefix('.') })
    }
}

/// A path has no types, so `"5"` there is `5` in a body.
fn same(a: &Value, b: &Value) -> bool {
    match (a, b) {
        (Value::String(text), Value::Number(number)) | (Value::Number(number), Value::String(text)) => {
            *text == number.to_string()
        }
        _ => a == b,
    }
}
