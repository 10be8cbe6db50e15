//! Finding a claim, and matching it against a rule.

use std::fmt;

use serde_json::{Map, Value};

use super::ListFormat;
use crate::base::problem::Problem;
use crate::base::telemetry::clip;

/// A name is tried whole, then as a dotted path. The first step of a path may hold dots itself, as
/// in `https://acme.com/org.id`.
pub fn find<'a>(claims: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    let nested = |(at, _)| find(claims.get(&name[..at])?.as_object()?, &name[at + 1..]);
    claims.get(name).or_else(|| name.match_indices('.').find_map(nested))
}

/// A claim that a rule does not find as it must be. `Display` gives expected against found.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{text}{}", if *needs_list_claims { " (`list_claims` would find it there)" } else { "" })]
pub struct UnmetClaim {
    text: String,
    /// Whether the value is there, in a claim that is not read as a list.
    pub needs_list_claims: bool,
}

/// Fails with the first claim that does not equal or contain one of its values.
pub fn check<'a>(required: &Claims, claim: impl Fn(&str) -> Option<&'a Value>) -> Result<(), UnmetClaim> {
    for (name, values) in &required.0 {
        let found = claim(name);
        if !found.into_iter().flat_map(items).any(|item| values.iter().any(|value| same(item, value))) {
            let needs_list_claims = found.is_some_and(|found| hides(found, values));
            let found = found.map_or_else(|| "none".to_owned(), |found| clip(&text(found)).to_string());
            let text = format!("expected claim {name} to be one of {}, found {found}", Value::from(values.clone()));
            return Err(UnmetClaim { text, needs_list_claims });
        }
    }
    Ok(())
}

/// The claims that a token only points to (OpenID Connect Core, section 5.6.2), as Entra's does with `groups` for a
/// user who is in over 200. Doorward follows no URL in a token, so they count as missing.
pub fn left_out(claims: &Map<String, Value>) -> impl Iterator<Item = (&str, Problem)> {
    let pointed = claims.get("_claim_names").and_then(Value::as_object).into_iter().flat_map(Map::keys);
    let groups = claims.contains_key("hasgroups").then_some("groups");
    pointed.map(String::as_str).chain(groups).filter(|name| !claims.contains_key(*name)).map(|name| {
        let what = format!("the provider has left the claim {} out of the token, so no rule on it is met", clip(name));
        let fix = match name {
            "groups" => {
                "Entra does so past 200 groups: have it send only the groups assigned to the application, \
                         or use app roles"
            }
            _ => "have it put the claim in the token itself",
        };
        (name, Problem::new(what, fix))
    })
}

/// The items of a list, or else the one value.
pub fn items(claim: &Value) -> &[Value] {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice)
}

/// A claim as a list of whole names. The items of a list are names already, so they are not split.
pub fn listed(claim: &Value, how: &ListFormat) -> Value {
    let keys = |item: &Value| match item {
        Value::Object(members) => members.keys().map(|name| Value::from(name.as_str())).collect(),
        other => vec![other.clone()],
    };
    match (how, claim) {
        (ListFormat::Keys, _) => items(claim).iter().flat_map(keys).collect(),
        (ListFormat::SplitAt(separator), Value::String(text)) => {
            text.split(separator).map(str::trim).filter(|name| !name.is_empty()).collect()
        }
        (ListFormat::SplitAt(_), other) => other.clone(),
    }
}

/// A string as it is, and anything else as JSON.
pub fn text(claim: &Value) -> String {
    claim.as_str().map_or_else(|| claim.to_string(), str::to_owned)
}

/// Whether one of `values` is in a claim that looks like a list and is none.
fn hides(claim: &Value, values: &[Value]) -> bool {
    let holds = |name: &str| match claim {
        Value::String(text) => text.split([',', ';', ' ']).any(|part| part == name),
        _ => items(claim).iter().any(|item| item.get(name).is_some()),
    };
    values.iter().filter_map(Value::as_str).any(holds)
}

/// `2.0` is `2`, but two large integers are never merged by rounding.
fn same(a: &Value, b: &Value) -> bool {
    a == b || (a.is_f64() || b.is_f64()) && a.as_f64() == b.as_f64()
}

/// Each claim's name, with the values of which it must equal or contain one.
#[derive(Clone, Debug, Default)]
pub struct Claims(pub Vec<(String, Vec<Value>)>);

impl fmt::Display for Claims {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(name, values): &(String, Vec<Value>)| {
            format!("{name} = {}", values.iter().map(Value::to_string).collect::<Vec<_>>().join(" or "))
        };
        f.write_str(&self.0.iter().map(describe).collect::<Vec<_>>().join(", "))
    }
}
