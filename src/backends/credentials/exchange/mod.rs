//! Gets a token that the backend accepts for the caller, from the caller's provider. None is stored.

mod answers;
mod exchanger;
mod questions;
mod redaction;
mod settings;

pub use exchanger::Exchanger;

pub use settings::{Grant, TokenExchange};
