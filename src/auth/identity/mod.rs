//! A bearer token in, a [`Caller`] out: JWTs, their keys, introspection, API keys and revocation.

mod api_keys;
mod caller;
mod claims;
mod credential;
pub mod discovery;
mod error;
mod facts;
mod fetcher;
mod introspection;
mod jwt;
mod keyring;
mod keyrings;
mod oauth_client;
mod occasion;
mod presets;
mod provider;
mod purpose;
mod question;
mod reader;
mod subject;
#[cfg(test)]
pub mod tests;
mod verifier;
mod weight;

pub use api_keys::API_KEY_PREFIX;
pub use caller::Caller;
pub use credential::{Presented, has_two_tokens};
pub use error::TokenError;
pub use facts::Identity;
pub use fetcher::fetch_keys;
pub use keyring::key_changes;
pub use keyrings::Keyrings;
pub use occasion::Occasion;
pub use question::ask as introspect;
pub use verifier::{Rejection, Verifier};

pub use claims::Claims;
pub use oauth_client::{AuthMethod, OAuthClient};
pub use presets::Kind;
pub use provider::{
    ANY_TENANT, Accepted, ApiKey, Introspection, KeySource, Keys, ListFormat, OPENID_SCOPES, Protocol, Provider,
    Revoked, Tenant, TokenShape,
};
