//! Values that nobody can guess.

use base64::Engine;

use crate::base::crypto::random;
use crate::protocol::jose::BASE64URL;

/// 256 random bits, fit for a URL, a header or a PKCE verifier.
pub fn secret() -> String {
    BASE64URL.encode(random::<32>())
}
