//! The rules of an endpoint, as the config gives them.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::sync::Arc;

use serde_json::Value;

use super::resources::SpelledRules;
use super::{ListedTool, Patterns, ServerRules, WidgetUri};
use crate::auth::identity::Claims;
use crate::auth::rate::Rate;

/// Everything that an endpoint's policy decides by.
#[derive(Default)]
pub struct Rules {
    pub allow_anonymous: bool,
    pub hide_forbidden: bool,
    /// Whether a rule that matches nothing is an error, and a name that nobody knows is never let through.
    pub is_strict: bool,
    /// Whether a lock file pins the tools.
    pub is_locked: bool,
    /// Required of every token.
    pub scopes: Vec<String>,
    pub claims: Claims,
    /// For each scope, all those that imply it.
    pub implied_by: HashMap<String, Vec<String>>,
    pub default: Arc<Rule>,
    /// By their keys as written. Each of `own_tools` holds those that match its route or a tag.
    pub tools: RuleSet,
    /// The `scopes` and `claims` of whole APIs and servers.
    pub backend_rules: Vec<Arc<Rule>>,
    pub prompts: RuleSet,
    pub events: RuleSet,
    pub resources: RuleSet,
    /// The same rules as `resources`, under their canonical URIs.
    pub canonical_resources: RuleSet,
    pub spelled_resources: SpelledRules,
    /// The upstream MCP servers. A `BackendId` counts through them.
    pub servers: Vec<ServerRules>,
    /// The tools that Doorward serves itself.
    pub own_tools: HashMap<String, OwnTool>,
    /// The scopes that their documents declare, each with the tools that it is declared for.
    pub own_scopes: BTreeMap<String, Vec<String>>,
    /// The claims that a built-in tool or the audit log shows.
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
    pub origin: Origin,
    pub access: Option<Access>,
    pub claims: Option<Claims>,
    pub rate_limit: Option<Rate>,
    /// Only tools are held to these.
    pub arguments: ArgumentParts,
    /// Whether it may match nothing.
    pub is_optional: bool,
    /// For a caller whom it refuses.
    pub message: Option<String>,
    /// The arguments whose values go into the audit log.
    pub audit_arguments: Option<Vec<String>>,
}

/// Where a rule comes from, which says how it ranks against others.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Origin {
    /// An exact name or route.
    Exact,
    Prefix,
    /// A tag, or a pattern of routes.
    Wide,
    /// A tool's own `securitySchemes`, or its operation's `security`.
    Declared,
    /// The `scopes` and `claims` of a whole API or server.
    Backend,
    #[default]
    Default,
}

/// What the policy knows of a tool that Doorward serves itself.
#[derive(Default)]
pub struct OwnTool {
    /// As the audit log names it: its API, `handler` or `builtin`.
    pub backend: String,
    /// What its API requires on top of every rule.
    pub backend_rule: Option<Arc<Rule>>,
    pub tool: Arc<ListedTool>,
    pub locked: Option<Arc<ListedTool>>,
    /// The rule for its exact route.
    pub route_rule: Option<Arc<Rule>>,
    /// The rules of its tags, and then those of route patterns from the longest.
    pub wide_rules: Vec<Arc<Rule>>,
    /// Whether it passes on arguments that its schema does not name, as a handler may.
    pub takes_any_argument: bool,
    /// An exact rule under its operation id or its unprefixed name. Unless an upstream has a tool of that name, it was meant for this one.
    pub missed_by: Option<String>,
    /// Why nobody may call it, whatever its rules say.
    pub closed: Option<String>,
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

pub type RuleSet = Patterns<Arc<Rule>>;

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

impl RuleSet {
    /// A rule that restricts a tool or a prompt under its own name, and that a prefix or a rename has taken it out from
    /// under. Rules for the public name settle that if they say who may call, and rule the same arguments.
    pub fn escaped_rule(&self, own: &str, public: &str, allow_anonymous: bool) -> Option<&Arc<Rule>> {
        if own == public {
            return None;
        }
        let misses = |rule: &Arc<Rule>, name: &str| !self.matching(name).any(|other| Arc::ptr_eq(other, rule));
        let is_set_anew = |part: fn(&Rule) -> bool| self.matching(public).any(|rule| part(rule) && misses(rule, own));
        let keeps_callers = |rule: &Rule| {
            let keeps = |part: fn(&Rule) -> bool| !part(rule) || is_set_anew(part);
            is_set_anew(|rule| rule.access.is_some())
                || rule.access.is_none()
                    && keeps(|rule| rule.claims.is_some())
                    && keeps(|rule| rule.rate_limit.is_some())
        };
        let keeps_arguments = |rule: &Rule, part: fn(&Rule) -> &Option<Arguments>| {
            let anew = self.matching(public).find_map(|other| Some((other.origin, part(other).as_ref()?)));
            let is_kept =
                |name: &String| anew.is_some_and(|(origin, anew)| origin == Origin::Exact || anew.0.contains_key(name));
            part(rule).iter().flat_map(|arguments| arguments.0.keys()).all(is_kept)
        };
        let is_replaced = |rule: &Rule| {
            keeps_callers(rule)
                && keeps_arguments(rule, |rule| &rule.arguments.checked)
                && keeps_arguments(rule, |rule| &rule.arguments.set)
        };
        self.matching(own).find(|rule| rule.restricts(allow_anonymous) && misses(rule, public) && !is_replaced(rule))
    }
}

impl Rules {
    /// The rules for each kind of object, by the word for one such.
    pub fn named_sets(&self) -> [(&'static str, &RuleSet); 4] {
        [("tool", &self.tools), ("resource", &self.resources), ("prompt", &self.prompts), ("event", &self.events)]
    }

    /// Every rule that the config writes, `default` included.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Rule>> {
        let by_name = self.named_sets().into_iter().flat_map(|(_, set)| set.entries().into_values());
        by_name.chain(&self.backend_rules).chain([&self.default])
    }

