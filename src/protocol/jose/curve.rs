//! The elliptic curves, which jwtk's aws-lc backend lacks.

use aws_lc_rs::signature::{self, ParsedPublicKey, VerificationAlgorithm};
use jwtk::VerificationKey;

use super::Algorithm;

pub struct Curve {
    /// A JWK's `crv`.
    pub name: &'static str,
    pub algorithm: Algorithm,
    coordinate_bytes: usize,
    scheme: &'static dyn VerificationAlgorithm,
}

pub static CURVES: [Curve; 4] = [
    Curve {
        name: "P-256",
        algorithm: Algorithm::ES256,
        coordinate_bytes: 32,
        scheme: &signature::ECDSA_P256_SHA256_FIXED,
    },
    Curve {
        name: "P-384",
        algorithm: Algorithm::ES384,
        coordinate_bytes: 48,
        scheme: &signature::ECDSA_P384_SHA384_FIXED,
    },
    Curve {
        name: "P-521",
        algorithm: Algorithm::ES512,
        coordinate_bytes: 66,
        scheme: &signature::ECDSA_P521_SHA512_FIXED,
    },
    Curve { name: "Ed25519", algorithm: Algorithm::EdDSA, coordinate_bytes: 32, scheme: &signature::ED25519 },
];

pub struct CurveKey {
    algorithm: Algorithm,
    point: ParsedPublicKey,
}

impl Curve {
    /// `None` unless it is a point of this curve. Ed25519 has no `y`.
    pub fn key_at(&self, x: &[u8], y: Option<&[u8]>) -> Option<CurveKey> {
        const UNCOMPRESSED: u8 = 4;
        match self.algorithm {
            Algorithm::EdDSA => self.key_from(&self.padded(x)?),
            _ => self.key_from(&[vec![UNCOMPRESSED], self.padded(x)?, self.padded(y?)?].concat()),
        }
    }

    /// From a point's bytes, or a SubjectPublicKeyInfo.
    pub fn key_from(&self, encoded: &[u8]) -> Option<CurveKey> {
        Some(CurveKey { algorithm: self.algorithm, point: ParsedPublicKey::new(self.scheme, encoded).ok()? })
    }

    fn padded(&self, number: &[u8]) -> Option<Vec<u8>> {
        let zeros = vec![0; self.coordinate_bytes.checked_sub(number.len())?];
        Some([&zeros, number].concat())
    }
}

impl VerificationKey for CurveKey {
    fn verify(&self, signed: &[u8], signature: &[u8], algorithm: &str) -> jwtk::Result<()> {
        if Algorithm::parse(algorithm) != Some(self.algorithm) {
            return Err(jwtk::Error::AlgMismatch);
        }
        self.point.verify_sig(signed, signature).map_err(|_| jwtk::Error::VerificationError)
    }
}
