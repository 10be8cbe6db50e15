//! The rules of an endpoint, as the config gives them.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use serde_json::Value;

use super::spelled::SpelledRules;
use super::{Patterns, WidgetUri};
use crate::auth::identity::Claims;
use crate::auth::rate::Rate;
use crate::protocol::mcp::Inputs;

/// Everything that an endpoint's policy decides by.
#[derive(Default)]
pub struct Rules {
    pub allow_anonymous: bool,
    pub hide_forbidden: bool,
    pub declared_schemes: bool,
    /// Required of every token.
    pub scopes: Vec<String>,
    pub claims: Claims,
    /// For each scope, all those that imply it.
    pub implied_by: HashMap<String, Vec<String>>,
    pub default: Rule,
    pub tools: RuleSet,
    pub prompts: RuleSet,
    pub resources: RuleSet,
    /// The same rules as `resources`, under their canonical URIs.
    pub canonical_resources: RuleSet,
    pub spelled_resources: SpelledRules,
    /// The tools that Doorward serves itself.
    pub local_tools: HashSet<String>,
    /// What their schemas say.
    pub local_inputs: HashMap<String, Inputs>,
    /// Whether any rule has `arguments` or `set_arguments`.
    pub has_argument_rules: bool,
    /// The claims that a built-in tool shows.
    pub shown_claims: Vec<String>,
    /// For each of a widget's `uri::widget_keys`, the tools to which the config attaches it.
    pub widget_tools: HashMap<String, Vec<String>>,
    /// Those that Doorward serves itself.
    pub widgets: Vec<WidgetUri>,
}

/// Each part may be absent, and is then looked for further on.
#[derive(Clone, Debug, Default)]
pub struct Rule {
    /// As the audit log shows it: `tools.delete_*`, `default`.
    pub name: String,
    pub access: Option<Access>,
    /// Whether `access` comes from an OpenAPI document.
    pub access_is_declared: bool,
    pub claims: Option<Claims>,
    pub rate_limit: Option<Rate>,
    /// Only tools are held to these.
    pub arguments: ArgumentParts,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    Deny,
    /// Never empty. Any one suffices.
    Schemes(Vec<Scheme>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Scheme {
    NoAuth,
    OAuth2(Vec<String>),
}

pub type RuleSet = Patterns<Rule>;

/// By the argument's name.
#[derive(Clone, Debug, Default)]
pub struct Arguments(pub BTreeMap<String, Given>);

/// What a rule gives for an argument. A checked one must equal it, or one of its items.
#[derive(Clone, Debug)]
pub enum Given {
    Fixed(Value),
    Claim(String),
}

/// Each part may be absent, and is then looked for further on.
#[derive(Clone, Debug, Default)]
pub struct ArgumentParts {
    pub checked: Option<Arguments>,
    pub set: Option<Arguments>,
}

impl Rules {
    /// Every rule, `default` included.
    pub fn all(&self) -> impl Iterator<Item = &Rule> {
        let sets = [&self.tools, &self.resources, &self.prompts];
        sets.into_iter().flat_map(|set| set.entries().into_values()).chain([&self.default])
    }

    /// The arguments of `tool` that a rule checks or sets.
    pub fn ruled_arguments(&self, tool: &str) -> Vec<String> {
        let all = || self.tools.matching(tool).chain([&self.default]).map(|rule| &rule.arguments);
        let parts = [all().find_map(|it| it.checked.as_ref()), all().find_map(|it| it.set.as_ref())];
        parts.into_iter().flatten().flat_map(|part| part.0.keys().cloned()).collect()
    }
}

impl Access {
    pub fn schemes(&self) -> &[Scheme] {
        match self {
            Self::Deny => &[],
            Self::Schemes(schemes) => schemes,
        }
    }

    pub fn scopes(&self) -> impl Iterator<Item = &String> {
        self.schemes().iter().filter_map(Scheme::scopes).flatten()
    }
}

impl Scheme {
    /// `None` for `noauth`.
    pub fn scopes(&self) -> Option<&[String]> {
        match self {
            Self::NoAuth => None,
            Self::OAuth2(scopes) => Some(scopes),
        }
    }
}

impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |scheme: &Scheme| match scheme.scopes() {
            None => "anyone".to_owned(),
            Some([]) => "any valid token".to_owned(),
            Some(scopes) => scopes.join(" + "),
        };
        match self {
            Self::Deny => f.write_str("nobody"),
            Self::Schemes(schemes) => f.write_str(&schemes.iter().map(describe).collect::<Vec<_>>().join(", or ")),
        }
    }
}

impl ArgumentParts {
    pub fn is_written(&self) -> bool {
        self.checked.is_some() || self.set.is_some()
    }

    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.checked.iter().chain(&self.set).flat_map(|it| it.0.keys())
    }

    pub fn claims(&self) -> impl Iterator<Item = &String> {
        let all = self.checked.iter().chain(&self.set).flat_map(|it| it.0.values());
        all.filter_map(|given| match given {
            Given::Claim(name) => Some(name),
            Given::Fixed(_) => None,
        })
    }
}

impl fmt::Display for Given {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(value) => write!(f, "{value}"),
            Self::Claim(name) => write!(f, "the claim {name}"),
        }
    }
}

/// A `scope-token` of RFC 6749, section 3.3. It can stand in a quoted header parameter as it is.
pub fn is_scope(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && !matches!(byte, b'"' | b'\\'))
}
