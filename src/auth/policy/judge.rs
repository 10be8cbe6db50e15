//! Whether a caller meets what is required.

use std::sync::Arc;

use super::arguments::demands;
use super::{Cause, Denial, Origin, Policy, Requirement, Resolved, Rule, Scheme, ServerSet};
use crate::auth::identity::Identity;
use crate::protocol::mcp::{Message, Method};

/// As whom a caller is allowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// As whoever they are, with a token or without.
    AsCaller,
    /// Signed in, but they meet only a rule's `noauth` half.
    AsAnonymous,
}

/// How far a token is from a scheme. The nearer sorts first.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    /// The provider would refuse one of the missing scopes, so signing in again cannot help.
    futile: bool,
    missing: usize,
}

type Who<'a> = Option<&'a Identity>;

impl Policy<'_> {
    /// Every message must be allowed. `resolved` are their targets, in order.
    pub fn judge(&self, who: Who<'_>, messages: &[Message], resolved: &[Resolved]) -> Result<Standing, Denial> {
        self.or_anonymously(who, |who| {
            let mut resolved = resolved.iter();
            messages.iter().try_for_each(|message| match message.targets.len() {
                0 => self.may_send(who, message.method),
                count => resolved.by_ref().take(count).try_for_each(|object| self.may_use(who, object)),
            })
        })
    }

    /// Judges the use of one object, as for a list or for `check`.
    pub fn judge_object(&self, who: Who<'_>, object: &Resolved) -> Result<Standing, Denial> {
        self.or_anonymously(who, |who| self.may_use(who, object))
    }

    /// The servers whose own `scopes` and `claims` the caller meets. The others get no request of theirs.
    pub fn servers_for(&self, who: Who<'_>) -> ServerSet {
        let admits = |rule: &Arc<Rule>| self.meets(who, [rule].into_iter(), None).is_ok();
        (0..self.rules.servers.len())
            .filter(|index| self.rules.servers[*index].rule.as_ref().is_none_or(admits))
            .collect()
    }

    /// The scopes among `needed` that the caller's token neither has nor implies.
    pub fn missing_scopes<'s>(&self, who: &Identity, needed: &'s [String]) -> impl Iterator<Item = &'s String> {
        let has = |scope: &String| who.scopes.iter().any(|held| held == who.provider.short_scope(scope));
        let is_implied = move |scope| self.rules.implied_by.get(scope).is_some_and(|holders| holders.iter().any(has));
        needed.iter().filter(move |scope| !has(scope) && !is_implied(*scope))
    }

    fn or_anonymously(&self, who: Who<'_>, check: impl Fn(Who<'_>) -> Result<(), Denial>) -> Result<Standing, Denial> {
        match check(who) {
            Ok(()) => Ok(Standing::AsCaller),
            // What the endpoint requires of every token is not escaped this way.
            Err(_) if who.is_some() && self.has_token(who).is_ok() && check(None).is_ok() => Ok(Standing::AsAnonymous),
            Err(denial) => Err(denial),
        }
    }

    /// For a message that names no object.
    fn may_send(&self, who: Who<'_>, method: Method) -> Result<(), Denial> {
        match method {
            Method::Unknown | Method::ListSkills => {
                self.meets_all(who, &Requirement::by_default(self.rules))?;
                self.has_token(who)
            }
            Method::Task | Method::ResumeStream => self.has_token(who),
            _ if who.is_none() && self.rules.allow_anonymous => Ok(()),
            _ => self.has_token(who),
        }
    }

    fn may_use(&self, who: Who<'_>, object: &Resolved) -> Result<(), Denial> {
        let verdict = match &object.obstacle {
            Some(obstacle) => return Err(obstacle.clone()),
            None if !object.unread.is_empty() => self.may_look_up(who, &object.requirement),
            None => object.requirements().try_for_each(|requirement| match &object.shown_by[..] {
                tools @ [_, ..] if requirement.is_by_default() => self.may_show(who, tools, requirement),
                _ => self.meets_all(who, requirement),
            }),
        };
        let verdict = verdict.and_then(|()| self.has_argument_claims(who, object));
        verdict.map_err(|denial| Denial { message: denial.message.or(object.requirement.message().cloned()), ..denial })
    }

    /// Always a denial. No list is read for a caller whom no list could let in.
    fn may_look_up(&self, who: Who<'_>, requirement: &Requirement) -> Result<(), Denial> {
        let written = Some(&requirement.access).filter(|rule| rule.origin != Origin::Default);
        let claims = requirement.claims().filter(|_| !self.rules.allow_anonymous).map(|(_, rule)| rule);
        if who.is_some() || written.is_some() || !requirement.on_top.is_empty() || !self.rules.allow_anonymous {
            self.meets(who, written.into_iter().chain(&requirement.on_top), claims)?;
        }
        Err(Cause::NoCatalog.into())
    }

    fn has_argument_claims(&self, who: Who<'_>, object: &Resolved) -> Result<(), Denial> {
        match demands(object, who) {
            // Only a token has claims, whatever the schemes say.
            Err(denial) if who.is_none() => {
                let needs = self.needs(None, [&object.requirement.access].into_iter());
                Err(Denial { cause: Cause::NoToken { needs }, ..denial })
            }
            demands => demands.map(drop),
        }
    }

    /// A widget without an access rule is for whoever may call one of the `tools` that name it.
    fn may_show(&self, who: Who<'_>, tools: &[Resolved], written: &Requirement) -> Result<(), Denial> {
        let own_claims = written.claims().map(|(_, rule)| rule).filter(|rule| rule.origin != Origin::Default);
        match tools.iter().map(|tool| self.may_use(who, tool)).min_by_key(hopelessness) {
            Some(Ok(())) if own_claims.is_none() && written.on_top.is_empty() => Ok(()),
            Some(Ok(())) => self.meets(who, written.on_top.iter(), own_claims),
            Some(Err(denial)) if !matches!(denial.cause, Cause::OutsideToolset | Cause::UnknownTool) => Err(denial),
            _ => Err(Cause::Denied.into()),
        }
    }

    fn has_token(&self, who: Who<'_>) -> Result<(), Denial> {
        self.meets(who, std::iter::empty(), None)
    }

    fn meets_all(&self, who: Who<'_>, requirement: &Requirement) -> Result<(), Denial> {
        // Claims bind only those who sign in.
        let takes_tokens = requirement.access.schemes().iter().any(|scheme| scheme.scopes().is_some());
        let claims = requirement.claims().filter(|_| takes_tokens).map(|(_, rule)| rule);
        self.meets(who, [&requirement.access].into_iter().chain(&requirement.on_top), claims)
    }

    /// The caller must meet one scheme of each of `rules`, the claims of `with_claims`, and what the
    /// endpoint requires of every token. With no rules, that takes a token.
    fn meets<'r>(
        &self,
        who: Who<'_>,
        rules: impl Iterator<Item = &'r Arc<Rule>> + Clone,
        with_claims: Option<&'r Arc<Rule>>,
    ) -> Result<(), Denial> {
        let blaming = |cause: Cause, rule: Option<&Arc<Rule>>| match rule {
            Some(rule) => cause.by(rule),
            None => Denial::by(cause, "endpoint"),
        };
        if let Some(rule) = rules.clone().find(|rule| rule.denies()) {
            return Err(Cause::Denied.by(rule));
        }
        let Some(identity) = who else {
            let closed =
                rules.clone().find(|rule| !self.rules.allow_anonymous || !rule.schemes().contains(&Scheme::NoAuth));
            let is_open = closed.is_none() && rules.clone().next().is_some();
            return if is_open {
                Ok(())
            } else {
                Err(blaming(Cause::NoToken { needs: self.needs(None, rules) }, closed))
            };
        };

        // Claims come first: nobody is sent to fetch a scope that would not let them in.
        identity.meets(&self.rules.claims).map_err(|unmet| blaming(Cause::Claims(unmet), None))?;
        for rule in with_claims.into_iter().chain(rules.clone().filter(|rule| rule.origin == Origin::Backend)) {
            rule.claims
                .iter()
                .try_for_each(|claims| identity.meets(claims))
                .map_err(|unmet| Cause::Claims(unmet).by(rule))?;
        }
        let lacks = |scopes: &[String]| self.distance(identity, scopes).missing > 0;
        let unmet = rules.clone().find(|rule| lacks(self.nearest(who, rule)));
        if unmet.is_none() && !lacks(&self.rules.scopes) {
            return Ok(());
        }
        let needs = self.needs(who, rules.clone());
        let askable = !self.distance(identity, &needs).futile;
        Err(blaming(Cause::Scope { needs, holds: identity.scopes.clone(), askable }, unmet.or(rules.clone().next())))
    }

    /// The scopes that would let the caller in, with those of the endpoint.
    fn needs<'r>(&self, who: Who<'_>, rules: impl Iterator<Item = &'r Arc<Rule>>) -> Vec<String> {
        self.rules.scopes.iter().chain(rules.flat_map(|rule| self.nearest(who, rule))).cloned().collect()
    }

    /// The scopes of the scheme of `rule` that is easiest for the caller to meet.
    fn nearest<'r>(&self, who: Who<'_>, rule: &'r Rule) -> &'r [String] {
        let mut choices = rule.schemes().iter().filter_map(Scheme::scopes);
        match who.filter(|_| rule.schemes().len() > 1) {
            Some(who) => choices.min_by_key(|scopes| self.distance(who, scopes)),
            None => choices.next(),
        }
        .unwrap_or_default()
    }

    fn distance(&self, who: &Identity, scopes: &[String]) -> Distance {
        self.missing_scopes(who, scopes).fold(Distance::default(), |distance, scope| Distance {
            futile: distance.futile || who.provider.advertised_scope(scope).is_none(),
            missing: distance.missing + 1,
        })
    }
}

/// Orders verdicts: allowed, then what a list may yet allow, then what the caller can mend, then what is final.
fn hopelessness(verdict: &Result<(), Denial>) -> u8 {
    match verdict.as_ref().map_err(|denial| &denial.cause) {
        Ok(()) => 0,
        Err(Cause::NoCatalog) => 1,
        Err(Cause::NoToken { .. } | Cause::Scope { .. }) => 2,
        Err(_) => 3,
    }
}
