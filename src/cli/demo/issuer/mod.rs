//! A throwaway authorization server. It has one user, asks for no password, and forgets all on exit.

mod authorize;
mod clients;
mod form;
mod pages;
mod refusal;
mod routes;
mod signer;
mod state;
mod store;
mod token;

pub use state::{Issuer, Offer};
