//! What every check works with. The other files each add their checks to it.

use std::time::Duration;

use super::report::Report;
use crate::base::net::Client;
use crate::gateway::Config;

/// The longest wait for one answer.
pub const PATIENCE: Duration = Duration::from_secs(10);

pub struct Doctor<'a, 'r> {
    pub client: Client,
    pub config: Option<&'a Config>,
    pub client_id: Option<&'a str>,
    pub report: &'a mut Report<'r>,
}
