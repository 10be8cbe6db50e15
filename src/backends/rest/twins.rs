//! `PUT /users/{id}` may have an `id` in its body too. Where a rule checks one of the two, the other
//! must be the same: nobody knows which the API goes by.

use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::names::are_alike;
use super::route::{Parameter, Remainder, Route};
use super::style::{Style, text};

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
        let Some(checked) = sent.iter().find(|sent| sent.is_named_by(argument)) else { continue };
        // `filter[org]` and `filter[state]` are two names, but either stands against a plain `filter`.
        let is_twin = |other: &Sent<'_>| match other.name.contains('[') && checked.name.contains('[') {
            true => other.name.trim_end_matches("[]").eq_ignore_ascii_case(checked.name.trim_end_matches("[]")),
            false => are_alike(other.name, checked.name),
        };
        if sent.iter().any(|other| !same(other.value, checked.value) && is_twin(other)) {
            return Err(format!("`{}` is given twice, with different values", checked.name));
        }
    }
    Ok(())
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
        if !is_body && !is_exploded {
            sent.push(Sent { holder: None, key, name: parameter.map_or(key, |parameter| &parameter.name), value });
            continue;
        }
        // A body that is a list holds several records.
        let records = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        let members = records.iter().filter_map(Value::as_object).flatten();
        sent.extend(members.map(|(name, value)| Sent { holder: Some(key), key: name, name, value }));
    }
    sent
}

impl Sent<'_> {
    fn is_named_by(&self, argument: &str) -> bool {
        match self.holder {
            None => argument == self.key,
            Some(holder) => argument.strip_prefix(holder).and_then(|rest| rest.strip_prefix('.')) == Some(self.key),
        }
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
