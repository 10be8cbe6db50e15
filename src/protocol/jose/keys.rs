//! A provider's public keys, and the search among them for the one that signed a token.

use std::cell::Cell;

use jwtk::VerificationKey;
use rustls::pki_types::SubjectPublicKeyInfoDer;
use rustls::pki_types::pem::PemObject;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::key::{Key, KeyId};
use super::{Algorithm, Compact};

const MAX_KEYS: usize = 100;

/// Never empty.
pub struct KeySet {
    keys: Vec<Key>,
}

#[derive(Debug, PartialEq)]
pub enum SignatureError {
    /// No key fits the token's `kid` and algorithm. A newer set may have one.
    UnknownKey,
    Forged,
}

impl KeySet {
    /// The usable keys of a key set, and why each other one was skipped. `None` if no key is left.
    pub fn from_jwks(document: &[u8]) -> Result<(Option<Self>, Vec<String>), &'static str> {
        // Entry by entry, since one odd key must not cost the others.
        let document: Value = serde_json::from_slice(document).map_err(|_| "it is not JSON")?;
        let entries = document["keys"].as_array().ok_or("it has no `keys` list")?;
        if entries.len() > MAX_KEYS {
            return Err("it has more than 100 keys");
        }
        let (mut keys, mut skipped) = (Vec::new(), Vec::new());
        for entry in entries {
            let kid = entry["kid"].as_str().unwrap_or_default();
            match Key::from_jwk(entry) {
                Ok(key) => keys.push(key),
                Err(why) => skipped.push(format!("{:?}: {why}", &kid[..kid.floor_char_boundary(100)])),
            }
        }
        Ok(((!keys.is_empty()).then_some(Self { keys }), skipped))
    }

    pub fn from_pem(pem: &str) -> Result<Self, &'static str> {
        const SHAPE: &str = "expected -----BEGIN PUBLIC KEY-----, with an RSA (2048 bits or more), EC or Ed25519 key";
        // Dashboards and environment files give a key on one line, with `\n` or nothing between its parts.
        let pem = pem.replace("\\n", "\n").replace("KEY-----", "KEY-----\n").replace("-----END", "\n-----END");
        let blocks = SubjectPublicKeyInfoDer::pem_slice_iter(pem.as_bytes()).take(MAX_KEYS);
        let keys: Option<Vec<_>> = blocks.map(|der| Key::from_der(&der.ok()?)).collect();
        keys.filter(|keys| !keys.is_empty()).map(|keys| Self { keys }).ok_or(SHAPE)
    }

    /// How many signature checks `verify` makes at most.
    pub fn checks_for(&self, token: &Compact, algorithm: Algorithm) -> usize {
        self.candidates(token, algorithm).count()
    }

    /// The key that signed `token`.
    pub fn verify(&self, token: &Compact, algorithm: Algorithm) -> Result<KeyId, SignatureError> {
        let search = Search { keys: self.candidates(token, algorithm).collect(), signer: Cell::new(None) };
        // Only its verdict on the signature counts, which `search` notes. It goes on to refuse claims that
        // providers send, such as a `jti` that is a number, and those are judged elsewhere.
        let _ = jwtk::verify_only::<IgnoredAny>(token.text(), &search);
        // Without a `kid` on both sides, a new key cannot be told from a forgery.
        let was_named = token.header.kid.is_some() && search.keys.iter().any(|key| key.kid.is_some());
        search.signer.get().ok_or(if was_named { SignatureError::Forged } else { SignatureError::UnknownKey })
    }

    pub fn contains(&self, id: KeyId) -> bool {
        self.keys.iter().any(|key| key.id == id)
    }

    /// The issuer to which the set binds that key, if any.
    pub fn issuer_of(&self, id: KeyId) -> Option<&str> {
        self.keys.iter().find(|key| key.id == id)?.issuer.as_deref()
    }

    pub fn kids(&self) -> Vec<&str> {
        self.keys.iter().map(|key| key.kid.as_deref().unwrap_or_default()).collect()
    }

    fn candidates(&self, token: &Compact, algorithm: Algorithm) -> impl Iterator<Item = &Key> {
        let kid = token.header.kid.as_ref();
        let named = self.keys.iter().filter(move |key| kid.is_none() || key.kid.is_none() || key.kid.as_ref() == kid);
        named.filter(move |key| key.material.algorithms.contains(&algorithm))
    }
}

/// Two sets are equal if they have the same keys, in any order.
impl PartialEq for KeySet {
    fn eq(&self, other: &Self) -> bool {
        self.keys.iter().all(|key| other.contains(key.id)) && other.keys.iter().all(|key| self.contains(key.id))
    }
}

/// Several keys as one. jwtk's own set drops keys without a `kid`, and does not say which key signed.
struct Search<'a> {
    keys: Vec<&'a Key>,
    signer: Cell<Option<KeyId>>,
}

impl VerificationKey for Search<'_> {
    fn verify(&self, signed: &[u8], signature: &[u8], algorithm: &str) -> jwtk::Result<()> {
        let signer = self.keys.iter().find(|key| key.material.verifier.verify(signed, signature, algorithm).is_ok());
        self.signer.set(signer.map(|key| key.id));
        signer.map(drop).ok_or(jwtk::Error::VerificationError)
    }
}
