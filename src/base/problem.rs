//! Something that is wrong, in words for the operator.

use std::fmt;

/// The two parts stay apart, so that `doctor` can show each in its place. A log line joins them.
#[derive(Clone, Debug, PartialEq)]
pub struct Problem {
    pub what: String,
    /// Empty if there is no advice to give.
    pub fix: String,
}

impl Problem {
    pub fn new(what: impl Into<String>, fix: impl Into<String>) -> Self {
        Self { what: what.into(), fix: fix.into() }
    }

    pub fn fix_or<'a>(&'a self, fallback: &'a str) -> &'a str {
        if self.fix.is_empty() { fallback } else { &self.fix }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}{}", self.what, if self.fix.is_empty() { "" } else { "; " }, self.fix)
    }
}
