//! Resource URIs. Servers normalise them in many ways, so a URI is judged as it was sent, in a
//! canonical form without what every URL parser treats as noise, and in each further spelling that
//! some server might take for the same resource. All but the first are only compared, never sent.

mod parts;
mod spellings;

use parts::{Parts, decode};
use percent_encoding::percent_decode_str;
pub use spellings::{Fidelity, of_rule};

const MAX_URI: usize = 8192;

#[derive(Clone, Debug, PartialEq)]
pub struct ResourceUri {
    sent: String,
    canonical: String,
}

impl ResourceUri {
    /// Refuses a URI whose meaning depends on who resolves it.
    pub fn parse(uri: &str) -> Result<Self, &'static str> {
        // URL parsers drop tabs and line breaks anywhere, and spaces at the ends.
        if uri.is_empty() || uri.len() > MAX_URI || uri.trim() != uri || uri.contains(char::is_control) {
            return Err("a resource URI must have 1 to 8192 bytes, no control character and no space at either end");
        }
        let parts = Parts::of(uri.split('#').next().unwrap_or(uri));
        if parts.has_overlong_host() {
            return Err("a resource URI's host must have at most 255 bytes, and 63 characters between two dots");
        }
        // Off the web, a server may take all that follows the scheme for a file's path, `?` and `#` included.
        let path = decode(if parts.is_web() { uri.split(['?', '#']).next().unwrap_or(uri) } else { uri });
        // `scheme:../x` has a dot segment too.
        let path = path.split_once(':').map_or(&*path, |(_, rest)| rest);
        let dotted = |segment: &str| matches!(segment.split(';').next(), Some("." | ".."));
        if path.contains('\0') || path.split(['/', '\\', '?', '#']).any(dotted) {
            return Err("a resource URI must have no `.` or `..` segment and no NUL, even encoded");
        }
        if percent_decode_str(path).decode_utf8_lossy() != path {
            return Err("a resource URI is percent-encoded too many times over");
        }
        Ok(Self { sent: uri.to_owned(), canonical: parts.canonical() })
    }

    pub fn as_sent(&self) -> &str {
        &self.sent
    }

    pub fn canonical(&self) -> &str {
        &self.canonical
    }

    /// All that a server might serve for it, to compare with [`of_rule`]'s patterns of at most `longest` bytes.
    pub fn spellings(&self, longest: usize) -> Vec<String> {
        spellings::of_call(&self.sent, longest)
    }

    /// The keys of [`widget_keys`] that may stand for this widget, the likeliest first.
    pub fn widget_keys(&self) -> [String; 4] {
        let stem = stem(&self.canonical);
        [self.canonical.clone(), stem.to_owned(), format!("{stem}/"), format!("{stem}#")]
    }

    pub fn is_widget(&self) -> bool {
        self.canonical.starts_with("ui:")
    }
}

/// Decodes, lowers the scheme and the host, and drops what URL parsers treat as noise. It works on
/// the start of a URI too, which prefix rules need.
pub fn canonical(uri: &str) -> String {
    let parts = Parts::of(uri);
    if parts.may_be_cut() { parts.join(&parts.host, &parts.path) } else { parts.canonical() }
}

/// What a tool that names the widget `uri` is filed under: the URI itself, and its family, for a
/// server that ignores its query.
pub fn widget_keys(uri: &str) -> impl Iterator<Item = String> {
    let canonical = canonical(uri);
    let family = canonical.contains(['?', '#']).then(|| format!("{}#", stem(&canonical)));
    [canonical].into_iter().chain(family)
}

fn stem(canonical: &str) -> &str {
    canonical.split(['?', '#']).next().unwrap_or_default().trim_end_matches('/')
}
