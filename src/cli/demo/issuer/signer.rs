//! A signing key that lives as long as the process.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use serde_json::{Value, json};

use crate::base::crypto::{hex, random};
use crate::protocol::jose::BASE64URL;

pub const ALGORITHM: &str = "ES256";

pub struct Signer {
    key: EcdsaKeyPair,
    pub jwk: Value,
}

impl Signer {
    pub fn generate() -> Self {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).expect("the system has randomness");
        let (x, y) = key.public_key().as_ref()[1..].split_at(32);
        let (x, y, id) = (BASE64URL.encode(x), BASE64URL.encode(y), hex(&random::<4>()));
        Self {
            key,
            jwk: json!({ "kty": "EC", "crv": "P-256", "x": x, "y": y, "kid": id, "alg": ALGORITHM, "use": "sig" }),
        }
    }

    pub fn sign(&self, kind: &str, claims: &Value) -> String {
        let header = json!({ "alg": ALGORITHM, "typ": kind, "kid": self.jwk["kid"] });
        let signed = [&header, claims].map(|part| BASE64URL.encode(part.to_string())).join(".");
        let signature = self.key.sign(&SystemRandom::new(), signed.as_bytes()).expect("a valid key signs");
        format!("{signed}.{}", BASE64URL.encode(signature))
    }
}
