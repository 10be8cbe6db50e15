//! What the rules say of one tool's arguments, and what that comes to for one caller.

use serde_json::Value;

use super::denial::{Cause, Denial, Unfit};
use super::requirement::{Source, Sourced};
use super::{ArgumentParts, Arguments, Given, Rules};
use crate::auth::identity::Identity;
use crate::protocol::mcp::json::EXACT;

/// Each part is looked up on its own, as a [`Requirement`](super::Requirement)'s are.
#[derive(Clone, Copy, Default)]
pub struct ArgumentRule<'a> {
    pub checked: Option<Sourced<'a, &'a Arguments>>,
    pub set: Option<Sourced<'a, &'a Arguments>>,
}

/// One argument, with the caller's claim in place of its name.
pub(super) struct Demand<'a> {
    pub name: &'a str,
    pub kind: Kind,
    pub value: &'a Value,
    source: Source<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Set,
    Checked,
}

impl<'a> ArgumentRule<'a> {
    pub fn of(rules: &'a Rules, tool: &str) -> Self {
        if !rules.has_argument_rules {
            return Self::default();
        }
        let part = |part: fn(&ArgumentParts) -> &Option<Arguments>| {
            let found = rules.tools.matching(tool).map(|rule| (rule, Source::Rule(&rule.name)));
            let mut all = found.chain([(&rules.default, Source::Default)]);
            let first = all.find_map(|(rule, source)| Some(Sourced { value: part(&rule.arguments).as_ref()?, source }));
            first.filter(|found| !found.value.0.is_empty())
        };
        Self { checked: part(|it| &it.checked), set: part(|it| &it.set) }
    }

    pub fn is_empty(&self) -> bool {
        self.checked.is_none() && self.set.is_none()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &'a String> {
        self.set.into_iter().chain(self.checked).flat_map(|part| part.value.0.keys())
    }

    /// Those that set come first, so that the checks are of what is sent. Fails if `who` lacks a claim.
    pub(super) fn demands(&self, who: Option<&'a Identity>) -> Result<Vec<Demand<'a>>, Denial> {
        let mut demands = Vec::new();
        for (part, kind) in [(self.set, Kind::Set), (self.checked, Kind::Checked)] {
            let Some(Sourced { value: arguments, source }) = part else { continue };
            for (name, given) in &arguments.0 {
                let value = match given {
                    Given::Fixed(value) => value,
                    Given::Claim(claim) => {
                        let lacking = || Cause::Argument { name: name.clone(), why: Unfit::NoClaim(claim.clone()) };
                        let found = who.and_then(|who| who.claim(claim)).filter(|value| names_something(value));
                        found.ok_or_else(|| lacking().by(source))?
                    }
                };
                demands.push(Demand { name, kind, value, source });
            }
        }
        Ok(demands)
    }
}

impl Demand<'_> {
    pub fn unmet(&self, why: impl Into<Unfit>) -> Denial {
        Cause::Argument { name: self.name.to_owned(), why: why.into() }.by(self.source)
    }
}

/// A backend may take an empty value for "no filter". An integer past 64 bits was rounded when the
/// token was read, and may now be somebody else's.
fn names_something(claim: &Value) -> bool {
    match claim {
        Value::Null => false,
        Value::Bool(_) => true,
        Value::String(text) => !text.is_empty(),
        Value::Number(number) => !number.is_f64() || number.as_f64().is_some_and(|it| it.abs() < EXACT),
        Value::Array(items) => !items.is_empty() && items.iter().all(names_something),
        Value::Object(members) => !members.is_empty(),
    }
}
