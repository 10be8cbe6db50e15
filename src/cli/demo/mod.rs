//! `doorward demo`: a gateway behind a throwaway authorization server, on loopback. In front of the
//! sample app it walks through a sign-in; in front of the user's own backend it only lists the tools.
//!
//! The gateway is the one that `serve` runs, from a config file, and knows the others only by URL.

mod app;
mod issuer;
mod options;
mod own;
mod sample;
mod scopes;
mod secret;
mod stage;
mod walk;
mod web;

pub use options::{EXAMPLES, Options};
use stage::Stage;

use super::output::Error;
use crate::base::telemetry;

pub async fn run(options: &Options) -> Result<(), Error> {
    let stage = Stage::new(options.port)?;
    let outcome = if options.has_backend() { own::run(stage, options).await } else { sample::run(stage).await };
    telemetry::flush();
    outcome
}
