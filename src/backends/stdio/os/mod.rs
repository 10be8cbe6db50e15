//! A child as the operating system sees it: how it starts, and that it never stays behind.

mod group;
mod launch;
mod reaper;

pub mod warden;

pub use group::{Group, Pipes};
pub use launch::Launch;
pub use reaper::start_reaping;
