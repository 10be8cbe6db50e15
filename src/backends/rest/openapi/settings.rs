//! What the config says of one API.

use http::HeaderName;

use crate::base::net::HttpUrl;

pub struct Settings<'a> {
    pub operations: &'a [String],
    pub base: &'a HttpUrl,
    /// Whether the config gave `base`, which then holds for operations with servers of their own too.
    pub base_is_written: bool,
    pub prefix: &'a str,
    pub declared_schemes: bool,
    /// Whether the config's `headers` hold the cookies that an operation may require.
    pub sends_cookies: bool,
    /// Whether no argument may set a header. The second argument names the document's own credentials.
    pub is_reserved: &'a dyn Fn(&HeaderName, &[HeaderName]) -> bool,
    pub is_scope: fn(&str) -> bool,
}
