//! The keys that derive from `server.secret`. The first secret signs, and all verify.

use std::sync::LazyLock;

use aws_lc_rs::aead::{AES_256_GCM_SIV, LessSafeKey, UnboundKey};
use aws_lc_rs::hmac;
use serde_json::{Value, json};

use crate::base::crypto::random;
use crate::base::secret::Secret;
use crate::protocol::jose::Signer;

/// Stands in for a missing `server.secret`, and outlasts reloads.
static OWN_SECRET: LazyLock<[u8; 32]> = LazyLock::new(random);

/// Never empty.
pub struct Secrets(pub Vec<Derived>);

pub struct Derived {
    pub sessions: LessSafeKey,
    pub assertions: Signer,
}

impl Secrets {
    pub fn new(secrets: Option<&[Secret]>) -> Self {
        match secrets {
            Some(secrets) => Self(secrets.iter().map(|secret| Derived::new(secret.expose().as_bytes())).collect()),
            None => Self(vec![Derived::new(&*OWN_SECRET)]),
        }
    }

    /// The public keys of assertions.
    pub fn jwks(&self) -> Value {
        json!({ "keys": self.0.iter().map(|derived| derived.assertions.jwk()).collect::<Vec<_>>() })
    }

    pub fn first(&self) -> &Derived {
        &self.0[0]
    }
}

impl Derived {
    fn new(secret: &[u8]) -> Self {
        // A change of these labels would end every session and replace every key.
        let sessions = UnboundKey::new(&AES_256_GCM_SIV, &derive(secret, "doorward session"));
        Self {
            sessions: LessSafeKey::new(sessions.expect("a SHA-256 hash is a key of this size")),
            assertions: Signer::from_seed(derive(secret, "doorward assertion")),
        }
    }
}

fn derive(secret: &[u8], label: &str) -> [u8; 32] {
    let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), label.as_bytes());
    tag.as_ref().try_into().expect("a SHA-256 hash has this size")
}
