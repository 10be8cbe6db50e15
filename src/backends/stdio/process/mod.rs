//! The processes of one endpoint: which there are, and each one from its start to its end.

mod child;
mod exchange;
mod opening;
mod pool;
mod settings;
mod slot;
mod sse;
mod supervisor;
#[cfg(test)]
mod tests;

pub use child::{Child, ChildGuard};
pub use exchange::{Exchange, check_liveness, send_detached};
pub use pool::Pool;
pub use settings::{Duplex, Program, Recipe, Settings, Sharing, Source, USER_PLACEHOLDER};
pub use slot::{ChildSpec, Owner};
pub use sse::{CallerHead, SseServer};
pub use supervisor::end_all;
