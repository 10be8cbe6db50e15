//! Resource rules under every spelling of their URIs.

use super::patterns::Patterns;
use crate::protocol::mcp::uri::{self, Fidelity};

/// Under each pattern are the rules that it spells, by their canonical patterns.
#[derive(Default)]
pub struct SpelledRules {
    // Apart, so that a widened pattern never hides a shorter one that is whole.
    whole: Patterns<Vec<String>>,
    widened: Patterns<Vec<String>>,
    /// The length of the longest pattern.
    pub longest: usize,
}

impl SpelledRules {
    pub fn add(&mut self, written: &str, canonical: &str) {
        for (fidelity, pattern) in uri::of_rule(written) {
            let patterns = match fidelity {
                Fidelity::Whole => &mut self.whole,
                Fidelity::Widened => &mut self.widened,
            };
            let mut rules = patterns.insert(&pattern, Vec::new()).unwrap_or_default();
            rules.push(canonical.to_owned());
            patterns.insert(&pattern, rules);
            self.longest = self.longest.max(pattern.len());
        }
    }

    pub fn of(&self, fidelity: Fidelity) -> &Patterns<Vec<String>> {
        match fidelity {
            Fidelity::Whole => &self.whole,
            Fidelity::Widened => &self.widened,
        }
    }
}
