//! The harness: a gateway process, the mocks around it, and a client.
//!
//! Mocks run on the test's own single-threaded runtime, so a test must never block it.

pub mod challenge;
pub mod client;
pub mod demo;
pub mod idp;
pub mod keys;
mod leaks;
pub mod mock;
pub mod process;
pub mod stack;
pub mod tls;
pub mod upstream;

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use serde_json::Value;

/// How long anything may take on a loaded machine before the test fails.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `done` holds; false if it never did.
pub async fn poll(mut done: impl AsyncFnMut() -> bool) -> bool {
    let deadline = Instant::now() + PATIENCE;
    while !done().await {
        if Instant::now() > deadline {
            return false;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    true
}

/// Polls until `done` holds, or fails the test.
pub async fn eventually(what: &str, done: impl AsyncFnMut() -> bool) {
    assert!(poll(done).await, "gave up waiting until {what}");
}

/// Seconds since the epoch.
pub fn now() -> i64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    elapsed.as_secs().try_into().unwrap()
}

/// `base` with the members of `changes`; a null removes a member.
pub fn patched(mut base: Value, changes: Value) -> Value {
    let members = base.as_object_mut().unwrap();
    for (name, value) in changes.as_object().unwrap() {
        match value {
            Value::Null => members.shift_remove(name),
            _ => members.insert(name.clone(), value.clone()),
        };
    }
    base
}
