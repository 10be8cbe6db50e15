//! A caller and a call in, a [`Permit`] or a [`Denial`] out. Pure: no I/O and no clock.
//!
//! `lookup` finds the [`Requirement`] for what a call names, `judge` holds the caller to it,
//! `arguments` checks and sets a tool's arguments, and `permit` is the proof that they did.

mod argument_rule;
mod arguments;
mod catalog;
mod denial;
mod idle;
mod judge;
mod lookup;
mod mirrors;
mod patterns;
mod permit;
mod requirement;
mod resources;
mod rules;
mod spelled;
#[cfg(test)]
mod tests;

pub use argument_rule::ArgumentRule;
pub use catalog::ToolList;
pub use denial::{Cause, Denial, Unfit};
pub use idle::IdleRules;
pub use judge::Standing;
pub use lookup::Policy;
pub use permit::Permit;
pub use requirement::{Requirement, Source, Sourced};

pub use patterns::Patterns;
pub use resources::WidgetUri;
pub use rules::{Access, ArgumentParts, Arguments, Given, Rule, RuleSet, Rules, Scheme, is_scope};