    pub fn add_own_tool(&mut self, name: &str, own: OwnTool) {
        for scope in [&own.tool].into_iter().chain(&own.locked).flat_map(|tool| tool.declared.scopes()) {
            self.own_scopes.entry(scope.clone()).or_default().push(name.to_owned());
        }
        self.own_tools.insert(name.to_owned(), own);
    }

    /// Under `default = { deny = true }` the config is an allow-list, and declarations open nothing.
    pub fn is_allow_list(&self) -> bool {
        self.default.denies()
    }

    /// Whether the endpoint passes its one upstream through. If not, Doorward is the MCP server that clients talk to.
    pub fn is_relay(&self) -> bool {
        matches!(&self.servers[..], [only] if only.rule.is_none())
    }

    /// Whether the schemes that an upstream declares can decide on a call.
    pub fn heeds_declarations(&self) -> bool {
        !self.is_allow_list() && self.servers.iter().any(|server| server.declared_schemes)
    }

    /// The written rules that hold for the tool `name`, closest first and without `default`.
    pub fn of_tool<'a>(&'a self, name: &str, own: Option<&'a OwnTool>) -> impl Iterator<Item = &'a Arc<Rule>> {
        let by_route = own.and_then(|own| own.route_rule.as_ref());
        let exact = self.tools.exact(name).into_iter().chain(by_route);
        exact.chain(self.tools.prefixes_of(name)).chain(own.into_iter().flat_map(|own| &own.wide_rules))
    }
}

impl Rule {
    /// A rule of which any one scheme must be met, and that says nothing else.
    pub fn declared(schemes: Vec<Scheme>) -> Self {
        Self {
            name: "declared".to_owned(),
            origin: Origin::Declared,
            access: Some(Access::Schemes(schemes)),
            ..Self::default()
        }
    }

    /// None means nobody. A rule that sets no access takes any valid token.
    pub fn schemes(&self) -> &[Scheme] {
        static ANY_TOKEN: [Scheme; 1] = [Scheme::OAuth2(Vec::new())];
        self.access.as_ref().map_or(&ANY_TOKEN, Access::schemes)
    }

    pub fn denies(&self) -> bool {
        self.access == Some(Access::Deny)
    }

    /// Whether it sets a part that does not say who may call.
    pub fn has_side_parts(&self) -> bool {
        self.rate_limit.is_some()
            || self.arguments.is_written()
            || self.message.is_some()
            || self.audit_arguments.is_some()
    }

    /// Whether it asks more of a call than the endpoint does of every call.
    pub fn restricts(&self, allow_anonymous: bool) -> bool {
        let asks_nothing = |scheme: &Scheme| scheme.scopes().is_none_or(|scopes| scopes.is_empty() && !allow_anonymous);
        let takes_everybody = self.access.is_none() || self.schemes().iter().any(asks_nothing);
        let has_claims = self.claims.as_ref().is_some_and(|claims| !claims.0.is_empty());
        !takes_everybody || has_claims || self.rate_limit.is_some() || self.arguments.names().next().is_some()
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
        self.checked.iter().chain(&self.set).flat_map(|part| part.0.keys())
    }

    pub fn claims(&self) -> impl Iterator<Item = &String> {
        let all = self.checked.iter().chain(&self.set).flat_map(|part| part.0.values());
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
