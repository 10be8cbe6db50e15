//! Ways to remember what a peer said, all of them bounded.

mod memo;
mod refreshed;
pub mod table;

pub use memo::{Memo, Worth};
pub use refreshed::{Refreshed, Schedule};
