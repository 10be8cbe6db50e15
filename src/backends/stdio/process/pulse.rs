//! Tells a process that is stuck from one that is slow with one call.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::child::{Child, Ending, Era};
use super::exchange::ask;
use super::opening::stateless_meta;
use crate::backends::stdio::failure::ProcessError;
use crate::protocol::mcp::Method;

/// Asks what costs nothing. Any answer will do, an error too. With none in `limit`, the process takes no new calls.
pub async fn check_pulse(child: Arc<Child>, era: Era, limit: Duration) {
    let (method, params) = match era {
        Era::Handshake => (Method::Ping, "{}".to_owned()),
        Era::Stateless => (Method::Discover, format!(r#"{{"_meta":{}}}"#, stateless_meta(&child.told.declared()))),
    };
    if timeout(limit, ask(&child, method, &params)).await.is_err() {
        child.retire(Ending::Failed(ProcessError::Timeout(limit)));
    }
}
