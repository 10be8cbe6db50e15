//! A build without the feature, in which no request has a trace.

use http::HeaderMap;

use super::{Ending, collector_url};
use crate::base::budget::Allowance;
use crate::gateway::ServerSettings;
use crate::protocol::mcp::Call;

pub enum Trace {}

pub fn start(_: &ServerSettings) {
    if collector_url() != Ok(None) {
        tracing::warn!("traces are off: this build lacks them; build it with `--features traces`");
    }
}

pub async fn flush() {}

impl Trace {
    pub fn begin(_: &HeaderMap) -> Option<Box<Self>> {
        None
    }

    pub async fn follow(&mut self, _: Call, _: bool, _: &Allowance) -> Call {
        match *self {}
    }

    pub fn note_strangers(&mut self, _: &Call) {}

    pub fn note_reply(&mut self, _: &[u8]) {}

    pub fn end(&mut self, _: usize, _: &Ending<'_>) -> Option<String> {
        match *self {}
    }
}
