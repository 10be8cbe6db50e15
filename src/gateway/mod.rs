//! A request's way from its head to the last byte of its reply. Start at `pipeline`.
//!
//! Each file uses only those that come after it here:
//!
//! - `pipeline`: the steps, in their order.
//! - `delivery`, `stream`, `shaping`: what happens to a reply. `answer`: what is said in place of one.
//! - `lease`: the right to go on. `admission`, `callers_list`, `limits`: the checks that give it.
//! - `state`, `site`, `route`, `lookups`, `rule_watch`: what all of that runs on.
//! - `record`, `audit`: the account of a request. `inbound`: its reading. `refusal`: why it stops.

mod admission;
mod answer;
mod audit;
mod body;
mod callers_list;
mod delivery;
mod inbound;
mod lease;
mod limits;
mod lookups;
mod pipeline;
mod record;
mod refusal;
mod route;
mod rule_watch;
pub mod server;
mod settings;
mod shaping;
mod site;
mod state;
mod stream;
#[cfg(test)]
mod tests;
pub mod traces;

pub use body::{Body, whole};
pub use inbound::Inbound;
pub use pipeline::serve;
pub use route::Route;
pub use site::Site;
pub use state::Gateway;

pub use settings::{Asset, ChallengeStyle, Config, Endpoint, ServerSettings};
