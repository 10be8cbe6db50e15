//! Who is calling, and what they may do. This is the folder that a security reviewer reads.

pub mod identity;
pub mod oauth;
pub mod policy;
mod protection;
pub mod rate;
pub mod seal;

pub use protection::{Protection, canonical_audience};
