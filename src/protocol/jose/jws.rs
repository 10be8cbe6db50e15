//! A compact JWS (RFC 7515), taken apart but not yet believed.

use base64::Engine;
use jwtk::Header;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::BASE64URL;
use crate::protocol::mcp::json::Unambiguous;

/// Its claims stay bytes until the signature holds, since a stranger chooses how many there are.
pub struct Compact {
    /// `jku`, `jwk`, `x5u` and `x5c` are never read: a token chooses neither a key nor a URL.
    pub header: Header,
    text: String,
    payload: Vec<u8>,
}

/// All that a token says, to be shown. Nothing in it is verified.
pub struct Jws {
    pub header: Header,
    pub claims: Map<String, Value>,
}

#[derive(Debug, PartialEq)]
pub enum JwsError {
    /// It may still be an opaque token.
    NotJws,
    /// It has a JWS's header, and a payload or signature that cannot be read.
    Damaged,
}

impl Compact {
    pub fn parse(token: &str) -> Result<Self, JwsError> {
        let parts: Vec<_> = token.splitn(4, '.').collect();
        let [header, payload, signature] = parts[..] else { return Err(JwsError::NotJws) };
        let header = BASE64URL.decode(header).ok().filter(|json| json.trim_ascii_start().starts_with(b"{"));
        let header = serde_json::from_slice(&header.ok_or(JwsError::NotJws)?).map_err(|_| JwsError::Damaged)?;
        let payload = BASE64URL.decode(payload).map_err(|_| JwsError::Damaged)?;
        // jwtk forgives trailing bits, which would give one token several spellings.
        BASE64URL.decode(signature).map_err(|_| JwsError::Damaged)?;
        Ok(Self { header, text: token.to_owned(), payload })
    }

    /// Whether it names an extension that must be understood (RFC 7515, section 4.1.11).
    pub fn is_critical(&self) -> bool {
        self.header.extra.contains_key("crit")
    }

    /// `iss`, with every other claim skipped.
    pub fn issuer(&self) -> Result<Option<String>, JwsError> {
        #[derive(Deserialize)]
        struct Named<'a> {
            #[serde(borrow)]
            iss: Option<&'a serde_json::value::RawValue>,
        }
        // serde would also fill a struct from a list.
        let object = Some(&self.payload).filter(|json| json.trim_ascii_start().starts_with(b"{"));
        let named: Named<'_> = object.and_then(|json| serde_json::from_slice(json).ok()).ok_or(JwsError::Damaged)?;
        Ok(named.iss.and_then(|issuer| serde_json::from_str(issuer.get()).ok()))
    }

    /// jwtk's own reading would let a repeated claim through.
    pub fn claims(&self) -> Result<Map<String, Value>, JwsError> {
        match serde_json::from_slice(&self.payload) {
            Ok(Unambiguous(Value::Object(claims))) => Ok(claims),
            _ => Err(JwsError::Damaged),
        }
    }

    pub(super) fn text(&self) -> &str {
        &self.text
    }
}

impl Jws {
    pub fn parse(token: &str) -> Result<Self, JwsError> {
        let compact = Compact::parse(token)?;
        Ok(Self { claims: compact.claims()?, header: compact.header })
    }
}

// `none` and HMAC cannot be expressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
pub enum Algorithm {
    RS256,
    RS384,
    RS512,
    PS256,
    PS384,
    PS512,
    ES256,
    ES384,
    ES512,
    /// Ed25519, under either of its names (RFC 9864).
    #[serde(alias = "Ed25519")]
    EdDSA,
}

impl Algorithm {
    pub const ALL: [Self; 10] = {
        use Algorithm::*;
        [RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, ES512, EdDSA]
    };

    pub(super) const RSA: [Self; 6] = {
        use Algorithm::*;
        [RS256, RS384, RS512, PS256, PS384, PS512]
    };

    pub fn parse(name: &str) -> Option<Self> {
        Self::deserialize(serde::de::value::StrDeserializer::<serde::de::value::Error>::new(name)).ok()
    }
}
