//! A bearer token in, a [`Caller`] out: JWTs, their keys, introspection, API keys and revocation.

mod api_keys;
mod caller;
mod claims;
pub mod discovery;
mod error;
mod fetcher;
mod introspection;
mod jwt;
mod keyring;
mod oauth_client;
mod presets;
mod provider;
mod purpose;
mod reader;
#[cfg(test)]
pub mod tests;
mod verifier;
mod weight;

pub use api_keys::API_KEY_PREFIX;
pub use caller::Caller;
pub use caller::Identity;
pub use claims::{Claims, UnmetClaim, left_out as claims_left_out};
pub use error::TokenError;
pub use fetcher::fetch_keys;
pub use introspection::introspect;
pub use keyring::Keyrings;
pub use keyring::key_changes;
pub use oauth_client::{AuthMethod, OAuthClient};
pub use presets::Kind;
pub use provider::{
    ANY_TENANT, Accepted, ApiKey, Introspection, KeySource, Keys, ListFormat, OPENID_SCOPES, Protocol, Provider,
    Revoked, Tenant, TokenShape,
};
pub use verifier::Occasion;
pub use verifier::{Presented, has_two_tokens};
pub use verifier::{Rejection, Verifier};
