//! A request's way from its head to the last byte of its reply. Start at `pipeline`.
//!
//! - `admission` has every check before a backend sees a call. `lease` has it asked again while the call runs.
//! - `delivery`, `stream` and `shaping` are what happens to a reply. `refusal` and `answer` are what is said in place of one.
//! - `record` and `audit` are the account of a request.
//! - `state` outlasts reloads, a `site` is one config made ready to serve, and a `route` is one of its URLs.

mod admission;
mod answer;
mod audit;
mod delivery;
mod inbound;
mod lease;
mod pipeline;
mod record;
mod refusal;
mod route;
pub mod server;
mod settings;
mod shaping;
mod site;
mod state;
mod stream;
#[cfg(test)]
mod tests;
pub mod traces;

pub use inbound::Inbound;
pub use pipeline::serve;
pub use route::Route;
pub use settings::{Asset, AssetKind, ChallengeStyle, Config, Endpoint, ServerSettings};
pub use site::Site;
pub use state::Gateway;
pub use stream::{Body, whole};
