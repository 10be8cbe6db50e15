//! A throwaway authorization server. It has one user, asks for no password, and forgets all on exit.

mod authorize;
mod clients;
mod routes;

mod state;
mod token;

pub use state::{Issuer, Offer};
