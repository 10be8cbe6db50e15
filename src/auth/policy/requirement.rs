//! What is required of a caller. Each part of a rule is looked up on its own, so each says where it came from.

use super::{Rule, RuleSet, Rules, Scheme};
use crate::auth::identity::Claims;
use crate::auth::rate::Rate;

static ANY_TOKEN: [Scheme; 1] = [Scheme::OAuth2(Vec::new())];

#[derive(Clone, Copy)]
pub struct Requirement<'a> {
    /// No scheme means nobody.
    pub access: Sourced<'a, &'a [Scheme]>,
    pub claims: Option<Sourced<'a, &'a Claims>>,
    pub rate_limit: Option<Sourced<'a, Rate>>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Sourced<'a, T> {
    pub value: T,
    pub source: Source<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source<'a> {
    /// By its name, such as `tools.delete_*`.
    Rule(&'a str),
    /// The tool's own `securitySchemes`.
    Declared,
    Default,
    /// What the endpoint requires of every token.
    Endpoint,
}

impl<'a> Requirement<'a> {
    /// No more than the endpoint requires of every token.
    pub(super) const ANY_TOKEN: Self =
        Self { access: Sourced { value: &ANY_TOKEN, source: Source::Endpoint }, claims: None, rate_limit: None };

    /// What the config says of `name`: the exact rule, then prefixes from the longest, then `default`.
    /// A pattern such as `delete_*` gives what holds for its matches.
    pub fn in_set(rules: &'a Rules, set: &'a RuleSet, name: &str) -> Self {
        Self::of(rules, set.matching(name))
    }

    pub fn by_default(rules: &'a Rules) -> Self {
        Self::of(rules, std::iter::empty())
    }

    /// Each part from the first of `found` that sets it, or else from `default`.
    pub(super) fn of(rules: &'a Rules, found: impl Iterator<Item = &'a Rule>) -> Self {
        let (mut access, mut claims, mut rate_limit) = (None, None, None);
        let found = found.map(|rule| (rule, Source::Rule(&rule.name)));
        for (rule, source) in found.chain([(&rules.default, Source::Default)]) {
            let given_by = if rule.access_is_declared { Source::Declared } else { source };
            access =
                access.or(rule.access.as_ref().map(|access| Sourced { value: access.schemes(), source: given_by }));
            claims = claims.or(rule.claims.as_ref().map(|value| Sourced { value, source }));
            rate_limit = rate_limit.or(rule.rate_limit.map(|value| Sourced { value, source }));
        }
        let access = access.unwrap_or(Sourced { value: &ANY_TOKEN, source: Source::Default });
        Self { access, claims, rate_limit }
    }

    /// Whether no rule's access part names it.
    pub fn is_by_default(&self) -> bool {
        self.access.source == Source::Default
    }

    pub(super) fn has_own_claims(&self) -> bool {
        self.claims.is_some_and(|claims| claims.source != Source::Default)
    }
}

impl<'a> Source<'a> {
    /// As the audit log and `check` show it.
    pub fn name(self) -> &'a str {
        match self {
            Self::Rule(name) => name,
            Self::Declared => "declared",
            Self::Default => "default",
            Self::Endpoint => "endpoint",
        }
    }
}
