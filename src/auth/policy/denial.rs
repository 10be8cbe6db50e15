//! Why a call is not allowed. `Display` is for the operator.

use http::HeaderName;

use super::Rule;
use crate::auth::identity::UnmetClaim;
use crate::protocol::mcp::arguments::Unclear;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{cause}")]
pub struct Denial {
    pub cause: Cause,
    /// The rule that says so, if one does.
    pub rule: Option<String>,
    /// What the config has to tell the caller.
    pub message: Option<String>,
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Cause {
    #[error("no token was sent")]
    NoToken { needs: Vec<String> },
    /// `askable` is false where the provider would refuse to grant what is missing.
    #[error("a scope is missing: needed {needs:?}, found {}", crate::base::telemetry::clip(&holds.join(" ")))]
    Scope { needs: Vec<String>, holds: Vec<String>, askable: bool },
    #[error("{0}")]
    Claims(UnmetClaim),
    /// `name` is the rule's. No value is in it.
    #[error("the argument `{name}` {why}")]
    Argument { name: String, why: Unfit },
    /// `Mcp-Param-*`.
    #[error("The {0} header must match its argument")]
    Header(HeaderName),
    #[error("the rule denies it to everyone")]
    Denied,
    #[error("it is closed: {0}")]
    Closed(String),
    /// The names of the servers.
    #[error("it is closed, since {} offer it; keep it apart with prefix, rename, include or uri_prefixes", .0.join(" and "))]
    Clash(Vec<String>),
    #[error("A batch cannot mix messages for different backends; send them apart")]
    MixedBatch,
    #[error("the upstream declares securitySchemes for it that Doorward cannot understand; give it a rule")]
    UnreadableSchemes,
    #[error("the tool is not in this toolset")]
    OutsideToolset,
    #[error(
        "neither a rule nor the upstream's tool list, or its lock, knows this tool; if it exists, run `doorward lock` \
         again, or give it a rule under `tools`, as {{ scopes = [], optional = true }}"
    )]
    UnknownTool,
    #[error(
        "the upstream's tool list cannot be read, so the tool's schemes are unknown; mend that, or set \
         upstream.declared_schemes = false"
    )]
    NoCatalog,
}

/// What is wrong with an argument. The client is told too.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Unfit {
    #[error("is required")]
    Missing,
    #[error("has a value that this account may not use")]
    OtherValue,
    #[error("differs from its Mcp-Param header")]
    OtherHeader,
    #[error("is given twice, or in another spelling")]
    Twice,
    #[error("must stand in an object of at most 65,536 members, with valid keys")]
    NoObject,
    #[error("needs the claim `{0}`, which this account's token lacks")]
    NoClaim(String),
}

impl From<Unclear> for Unfit {
    fn from(unclear: Unclear) -> Self {
        match unclear {
            Unclear::Twice => Self::Twice,
            Unclear::NoObject => Self::NoObject,
        }
    }
}

impl Denial {
    pub(super) fn by(cause: Cause, rule: &str) -> Self {
        Self { cause, rule: Some(rule.to_owned()), message: None }
    }

    /// Whether it stands only for want of a list of the upstream's tools.
    pub fn lacks_list(&self) -> bool {
        self.cause == Cause::NoCatalog
    }
}

impl Cause {
    pub(super) fn by(self, rule: &Rule) -> Denial {
        Denial { message: rule.message.clone(), ..Denial::by(self, &rule.name) }
    }
}

impl From<Cause> for Denial {
    fn from(cause: Cause) -> Self {
        Self { cause, rule: None, message: None }
    }
}
