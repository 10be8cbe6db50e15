//! Who sent a message, and what they can be asked.

use serde_json::json;

use crate::base::budget::Account;
use crate::base::crypto::random;
use crate::protocol::mcp;
use crate::protocol::mcp::json::Object;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Client {
    pub account: Account,
    pub session: Option<SessionId>,
}

/// It carries what the client declared, so a new process on any replica can be told the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct SessionId {
    nonce: u128,
    pub capabilities: Capabilities,
    /// Its place in `REVISIONS`.
    revision: u16,
}

/// Those of a client's capabilities that change what a server does, a bit for each of `PATHS`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Capabilities(u16);

/// Session ids hold the positions, so entries are only ever added at the end.
const PATHS: [(&str, Option<&str>); 8] = [
    ("sampling", None),
    ("elicitation", None),
    ("roots", None),
    ("sampling", Some("tools")),
    ("sampling", Some("context")),
    ("elicitation", Some("form")),
    ("elicitation", Some("url")),
    ("extensions", Some("io.modelcontextprotocol/ui")),
];
/// What a session's process is offered in its handshake. 2025-06-18 added kinds of content that older
/// clients refuse, so those get a process in their own revision. Session ids hold the positions.
pub const REVISIONS: [&str; 3] = [mcp::HANDSHAKE_REVISIONS[2], mcp::HANDSHAKE_REVISIONS[0], mcp::FIRST_REVISION];
/// The revision is in the top bits of the number that holds the capabilities.
const REVISION_SHIFT: u16 = 14;
/// The request that each of the first three allows.
const SERVER_REQUESTS: [&str; 3] = ["sampling/createMessage", "elicitation/create", "roots/list"];

impl Client {
    /// Two requests without a session may come from two programs.
    pub fn is_same_session(&self, other: &Self) -> bool {
        self.session.is_some() && self == other
    }

    pub fn capabilities(&self) -> Capabilities {
        self.session.map(|session| session.capabilities).unwrap_or_default()
    }
}

impl SessionId {
    /// For a client that has `asked` for a revision.
    pub fn new(capabilities: Capabilities, asked: &str) -> Self {
        let revision = (0..).zip(REVISIONS).find(|(_, known)| *known == asked).map_or(0, |(place, _)| place);
        Self { nonce: u128::from_ne_bytes(random()), capabilities, revision }
    }

    /// The revision that its process is offered.
    pub fn revision(self) -> &'static str {
        REVISIONS.get(usize::from(self.revision)).unwrap_or(&REVISIONS[0])
    }

    pub fn parse(text: &str) -> Option<Self> {
        let (nonce, bits) = text.split_once('.')?;
        let bits = u16::from_str_radix(bits, 16).ok()?;
        let (capabilities, revision) = (Capabilities(bits & Capabilities::ALL.0), bits >> REVISION_SHIFT);
        Some(Self { nonce: u128::from_str_radix(nonce, 16).ok()?, capabilities, revision })
    }
}

impl std::fmt::Display for SessionId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:x}.{:x}", self.nonce, self.revision << REVISION_SHIFT | self.capabilities.0)
    }
}

impl Capabilities {
    pub const ALL: Self = Self((1 << PATHS.len()) - 1);
    /// The extension for widgets alone.
    pub const UI: Self = Self(1 << 7);

    pub fn read(capabilities: &str) -> Self {
        let capabilities = Object::parse(capabilities).unwrap_or_default();
        let has = |(name, part): (&str, Option<&str>)| match (capabilities.object(name), part) {
            (None, _) => false,
            (Some(_), None) => true,
            // Before there were modes, an empty object meant forms.
            (Some(modes), Some("form")) => modes.get("form").is_some() || modes.get("url").is_none(),
            (Some(parts), Some(part)) => parts.object(part).is_some(),
        };
        Self((0..).zip(PATHS).filter(|(_, path)| has(*path)).map(|(bit, _)| 1 << bit).sum())
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn covers(self, other: Self) -> bool {
        self.union(other) == self
    }

    pub fn allow(self, method: &str) -> bool {
        SERVER_REQUESTS.iter().position(|known| *known == method).is_some_and(|bit| self.0 & 1 << bit != 0)
    }

    pub fn allow_server_requests(self) -> bool {
        SERVER_REQUESTS.iter().any(|method| self.allow(method))
    }

    /// As the JSON of `capabilities`.
    pub fn to_json(self) -> String {
        let mut json = json!({});
        for (_, (name, part)) in (0..).zip(PATHS).filter(|(bit, _)| self.0 & 1 << bit != 0) {
            match (name, part) {
                ("roots", _) => json[name] = json!({ "listChanged": true }),
                ("extensions", Some(ui)) => json[name][ui] = json!({ "mimeTypes": ["text/html;profile=mcp-app"] }),
                (_, Some(part)) => json[name][part] = json!({}),
                (_, None) => json[name] = json!({}),
            }
        }
        json.to_string()
    }
}
