//! JSON Schema validation that ends in bounded time and memory, whatever the schema and the value.
//!
//! The validator has no limits of its own, but it reads a value only through traits. `instance`
//! and `pattern` implement those and report each read to `meter`, which stops the run.

mod instance;
mod meter;
mod pattern;
mod schema;
mod size;

pub use meter::{Effort, TooCostly};
pub use pattern::is_pattern;
pub use schema::Schema;
pub use size::parsed_size;
