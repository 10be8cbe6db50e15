//! Whose each message of a child is. What cannot be attributed goes to nobody.

mod audience;
mod calls;
mod client;
mod mailbox;
mod questions;
mod sessions;
mod switchboard;
mod tasks;

pub use audience::Privacy;
pub use calls::Pending;
pub use client::{Abilities, Client, SessionId};
pub use mailbox::{Mail, Mailbox};
pub use sessions::{Level, Sessions};
pub use switchboard::Switchboard;
