//! A caller and a call in, a [`Permit`] or a [`Denial`] out. Pure: no I/O and no clock.
//!
//! `resolve` ties each object that a call names to its backend, its definition and its
//! [`Requirement`], by the config's [`Rules`] and a [`View`] of what the servers list. `judge` holds
//! the caller to that, `arguments` checks and sets a tool's arguments, and `permit` proves that they did.

mod arguments;
mod denial;
mod idle;
mod judge;
mod listing;
mod mirrors;
mod owner;
mod patterns;
mod permit;
mod requirement;
mod resolve;
mod resolved;
mod resources;
mod rules;
mod scopes;
mod server;
#[cfg(test)]
pub mod tests;
mod view;

pub use denial::{Cause, Denial, Unfit};
pub use idle::IdleRule;
pub use judge::Standing;
pub use listing::{Declared, ListedTool, Listing};
pub use patterns::Patterns;
pub use permit::{Limit, Permit};
pub use requirement::Requirement;
pub use resolve::Policy;
pub use resolved::{Resolved, ResolvedCall};
pub use resources::WidgetUri;
pub use rules::{Access, ArgumentParts, Arguments, Given, Origin, OwnTool, Rule, Rules, Scheme, is_scope};
pub use server::{BackendId, MAX_SERVERS, Naming, ServerRules, ServerSet};
pub use view::{ServerView, View};
