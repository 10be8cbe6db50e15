//! All that a span is told of its call, which leaves no room for a token or an argument.

use std::fmt::Display;
use std::net::IpAddr;

#[cfg_attr(not(feature = "traces"), expect(dead_code, reason = "only a span reads it"))]
pub struct Ending<'a> {
    pub endpoint: &'a str,
    pub request_id: &'a dyn Display,
    pub address: IpAddr,
    pub tool: Option<&'a str>,
    /// The tool as metrics count it, which is never a caller's text.
    pub tool_label: Option<&'a str>,
    pub prompt: Option<&'a str>,
    pub resource: Option<&'a str>,
    /// As in the audit log.
    pub outcome: &'static str,
    pub reason: Option<&'static str>,
    pub is_cancelled: bool,
    pub status: Option<u16>,
    /// Of the JSON-RPC error with which the gateway itself answered.
    pub code: Option<i32>,
}
