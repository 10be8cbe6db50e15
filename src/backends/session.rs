//! Sessions, and the seal in which a client carries them. What is sealed is bound to the user and the
//! endpoint, so any replica can open it and none keeps any state.

use std::sync::Arc;

use aws_lc_rs::aead::{Aad, Nonce};
use base64::Engine;
use http::HeaderValue;

use super::{BackendError, Cookies, Reply};
use crate::auth::identity::Caller;
use crate::auth::seal::Secrets;
use crate::protocol::jose::BASE64URL;
use crate::protocol::mcp::header;

const SIGNED_IN: u8 = b'u';
const ANONYMOUS: u8 = b'a';
/// Ends the id, where cookies follow. No header holds it, so a seal of an id alone reads as it always has.
const END_OF_ID: u8 = b'\n';

/// What an upstream knows a client by.
#[derive(Clone, Default, PartialEq)]
pub struct Session {
    pub id: Option<HeaderValue>,
    /// Those of its balancer.
    pub cookies: Cookies,
    /// Where Doorward has agreed on one itself, and so sends it in place of the client's.
    pub revision: Option<HeaderValue>,
}

pub struct Sealer {
    pub secrets: Arc<Secrets>,
    /// The endpoint's URL.
    pub place: String,
}

impl Sealer {
    /// `purpose` keeps one kind of seal from passing for another. It is empty for a session id.
    pub fn seal(&self, purpose: &str, mut plain: Vec<u8>, caller: &Caller) -> Option<String> {
        self.secrets
            .first()
            .sessions
            .seal_in_place_append_tag(nonce(), Aad::from(self.owner(purpose, caller)), &mut plain)
            .ok()?;
        let mut text = char::from(if caller.identity().is_some() { SIGNED_IN } else { ANONYMOUS }).to_string();
        BASE64URL.encode_string(plain, &mut text);
        Some(text)
    }

    /// Refuses a signed-in caller's seal to a caller without a token.
    pub fn check_token(sealed: &[u8], caller: &Caller) -> Result<(), BackendError> {
        let needs_token = sealed.first() == Some(&SIGNED_IN) && caller.identity().is_none();
        if needs_token { Err(BackendError::SessionNeedsToken) } else { Ok(()) }
    }

    /// A caller who has signed in since may go on with an anonymous session.
    pub fn open(&self, purpose: &str, sealed: &[u8], caller: &Caller) -> Result<Vec<u8>, BackendError> {
        Self::check_token(sealed, caller)?;
        let (owner, text) = match sealed.split_first() {
            Some((&SIGNED_IN, text)) => (self.owner(purpose, caller), text),
            Some((&ANONYMOUS, text)) => (self.owner(purpose, &Caller::ANONYMOUS), text),
            _ => return Err(BackendError::ForeignSession),
        };
        let opened = self.secrets.0.iter().find_map(|derived| {
            let mut bytes = BASE64URL.decode(text).ok()?;
            let size = derived.sessions.open_in_place(nonce(), Aad::from(&owner), &mut bytes).ok()?.len();
            bytes.truncate(size);
            Some(bytes)
        });
        opened.ok_or(BackendError::ForeignSession)
    }

    fn owner(&self, purpose: &str, caller: &Caller) -> Vec<u8> {
        [&caller.identity().map_or([0; 32], |identity| identity.user), self.place.as_bytes(), purpose.as_bytes()]
            .concat()
    }
}

impl Session {
    /// Takes the id and the cookies that `reply` sets out of it.
    pub fn update(&mut self, reply: &mut Reply) -> Result<(), BackendError> {
        self.id = reply.headers.remove(header::SESSION).or(self.id.take());
        self.cookies = self.cookies.updated(std::mem::take(&mut reply.cookies))?;
        Ok(())
    }

    /// Its id and its cookies.
    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = self.id.as_ref().map_or_else(Vec::new, |id| id.as_bytes().to_vec());
        if !self.cookies.is_empty() {
            bytes.push(END_OF_ID);
            bytes.extend(self.cookies.to_string().into_bytes());
        }
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut parts = bytes.splitn(2, |byte| *byte == END_OF_ID);
        let id = Some(HeaderValue::from_bytes(parts.next()?).ok()?).filter(|id| !id.is_empty());
        Some(Self {
            id,
            cookies: Cookies::parse(str::from_utf8(parts.next().unwrap_or_default()).ok()?),
            revision: None,
        })
    }
}

/// GCM-SIV stays safe under a fixed nonce (RFC 8452, section 9), and one session then has one seal.
fn nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
