//! The checks on a token at their boundaries, in process.

mod again;
mod facts;
mod purpose;
mod signer;
mod verifier;

use std::path::Path;

use serde_json::{Value, json};

use self::signer::patched;
use super::reader::ClaimReader;
use super::{Identity, TokenError};
use crate::auth::Protection;
use crate::config::{self, Source};
use crate::gateway::Config;

const OIDC: &str = "kind = 'oidc'\nissuer = 'https://idp.example'\n";

/// A config of one provider and one endpoint, whose tables these lines continue.
pub fn config(provider: &str, endpoint: &str) -> Config {
    let oidc = if provider.starts_with("kind") { "" } else { OIDC };
    let text = format!(
        "server.public_url = 'https://gw.example'\n[providers.idp]\n{oidc}{provider}\n\
         [endpoints.main]\nupstream.url = 'http://upstream.example'\n{endpoint}"
    );
    config::load(&Source::from_text(Path::new("config.toml"), &text))
        .unwrap_or_else(|why| panic!("{why:?}\n{text}"))
        .config
}

/// Alice, as the endpoint's first provider describes her with these further claims.
pub fn identity(endpoint: &Protection, changes: &Value) -> Result<Identity, TokenError> {
    let claims = patched(json!({"sub": "alice"}), changes);
    ClaimReader::new(endpoint).read(&endpoint.providers[0].provider, claims.as_object().unwrap(), [0; 32])
}
