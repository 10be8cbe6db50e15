//! The only changes that a reply ever undergoes.
//!
//! `shaper` filters lists, marks tools with their schemes, adds local entries and the capabilities
//! that they need, and keeps what is gated out of shared caches. `inspection` mends small answers.

mod inspection;
mod lists;
mod results;
mod schema;
mod shaper;

pub use inspection::{glance, glance_at_event, inspect, inspect_whole, looks_like_answer};
pub use lists::ListState;
pub use results::UNREADABLE;
pub use shaper::{Encoded, Shaped, Shaper};
