//! A program on stdio as the upstream. The child is `child.py`; real servers are in `tests/interop`.

mod arguments;
mod bounds;
mod commands;
mod eras;
mod events;
mod exchange;
mod lifetime;
mod listing;
mod privacy;
mod protocol;
pub mod rig;
mod sharing;
mod sse;
mod tasks;
