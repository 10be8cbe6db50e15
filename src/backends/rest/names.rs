//! Keeps a name that the caller chooses, such as a key of an exploded object, from standing in for
//! another. A server takes the first or the last of two, so a rule on one would mean nothing.

use std::collections::HashMap;

use crate::protocol::mcp::arguments::resembles;

/// Frameworks read these as the request's method and its credential.
const NEVER: [&str; 2] = ["_method", "access_token"];

/// Of one request.
pub struct Names {
    /// By loose spelling.
    owners: HashMap<String, Owner>,
    /// Names such as `filter[org]`, in lower case, which a `deepObject` could spell.
    bracketed: Vec<String>,
    /// The arguments that a rule names.
    guarded: Vec<String>,
}

#[derive(PartialEq)]
enum Owner {
    Argument(String),
    Nobody,
}

impl Names {
    /// Each of `arguments` owns its name, and nobody may set one of `closed`.
    pub fn new<'a>(arguments: impl Iterator<Item = &'a str>, closed: impl Iterator<Item = &'a str>) -> Self {
        let mut names = Self { owners: HashMap::new(), bracketed: Vec::new(), guarded: Vec::new() };
        for name in closed.chain(NEVER) {
            names.owners.insert(loose(name), Owner::Nobody);
            names.note(name);
        }
        for argument in arguments {
            if names.claim(argument, argument).is_err() {
                names.owners.insert(loose(argument), Owner::Nobody);
            }
            names.note(argument);
        }
        names
    }

    /// No other argument may set a name that is like one of these.
    pub fn guarding(self, guarded: &[String]) -> Self {
        Self { guarded: guarded.to_vec(), ..self }
    }

    pub fn claim(&mut self, name: &str, argument: &str) -> Result<(), String> {
        // PHP reads `org[id` as `org_id`, and others as `org`.
        if name.rfind('[') > name.rfind(']') {
            return Err(format!("a name in `{argument}` has a square bracket that is not closed"));
        }
        let is_of_another = |guarded: &&String| guarded.split('.').next() != Some(argument) && *guarded != argument;
        if self.guarded.iter().filter(is_of_another).any(|guarded| resembles(name, guarded)) {
            return Err(taken(name, argument));
        }
        let claimant = || Owner::Argument(argument.to_owned());
        if *self.owners.entry(loose(name)).or_insert_with(claimant) == claimant() {
            return Ok(());
        }
        Err(taken(name, argument))
    }

    /// For a `name` that starts with the argument's own.
    pub fn claim_below(&self, name: &str, argument: &str) -> Result<(), String> {
        if self.bracketed.contains(&name.to_lowercase()) { Err(taken(name, argument)) } else { Ok(()) }
    }

    fn note(&mut self, name: &str) {
        if name.contains('[') {
            self.bracketed.push(name.trim_end_matches("[]").to_lowercase());
        }
    }
}

/// Whether an argument may go out as `name`, where the names in `closed` have another use.
pub fn can_be_set(name: &str, closed: &[String]) -> bool {
    let name = loose(name);
    closed.iter().map(String::as_str).chain(NEVER).all(|closed| loose(closed) != name)
}

fn taken(name: &str, argument: &str) -> String {
    format!("`{argument}` cannot set `{name}`, since that name has another use here")
}

/// Whether a server may read both as one argument that a rule names, be it in a query or in JSON.
pub fn are_alike(one: &str, other: &str) -> bool {
    loose(one) == loose(other) || resembles(one, other)
}

/// One spelling for all that some parser takes for the same name: ASP.NET ignores case, PHP reads
/// `.` and a space as `_` and stops at a NUL, and many read `a[]`, `a[b]` and `[a]` as `a`.
pub fn loose(name: &str) -> String {
    let stem = name.trim_start_matches([' ', '[', ']']).split(['[', ']', '\0']).next().unwrap_or_default();
    stem.trim_end().to_uppercase().to_lowercase().replace(['.', ' '], "_")
}
