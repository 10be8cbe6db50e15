//! What is required of a caller for one object: its rules, and which of them decides each part.

use std::borrow::Cow;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{Arguments, Origin, Rule, Rules, Scheme};
use crate::auth::identity::Claims;
use crate::auth::rate::Rate;

/// Alternatives multiply where several rules hold at once.
const MAX_LISTED_SCHEMES: usize = 16;

#[derive(Clone)]
pub struct Requirement {
    /// The written rules that match, closest first, and then `default`.
    rules: SmallVec<[Arc<Rule>; 2]>,
    /// The rule that says who may use it.
    pub access: Arc<Rule>,
    /// Rules whose schemes and claims must be met as well.
    pub on_top: Vec<Arc<Rule>>,
}

/// One part of a requirement, and the rule that it comes from.
pub type Part<'a, T> = Option<(&'a T, &'a Arc<Rule>)>;

impl Requirement {
    /// `matching` are the written rules for the object, closest first.
    pub fn of<'a>(rules: &'a Rules, matching: impl Iterator<Item = &'a Arc<Rule>>) -> Self {
        let all: SmallVec<_> = matching.chain([&rules.default]).cloned().collect();
        // A wide rule must not open anything by accident.
        let may_open = |rule: &Rule| rule.origin != Origin::Wide || rules.is_strict || !rules.is_allow_list();
        let closest =
            all.iter().find(|rule: &&Arc<Rule>| rule.access.is_some() && may_open(rule)).unwrap_or(&rules.default);
        let wide_deny = || all.iter().find(|rule| rule.origin == Origin::Wide && rule.denies());
        let access = if closest.origin == Origin::Exact { closest } else { wide_deny().unwrap_or(closest) };
        Self { access: access.clone(), rules: all, on_top: Vec::new() }
    }

    pub fn by_default(rules: &Rules) -> Self {
        Self::of(rules, std::iter::empty())
    }

    /// Whether no rule's access part names it.
    pub fn is_by_default(&self) -> bool {
        self.access.origin == Origin::Default
    }

    /// Whether what the tool declares counts: in place of `default`, or on top of a tag's or a route pattern's scopes.
    pub(super) fn heeds_declaration(&self) -> bool {
        matches!(self.access.origin, Origin::Default | Origin::Wide) && !self.access.denies()
    }

    pub(super) fn add_declared(&mut self, declared: &Arc<Rule>) {
        match self.is_by_default() {
            true => self.access = declared.clone(),
            false => self.on_top.push(declared.clone()),
        }
    }

    /// The written rules that match, closest first, and then `default`.
    pub fn rules(&self) -> &[Arc<Rule>] {
        &self.rules
    }

    pub fn claims(&self) -> Part<'_, Claims> {
        self.part(|rule| &rule.claims)
    }

    pub fn rate_limit(&self) -> Part<'_, Rate> {
        self.part(|rule| &rule.rate_limit)
    }

    pub fn checked_arguments(&self) -> Part<'_, Arguments> {
        self.part(|rule| &rule.arguments.checked).filter(|(arguments, _)| !arguments.0.is_empty())
    }

    pub fn set_arguments(&self) -> Part<'_, Arguments> {
        self.part(|rule| &rule.arguments.set).filter(|(arguments, _)| !arguments.0.is_empty())
    }

    /// The arguments that it checks or sets, each with its rule.
    pub fn ruled_arguments(&self) -> impl Iterator<Item = (&String, &Arc<Rule>)> {
        let parts = self.set_arguments().into_iter().chain(self.checked_arguments());
        parts.flat_map(|(arguments, rule)| arguments.0.keys().map(move |name| (name, rule)))
    }

    /// The arguments whose values go into the audit log, each with its rule.
    pub fn audited_arguments(&self) -> impl Iterator<Item = (&String, &Arc<Rule>)> {
        let part = self.part(|rule| &rule.audit_arguments).into_iter();
        part.flat_map(|(names, rule)| names.iter().map(move |name| (name, rule)))
    }

    pub fn message(&self) -> Option<&String> {
        Some(self.part(|rule| &rule.message)?.0)
    }

    /// The schemes of which any one meets `access` and all that is on top of it.
    pub fn schemes(&self) -> Cow<'_, [Scheme]> {
        let both = |first: &Scheme, second: &Scheme| match (first.scopes(), second.scopes()) {
            (None, None) => Scheme::NoAuth,
            (first, second) => Scheme::OAuth2([first.unwrap_or_default(), second.unwrap_or_default()].concat()),
        };
        self.on_top.iter().fold(Cow::Borrowed(self.access.schemes()), |schemes, rule| {
            let pairs = schemes.iter().flat_map(|first| rule.schemes().iter().map(move |second| both(first, second)));
            pairs.take(MAX_LISTED_SCHEMES).collect()
        })
    }

    fn part<T>(&self, part: fn(&Rule) -> &Option<T>) -> Part<'_, T> {
        self.rules.iter().find_map(|rule| Some((part(rule).as_ref()?, rule)))
    }
}
