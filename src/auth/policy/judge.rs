//! Whether a caller meets what is required.

use super::Scheme;
use super::argument_rule::ArgumentRule;
use super::denial::{Cause, Denial};
use super::lookup::Policy;
use super::requirement::{Requirement, Source, Sourced};
use crate::auth::identity::Identity;
use crate::protocol::mcp::uri::ResourceUri;
use crate::protocol::mcp::{Message, Method, Target};

/// As whom a caller is allowed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
    /// As whoever they are, with a token or without.
    AsCaller,
    /// Signed in, but they meet only a rule's `noauth` half.
    AsAnonymous,
}

/// How far a token is from a scheme. The nearer sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Distance {
    /// The provider would refuse one of the missing scopes, so signing in again cannot help.
    futile: bool,
    missing: usize,
}

impl Policy<'_> {
    /// Every message must be allowed.
    pub fn judge(&self, who: Option<&Identity>, messages: &[Message]) -> Result<Standing, Denial> {
        self.or_anonymously(who, |who| messages.iter().try_for_each(|message| self.may_send(who, message)))
    }

    /// The same judgement, of one object.
    pub fn judge_target(&self, who: Option<&Identity>, target: &Target) -> Result<Standing, Denial> {
        self.or_anonymously(who, |who| self.may_use(who, target))
    }

    fn or_anonymously(
        &self,
        who: Option<&Identity>,
        check: impl Fn(Option<&Identity>) -> Result<(), Denial>,
    ) -> Result<Standing, Denial> {
        match check(who) {
            Ok(()) => Ok(Standing::AsCaller),
            // What the endpoint requires of every token is not escaped this way.
            Err(_) if who.is_some() && self.has_token(who).is_ok() && check(None).is_ok() => Ok(Standing::AsAnonymous),
            Err(denial) => Err(denial),
        }
    }

    fn may_send(&self, who: Option<&Identity>, message: &Message) -> Result<(), Denial> {
        match message.method {
            _ if !message.targets.is_empty() => message.targets.iter().try_for_each(|it| self.may_use(who, it)),
            Method::Unknown | Method::ListSkills => {
                self.meets(who, Requirement::by_default(self.rules))?;
                self.has_token(who)
            }
            Method::Task | Method::ResumeStream => self.has_token(who),
            _ if who.is_none() && self.rules.allow_anonymous => Ok(()),
            _ => self.has_token(who),
        }
    }

    fn may_use(&self, who: Option<&Identity>, target: &Target) -> Result<(), Denial> {
        if let Target::Tool(name) = target {
            return self.may_call(who, name);
        }
        self.written(target).into_iter().try_for_each(|requirement| match target {
            Target::Resource(uri) if uri.is_widget() && requirement.is_by_default() => {
                self.may_show(who, uri, requirement)
            }
            _ => self.meets(who, requirement),
        })
    }

    fn may_call(&self, who: Option<&Identity>, tool: &str) -> Result<(), Denial> {
        let requirement = self.tool(tool);
        if requirement.as_ref().is_err_and(Denial::lacks_list) && !self.rules.allow_anonymous {
            // No declaration can waive the rule's claims, so no list is read for a caller who lacks them.
            let claims = Requirement::in_set(self.rules, &self.rules.tools, tool).claims;
            self.meets(who, Requirement { claims, ..Requirement::ANY_TOKEN })?;
        }
        let requirement = requirement?;
        self.meets(who, requirement)?;
        match ArgumentRule::of(self.rules, tool).demands(who) {
            // Only a token has claims, whatever the schemes say.
            Err(Denial { rule, .. }) if who.is_none() => {
                let scopes = requirement.access.value.iter().find_map(Scheme::scopes).unwrap_or_default();
                Err(Denial { cause: Cause::NoToken { needs: self.beside_the_endpoints(scopes) }, rule })
            }
            demands => demands.map(drop),
        }
    }

    /// A widget without an access rule is for whoever may call a tool that names it.
    fn may_show(&self, who: Option<&Identity>, uri: &ResourceUri, written: Requirement<'_>) -> Result<(), Denial> {
        let verdicts = self.tools_naming(uri).into_iter().map(|name| self.may_call(who, name));
        match verdicts.min_by_key(hopelessness) {
            Some(Ok(())) if written.has_own_claims() => {
                self.meets(who, Requirement { claims: written.claims, ..Requirement::ANY_TOKEN })
            }
            Some(Err(Denial { cause: Cause::OutsideToolset | Cause::UnknownTool, rule })) => {
                Err(Denial { cause: Cause::Denied, rule })
            }
            Some(verdict) => verdict,
            None if self.may_be_named_unseen(uri) => Err(Cause::NoCatalog.into()),
            None => self.meets(who, written),
        }
    }

    fn has_token(&self, who: Option<&Identity>) -> Result<(), Denial> {
        self.meets(who, Requirement::ANY_TOKEN)
    }

    fn meets(&self, who: Option<&Identity>, requirement: Requirement<'_>) -> Result<(), Denial> {
        let Sourced { value: schemes, source } = requirement.access;
        if schemes.is_empty() {
            return Err(Cause::Denied.by(source));
        }
        let choices = || schemes.iter().filter_map(Scheme::scopes);
        let Some(who) = who else {
            if self.rules.allow_anonymous && schemes.contains(&Scheme::NoAuth) {
                return Ok(());
            }
            let needs = self.beside_the_endpoints(choices().next().unwrap_or_default());
            return Err(Cause::NoToken { needs }.by(source));
        };

        // Claims come first: nobody is sent to fetch a scope that would not let them in.
        let endpoints_claims = Sourced { value: &self.rules.claims, source: Source::Endpoint };
        let own_claims = requirement.claims.filter(|_| choices().next().is_some());
        for claims in [endpoints_claims].into_iter().chain(own_claims) {
            who.meets(claims.value).map_err(|unmet| Cause::Claims(unmet).by(claims.source))?;
        }

        let nearest = choices().min_by_key(|scopes| self.distance(who, scopes)).unwrap_or_default();
        match self.distance(who, nearest) {
            Distance { missing: 0, .. } => Ok(()),
            Distance { futile, .. } => {
                let needs = self.beside_the_endpoints(nearest);
                Err(Cause::Scope { needs, holds: who.scopes.clone(), askable: !futile }.by(source))
            }
        }
    }

    fn beside_the_endpoints(&self, scopes: &[String]) -> Vec<String> {
        [&self.rules.scopes, scopes].concat()
    }

    fn distance(&self, who: &Identity, scopes: &[String]) -> Distance {
        let mut distance = Distance { futile: false, missing: 0 };
        for scope in self.rules.scopes.iter().chain(scopes).filter(|scope| !self.holds(who, scope)) {
            distance.futile |= who.provider.advertised_scope(scope).is_none();
            distance.missing += 1;
        }
        distance
    }

    fn holds(&self, who: &Identity, scope: &str) -> bool {
        let has = |scope: &str| who.scopes.iter().any(|held| held == who.provider.short_scope(scope));
        has(scope) || self.rules.implied_by.get(scope).is_some_and(|holders| holders.iter().any(|it| has(it)))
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
