//! One public key, from a JWK (RFC 7517) or a PEM file, if it is fit to verify tokens.

use aws_lc_rs::rsa::{self, PublicKeyComponents};
use aws_lc_rs::signature::{self, ParsedPublicKey, RSA_PKCS1_2048_8192_SHA256, VerificationAlgorithm};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD_INDIFFERENT;
use jwtk::VerificationKey;
use jwtk::jwk::Jwk;
use jwtk::rsa::RsaPublicKey;
use serde_json::{Value, json};

use super::Algorithm;
use crate::base::crypto::{Digest, digest, hex};

/// 2048 to 8192 bits. aws-lc caps the exponent at 33 bits, so this also bounds the time of a check.
const RSA_BYTES: std::ops::RangeInclusive<usize> = 256..=1024;

/// Any one of them gives an RSA key away (RFC 7518, section 6.3.2).
const PRIVATE_MEMBERS: [&str; 6] = ["d", "p", "q", "dp", "dq", "qi"];

pub struct Key {
    pub id: KeyId,
    /// A key without one is tried for any token.
    pub kid: Option<String>,
    /// The issuer that the key is for, where one set serves several, as Entra's does.
    pub issuer: Option<String>,
    pub material: Material,
}

/// Names a key by all that it is, so new material under an old `kid` is another key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KeyId(Digest);

pub struct Material {
    /// Never empty.
    pub algorithms: Vec<Algorithm>,
    pub verifier: Box<dyn VerificationKey + Send + Sync>,
}

impl Key {
    /// Fails with why it is skipped.
    pub fn from_jwk(entry: &Value) -> Result<Self, &'static str> {
        const UNSUPPORTED: &str = "its type, curve, size or algorithm is not supported";
        let signs = entry["use"].as_str().is_none_or(|usage| usage == "sig")
            && entry["key_ops"]
                .as_array()
                .is_none_or(|operations| operations.iter().any(|operation| operation == "verify"));
        if !signs {
            return Err("it is not for signatures");
        }
        if PRIVATE_MEMBERS.iter().any(|name| entry.get(name).is_some_and(|value| !value.is_null())) {
            return Err("its private half is published");
        }
        let jwk = lenient_jwk(entry).ok_or(UNSUPPORTED)?;
        let x = number(&jwk.x).filter(|_| jwk.crv.as_deref() == Some("Ed25519"));
        if x.is_some_and(|x| has_small_order(&x)) {
            return Err("it is empty or a point of small order, for which anyone can make a signature");
        }
        let material = Material::of(&jwk).ok_or(UNSUPPORTED)?;
        let issuer = entry["issuer"].as_str().map(str::to_owned);
        let whole = json!([issuer, jwk.kid, jwk.alg, jwk.n, jwk.e, jwk.x, jwk.y]);
        Ok(Self { id: KeyId(digest(whole.to_string().as_bytes())), kid: jwk.kid, issuer, material })
    }

    /// From a SubjectPublicKeyInfo.
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let material = match rsa::PublicKey::from_der(der) {
            Ok(key) => Material::rsa(&PublicKeyComponents::from(&key)),
            Err(_) => CURVES.iter().find_map(|curve| Some(Material::on(curve, curve.key_from(der)?))),
        };
        // An Ed25519 key's point follows 12 bytes that name the curve (RFC 8410, section 4).
        let is_weak = der.get(12..).is_none_or(|point| point.len() != 32 || has_small_order(point));
        let material = material.filter(|material| material.algorithms != [Algorithm::EdDSA] || !is_weak);
        Some(Self { id: KeyId(digest(der)), kid: None, issuer: None, material: material? })
    }
}

impl Material {
    fn of(jwk: &Jwk) -> Option<Self> {
        let mut material = match jwk.kty.as_str() {
            "RSA" => Self::rsa(&PublicKeyComponents { n: number(&jwk.n)?, e: number(&jwk.e)? })?,
            "EC" | "OKP" => {
                let curve = CURVES.iter().find(|curve| jwk.crv.as_deref() == Some(curve.name))?;
                Self::on(curve, curve.key_at(&number(&jwk.x)?, number(&jwk.y).as_deref())?)
            }
            _ => return None,
        };
        // A key that names its algorithm is used with that one alone (RFC 8725, section 3.1).
        if let Some(only) = &jwk.alg {
            material.algorithms.retain(|algorithm| Algorithm::parse(only) == Some(*algorithm));
        }
        (!material.algorithms.is_empty()).then_some(material)
    }

    fn rsa(numbers: &PublicKeyComponents<Vec<u8>>) -> Option<Self> {
        // jwtk takes any two numbers for a key, and a bad one is to be named when it is fetched.
        if !RSA_BYTES.contains(&numbers.n.len()) || numbers.to_parsed_public_key(&RSA_PKCS1_2048_8192_SHA256).is_err() {
            return None;
        }
        let key = RsaPublicKey::from_components(&numbers.n, &numbers.e, None).ok()?;
        Some(Self { algorithms: Algorithm::RSA.to_vec(), verifier: Box::new(key) })
    }

    fn on(curve: &Curve, key: CurveKey) -> Self {
        Self { algorithms: vec![curve.algorithm], verifier: Box::new(key) }
    }
}

/// Some providers write `null` for each member that a key lacks, which jwtk refuses in a list's place.
fn lenient_jwk(entry: &Value) -> Option<Jwk> {
    let mut members = entry.as_object()?.clone();
    members.retain(|name, value| value.is_string() && name != "key_ops" && name != "oth");
    serde_json::from_value(members.into()).ok()
}

/// Some providers pad their numbers, in base64 or with a leading zero, and some drop needed zeros.
fn number(member: &Option<String>) -> Option<Vec<u8>> {
    let bytes = URL_SAFE_NO_PAD_INDIFFERENT.decode(member.as_ref()?.replace('+', "-").replace('/', "_")).ok()?;
    Some(bytes.into_iter().skip_while(|byte| *byte == 0).collect())
}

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

/// Whether an encoded Ed25519 point, with or without its leading zeros, is one of the eight whose order divides 8.
/// aws-lc takes them as keys, and such a key has no private half.
fn has_small_order(point: &[u8]) -> bool {
    // Their `y`, little-endian: 0, 1, -1, the two of order 8, then 0 and 1 again as p and p + 1.
    const SMALL: [&str; 7] = [
        "0000000000000000000000000000000000000000000000000000000000000000",
        "0100000000000000000000000000000000000000000000000000000000000000",
        "ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "26e8958fc2b227b045c3f489f2ef98f0d5dfac05d3c63339b13802886d53fc05",
        "c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a",
        "edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
        "eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
    ];
    let mut y = [&vec![0; 32_usize.saturating_sub(point.len())], point].concat();
    // The last bit is the sign of `x`.
    y[31] &= 0x7f;
    SMALL.contains(&hex(&y).as_str())
}
