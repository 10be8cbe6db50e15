//! A URI's scheme, host and the rest, split as browsers and most servers split them (WHATWG URL).

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::Host;

/// How many layers of percent-encoding are undone.
const MAX_DECODINGS: usize = 4;
/// The limits of DNS (RFC 1035, section 2.3.4). Punycode takes time with the square of a label's length.
const MAX_HOST: usize = 255;
const MAX_LABEL: usize = 63;

/// Each is decoded.
#[derive(PartialEq)]
pub struct Parts {
    pub scheme: String,
    /// With its port, unless that is the default.
    pub host: String,
    /// With the query and the fragment.
    pub path: String,
    /// The letter of `file://C:/`, which has a drive where others have a host.
    pub drive: Option<char>,
}

impl Parts {
    pub fn of(uri: &str) -> Self {
        let (scheme, rest) = uri.split_once(':').unwrap_or(("", uri));
        let scheme = decode(scheme).to_lowercase();
        let default_port = default_port(&scheme);
        let after_slashes = match default_port {
            // For the web's schemes, any number of slashes leads to the host.
            Some(_) => Some(rest.trim_start_matches(is_slash)),
            None => rest.strip_prefix(is_slash).and_then(|rest| rest.strip_prefix(is_slash)),
        };
        let (authority, path) = match after_slashes {
            Some(rest) => rest.split_at(rest.find(['/', '\\', '?', '#']).unwrap_or(rest.len())),
            None => ("", rest),
        };
        let host = decode(authority.rsplit('@').next().unwrap_or(authority)).to_lowercase();
        let drive = drive(&host).filter(|_| scheme == "file");
        let host = match split_port(&host) {
            ("localhost", "") if scheme == "file" => String::new(),
            (name, port) if port.is_empty() || Some(port) == default_port => name.to_owned(),
            (name, port) => format!("{name}:{port}"),
        };
        Self { scheme, host, path: decode(path).into_owned(), drive }
    }

    pub fn is_web(&self) -> bool {
        default_port(&self.scheme).is_some()
    }

    pub fn is_file(&self) -> bool {
        self.scheme == "file"
    }

    /// A prefix may end inside its host, and `10.` is not the address that it would be read as.
    pub fn may_be_cut(&self) -> bool {
        self.path.is_empty() && self.host.is_ascii()
    }

    /// In a scheme of a server's own, what stands there may be any name.
    pub fn has_overlong_host(&self) -> bool {
        let name = split_port(&self.host).0;
        let mut labels = name.split(['.', '。', '．', '｡']);
        let is_punycode = |label: &str| !label.is_ascii() || label.starts_with("xn--");
        (self.is_web() || self.is_file())
            && (name.len() > MAX_HOST || labels.any(|label| label.chars().count() > MAX_LABEL && is_punycode(label)))
    }

    pub fn canonical(&self) -> String {
        let normal = self.is_web().then(|| self.normal_host()).flatten();
        self.join(normal.as_ref().unwrap_or(&self.host), &self.path)
    }

    /// As URL parsers spell it: a name in Punycode, and an address in one notation.
    pub fn normal_host(&self) -> Option<String> {
        let (name, port) = split_port(&self.host);
        let is_parsed = self.is_web() || self.is_file() || name.starts_with('[');
        if !is_parsed || name.is_empty() || self.has_overlong_host() {
            return None;
        }
        let name = Host::parse(name).ok()?.to_string();
        Some([name.trim_end_matches('.'), if port.is_empty() { "" } else { ":" }, port].concat())
    }

    /// `scheme:/host/path`, with one slash for each run of slashes and backslashes.
    pub fn join(&self, host: &str, path: &str) -> String {
        let mut text = String::with_capacity(self.scheme.len() + 2 + host.len() + path.len());
        text.extend([self.scheme.as_str(), if self.scheme.is_empty() { "/" } else { ":/" }]);
        for c in host.chars().chain(path.chars()) {
            match is_slash(c) {
                true if text.ends_with('/') => {}
                true => text.push('/'),
                false => text.push(c),
            }
        }
        text
    }
}

pub fn is_slash(c: char) -> bool {
    matches!(c, '/' | '\\')
}

/// The letter of a Windows drive, which is written `C:` or `C|`.
pub fn drive(segment: &str) -> Option<char> {
    match segment.as_bytes() {
        [letter, b':' | b'|'] if letter.is_ascii_alphabetic() => Some(letter.to_ascii_lowercase().into()),
        _ => None,
    }
}

pub fn decode(text: &str) -> Cow<'_, str> {
    let mut text = Cow::Borrowed(text);
    for _ in 0..MAX_DECODINGS {
        let Cow::Owned(decoded) = percent_decode_str(&text).decode_utf8_lossy() else { break };
        text = decoded.into();
    }
    text
}

/// Only the web's schemes have one.
fn default_port(scheme: &str) -> Option<&'static str> {
    match scheme {
        "http" | "ws" => Some("80"),
        "https" | "wss" => Some("443"),
        "ftp" => Some("21"),
        _ => None,
    }
}

/// The port comes without leading zeros.
fn split_port(host: &str) -> (&str, &str) {
    let split = host.rsplit_once(':').filter(|(_, port)| port.bytes().all(|byte| byte.is_ascii_digit()));
    split.map_or((host, ""), |(name, port)| (name, port.trim_start_matches('0')))
}
