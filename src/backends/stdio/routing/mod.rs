//! Whose each message of a child is. What cannot be attributed goes to nobody.

mod calls;
mod client;
mod notifications;
mod queue;
mod router;
mod server_requests;
mod sessions;
mod tasks;

pub use calls::{Listen, PendingCall};
pub use client::{Capabilities, Client, REVISIONS, SessionId};
pub use queue::{Delivery, ReplyQueue};
pub use router::{Router, Tenancy};
pub use sessions::{LogLevel, Sessions};
