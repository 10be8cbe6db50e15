//! An ES256 key that signs JWTs. jwtk's aws-lc backend has no signing key of its own.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use base64::Engine;
use jwtk::jwk::{Jwk, WithKid};
use jwtk::{HeaderAndClaims, PublicKeyToJwk, SigningKey};
use serde_json::{Value, json};
use smallvec::SmallVec;

use super::BASE64URL;

/// Its `kid` is its thumbprint (RFC 7638).
pub struct Signer(WithKid<P256>);

struct P256(EcdsaKeyPair);

impl Signer {
    /// The same seed always gives the same key.
    pub fn from_seed(mut seed: [u8; 32]) -> Self {
        // An ECPrivateKey (RFC 5915): version 1, the scalar, then the curve's identifier.
        const BEFORE: &[u8] = &[0x30, 0x31, 0x02, 0x01, 0x01, 0x04, 0x20];
        const AFTER: &[u8] = &[0xa0, 0x0a, 0x06, 0x08, 0x2a, 0x86, 0x48, 0xce, 0x3d, 0x03, 0x01, 0x07];
        seed[0] &= 0x7f;
        let pair =
            EcdsaKeyPair::from_private_key_der(&ECDSA_P256_SHA256_FIXED_SIGNING, &[BEFORE, &seed, AFTER].concat());
        let pair = pair.expect("without its top bit the scalar is below the curve's order");
        Self(WithKid::new_with_thumbprint_id(P256(pair)).expect("an EC key has a thumbprint"))
    }

    pub fn kid(&self) -> &str {
        self.0.kid()
    }

    /// The public key.
    pub fn jwk(&self) -> Value {
        json!(self.0.public_key_to_jwk().expect("an EC key has a JWK"))
    }

    /// `claims` is an object. It is signed as it is, since jwtk's own `exp` would be written as a float.
    pub fn sign(&self, typ: &str, claims: &Value) -> String {
        let mut token = HeaderAndClaims::with_claims(claims);
        token.header_mut().typ = Some(typ.to_owned());
        jwtk::sign(&mut token, &self.0).expect("a valid key signs an object")
    }
}

impl SigningKey for P256 {
    fn alg(&self) -> &'static str {
        "ES256"
    }

    fn sign(&self, message: &[u8]) -> jwtk::Result<SmallVec<[u8; 64]>> {
        let signature =
            self.0.sign(&SystemRandom::new(), message).map_err(|error| jwtk::Error::Crypto(error.into()))?;
        Ok(signature.as_ref().into())
    }
}

impl PublicKeyToJwk for P256 {
    fn public_key_to_jwk(&self) -> jwtk::Result<Jwk> {
        let (x, y) = self.0.public_key().as_ref()[1..].split_at(32);
        let (x, y) = (BASE64URL.encode(x), BASE64URL.encode(y));
        let jwk = json!({ "kty": "EC", "crv": "P-256", "x": x, "y": y, "alg": self.alg(), "use": "sig" });
        Ok(serde_json::from_value(jwk)?)
    }
}
