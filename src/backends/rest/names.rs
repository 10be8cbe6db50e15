//! Keeps one name from going out with two values. A server takes the first or the last of two, so a
//! rule on one would mean nothing.

use std::cell::RefCell;
use std::collections::HashMap;

use super::route::Route;
use crate::protocol::mcp::json::Object;
use crate::protocol::names::{fold, resembles};

/// Frameworks read these as the request's method and its credential.
const NEVER: [&str; 2] = ["_method", "access_token"];

/// The names in one request. Each argument owns its own, and must claim any that the caller chooses, such as a key
/// of an exploded object.
pub struct Names<'a> {
    route: &'a Route,
    arguments: &'a Object<'a>,
    /// The argument that owns each folded spelling, or `None` if none may. Most requests claim nothing, so the first
    /// claim fills this.
    owners: RefCell<HashMap<String, Option<String>>>,
}

impl<'a> Names<'a> {
    pub fn new(route: &'a Route, arguments: &'a Object<'a>) -> Self {
        Self { route, arguments, owners: RefCell::default() }
    }

    pub fn claim(&self, name: &str, argument: &str) -> Result<(), String> {
        let mut owners = self.owners.borrow_mut();
        if owners.is_empty() {
            owners.extend(self.closed().map(|name| (fold(name), None)));
            for own in self.own() {
                if take(&mut owners, own, own).is_err() {
                    owners.insert(fold(own), None);
                }
            }
        }
        let is_of_another = |guarded: &&String| guarded.split('.').next() != Some(argument) && *guarded != argument;
        if self.route.guarded.iter().filter(is_of_another).any(|guarded| resembles(name, guarded)) {
            return Err(taken(name, argument));
        }
        take(&mut owners, name, argument)
    }

    /// For a name such as `filter[org]` that a `deepObject` spells, which another parameter may have.
    pub fn claim_below(&self, name: &str, argument: &str) -> Result<(), String> {
        let is_same =
            |other: &str| other.contains('[') && other.trim_end_matches("[]").to_lowercase() == name.to_lowercase();
        if self.closed().chain(self.own()).any(is_same) { Err(taken(name, argument)) } else { Ok(()) }
    }

    fn own(&self) -> impl Iterator<Item = &str> {
        self.route.declared.iter().map(String::as_str).chain(self.arguments.keys())
    }

    fn closed(&self) -> impl Iterator<Item = &str> {
        self.route.url.query_names.iter().chain(&self.route.closed).map(String::as_str).chain(NEVER)
    }
}

fn take(owners: &mut HashMap<String, Option<String>>, name: &str, argument: &str) -> Result<(), String> {
    // PHP reads `org[id` as `org_id`, and others as `org`.
    if name.rfind('[') > name.rfind(']') {
        return Err(format!("a name in `{argument}` has a square bracket that is not closed"));
    }
    let owner = owners.entry(fold(name)).or_insert_with(|| Some(argument.to_owned()));
    if owner.as_deref() == Some(argument) { Ok(()) } else { Err(taken(name, argument)) }
}

/// Whether an argument may go out as `name`, where the names in `closed` have another use.
pub fn can_be_set(name: &str, closed: &[String]) -> bool {
    let name = fold(name);
    closed.iter().map(String::as_str).chain(NEVER).all(|closed| fold(closed) != name)
}

fn taken(name: &str, argument: &str) -> String {
    format!("`{argument}` cannot set `{name}`, since that name has another use here")
}

/// Whether a server may read both as one argument that a rule names, be it in a query or in JSON.
pub fn are_alike(one: &str, other: &str) -> bool {
    fold(one) == fold(other) || resembles(one, other)
}
