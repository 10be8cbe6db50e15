//! One message on its way. It is edited in place, so all that is not an id keeps its text.

use std::ops::Range;

use crate::base::budget::{Allowance, Charge, Stage};

/// Where a JSON value lies in a message.
pub type Span = Range<usize>;

pub struct Parcel {
    pub text: String,
    pub charge: Option<Charge>,
}

impl Parcel {
    /// For a short text, where something else bounds how many there are.
    pub fn slight(text: String) -> Self {
        Self { text, charge: None }
    }

    /// Moves it to `allowance`. False if there is no room for it now.
    pub fn charge_to(&mut self, allowance: &Allowance, stage: Stage) -> bool {
        let mut charge = allowance.empty_charge();
        let fits = charge.try_resize(self.text.len(), stage).is_ok();
        if fits {
            self.charge = Some(charge);
        }
        fits
    }
}

/// `part` must have been borrowed from `whole`.
pub fn span(whole: &str, part: &str) -> Span {
    let start = part.as_ptr().addr() - whole.as_ptr().addr();
    start..start + part.len()
}

/// Replaces values that do not overlap. One that the message lacks is skipped.
pub fn splice<const N: usize>(text: &mut String, mut edits: [(Option<Span>, &str); N]) {
    // From the end, so that the spans before stay true.
    edits.sort_unstable_by_key(|(span, _)| std::cmp::Reverse(span.as_ref().map(|span| span.start)));
    for (span, value) in edits {
        if let Some(span) = span {
            text.reserve_exact(value.len().saturating_sub(span.len()));
            text.replace_range(span, value);
        }
    }
}

/// In valid JSON a line break is only white space, and both stdio and event streams split on it.
pub fn on_one_line(text: String) -> String {
    match memchr::memchr2(b'\r', b'\n', text.as_bytes()) {
        Some(_) => text.replace(['\r', '\n'], " "),
        None => text,
    }
}
