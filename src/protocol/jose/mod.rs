//! JWS and public keys over jwtk: the curves that its aws-lc backend lacks, and what Doorward is stricter about.

mod jws;
mod key;
mod keys;
mod signer;

/// Unpadded, and strict about trailing bits, so that a token has one spelling.
pub use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64URL;
pub use jws::Algorithm;
pub use jws::{Compact, Jws, JwsError};
pub use key::KeyId;
pub use keys::{KeySet, SignatureError};
pub use signer::Signer;
