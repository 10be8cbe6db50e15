//! What the listeners and their connections share.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tokio::sync::watch;

use crate::gateway::Gateway;

pub struct State {
    pub gateway: Arc<Gateway>,
    /// Set by SIGTERM: unready, and no connection is kept alive.
    pub draining: AtomicBool,
    /// Turns true when no new request is taken.
    pub closing: watch::Sender<bool>,
}
