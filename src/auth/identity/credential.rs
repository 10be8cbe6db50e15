//! Where a request carries its token.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};

use super::Provider;

/// A token as a request brings it.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a [u8],
    /// `None` for `Authorization`.
    pub header: Option<&'a HeaderName>,
}

impl<'a> Presented<'a> {
    /// `named` are the providers' `token_header`s. Where one is present, `Authorization` is not looked at: it may be
    /// a front proxy's own.
    pub fn find(headers: &'a HeaderMap, named: &'a [HeaderName]) -> Option<Self> {
        let presented = match named.iter().find_map(|name| Some((name, headers.get(name)?))) {
            Some((name, value)) => Self { token: value.as_bytes().trim_ascii(), header: Some(name) },
            None => Self::bearer(bearer(headers)?),
        };
        (!presented.token.is_empty()).then_some(presented)
    }

    pub fn bearer(token: &'a [u8]) -> Self {
        Self { token, header: None }
    }

    /// A named header carries the tokens of those providers alone that name it.
    pub(super) fn may_be_of(&self, provider: &Provider) -> bool {
        self.header.is_none() || self.header == provider.shape.header.as_ref()
    }
}

/// Whether two readers of the request could each pick another token.
pub fn has_two_tokens(headers: &HeaderMap, named: &[HeaderName]) -> bool {
    let mut in_named = named.iter().flat_map(|name| headers.get_all(name));
    in_named.nth(1).is_some() || headers.get_all(AUTHORIZATION).iter().nth(1).is_some()
}

/// Another scheme is no token (RFC 6750, section 3.1).
fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}
