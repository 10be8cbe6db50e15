//! Session ids, sealed to the user and the endpoint. The client carries the upstream's id and its
//! balancer's cookies inside the seal, so any replica can open it and none keeps any state.

use std::sync::Arc;

use aws_lc_rs::aead::{Aad, Nonce};
use base64::Engine;
use http::HeaderValue;

use super::{BackendError, Cookies};
use crate::auth::identity::Caller;
use crate::auth::seal::Secrets;
use crate::protocol::jose::BASE64URL;

const SIGNED_IN: u8 = b'u';
const ANONYMOUS: u8 = b'a';
/// Ends the id, where cookies follow. No header holds it, so a seal of an id alone reads as it always has.
const END_OF_ID: u8 = b'\n';

/// What the upstream knows a session by.
pub struct Session {
    pub id: HeaderValue,
    pub cookies: Cookies,
}

pub struct Sessions {
    pub secrets: Arc<Secrets>,
    /// The endpoint's URL.
    pub place: String,
}

impl Sessions {
    pub fn seal(&self, session: &Session, caller: &Caller) -> Option<HeaderValue> {
        let mut sealed = session.to_bytes();
        self.secrets
            .first()
            .sessions
            .seal_in_place_append_tag(nonce(), Aad::from(self.owner(caller)), &mut sealed)
            .ok()?;
        let mut text = char::from(if caller.identity().is_some() { SIGNED_IN } else { ANONYMOUS }).to_string();
        BASE64URL.encode_string(sealed, &mut text);
        text.try_into().ok()
    }

    /// Refuses a signed-in caller's session to a caller without a token.
    pub fn check_token(sealed: &HeaderValue, caller: &Caller) -> Result<(), BackendError> {
        let needs_token = sealed.as_bytes().first() == Some(&SIGNED_IN) && caller.identity().is_none();
        if needs_token { Err(BackendError::SessionNeedsToken) } else { Ok(()) }
    }

    /// A caller who has signed in since may go on with an anonymous session.
    pub fn open(&self, sealed: &HeaderValue, caller: &Caller) -> Result<Session, BackendError> {
        Self::check_token(sealed, caller)?;
        let (owner, text) = match sealed.as_bytes().split_first() {
            Some((&SIGNED_IN, text)) => (self.owner(caller), text),
            Some((&ANONYMOUS, text)) => (self.owner(&Caller::ANONYMOUS), text),
            _ => return Err(BackendError::ForeignSession),
        };
        let opened = self.secrets.0.iter().find_map(|derived| {
            let mut sealed = BASE64URL.decode(text).ok()?;
            Session::from_bytes(derived.sessions.open_in_place(nonce(), Aad::from(&owner), &mut sealed).ok()?)
        });
        opened.ok_or(BackendError::ForeignSession)
    }

    fn owner(&self, caller: &Caller) -> Vec<u8> {
        [&caller.identity().map_or([0; 32], |identity| identity.user), self.place.as_bytes()].concat()
    }
}

impl Session {
    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.id.as_bytes().to_vec();
        if !self.cookies.is_empty() {
            bytes.push(END_OF_ID);
            bytes.extend(self.cookies.to_string().into_bytes());
        }
        bytes
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut parts = bytes.splitn(2, |byte| *byte == END_OF_ID);
        let id = HeaderValue::from_bytes(parts.next()?).ok()?;
        Some(Self { id, cookies: Cookies::parse(str::from_utf8(parts.next().unwrap_or_default()).ok()?) })
    }
}

/// GCM-SIV stays safe under a fixed nonce (RFC 8452, section 9), and one session then has one seal.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
