//! Who makes a request, and what their provider says of them. That is worked out once for each token, and cached.

use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use serde_json::Value;

use super::{Claims, Provider, Revoked, TokenError, UnmetClaim, claims, weight};
use crate::base::crypto::Digest;

/// Only a `Verifier` makes one that is signed in.
#[derive(Clone)]
pub struct Caller(pub(super) Option<Arc<Identity>>);

impl Caller {
    pub const ANONYMOUS: Self = Self(None);

    #[cfg(test)]
    pub fn signed_in(identity: Identity) -> Self {
        Self(Some(Arc::new(identity)))
    }

    pub fn identity(&self) -> Option<&Arc<Identity>> {
        self.0.as_ref()
    }
}

pub struct Identity {
    pub provider: Arc<Provider>,
    /// The provider's, or with several tenants the caller's own.
    pub issuer: String,
    pub tenant: Option<String>,
    /// No other caller of the provider has it.
    pub subject: String,
    pub organization: Option<String>,
    pub client: Option<String>,
    pub email: Option<String>,
    pub session: Option<String>,
    /// In their short form.
    pub scopes: Vec<String>,
    /// `None` only for an API key, or an opaque token whose provider names none.
    pub expires: Option<u64>,
    /// What the upstream is told.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    /// Stands for the issuer and the subject together.
    pub user: Digest,
    /// Stands for the token and all that is said of it here, which introspection may change. What is
    /// made for a caller is cached under it.
    pub grant: Digest,
    pub(super) token_id: Option<String>,
    pub(super) not_before: u64,
    pub(super) audiences: Vec<String>,
    /// Only those that the endpoint names.
    pub(super) claims: Vec<(Arc<str>, Value)>,
}

impl Identity {
    /// A claim that one of the endpoint's rules, or its `forward_claims`, names.
    pub fn claim(&self, name: &str) -> Option<&Value> {
        self.claims.iter().find(|(known, _)| **known == *name).map(|(_, value)| value)
    }

    /// Fails with expected against found.
    pub fn meets(&self, required: &Claims) -> Result<(), UnmetClaim> {
        claims::check(required, |name| self.claim(name))
    }

    /// When whatever is granted at `now` must end: at `exp`, unless only the leeway lets it in.
    pub fn ends(&self, now: u64) -> u64 {
        self.expires.map_or(u64::MAX, |at| if now < at { at } else { at.saturating_add(self.provider.leeway) })
    }

    pub fn check_revocation(&self, revoked: &Revoked) -> Result<(), TokenError> {
        // Whoever lists a `sub` without its tenant means to shut that user out too.
        let within_tenant = self.tenant.as_ref().and_then(|tenant| self.subject.get(tenant.len() + 1..));
        let lists = [
            ("subjects", &revoked.subjects, Some(&*self.subject)),
            ("subjects", &revoked.subjects, within_tenant),
            ("sessions", &revoked.sessions, self.session.as_deref()),
            ("tokens", &revoked.tokens, self.token_id.as_deref()),
            ("clients", &revoked.clients, self.client.as_deref()),
        ];
        let listed = lists.into_iter().find(|(_, list, value)| value.is_some_and(|value| list.contains(value)));
        listed.map_or(Ok(()), |(name, ..)| Err(TokenError::Revoked(name)))
    }

    pub(super) fn check_time(&self, now: u64, leeway: u64) -> Result<(), TokenError> {
        match self.expires {
            Some(at) if now >= at.saturating_add(leeway) => Err(TokenError::Expired { at, now }),
            _ if now + leeway < self.not_before => Err(TokenError::NotYetValid { at: self.not_before, now }),
            _ => Ok(()),
        }
    }

    /// `accepted` is canonical.
    pub(super) fn check_audience<'a>(&self, accepted: impl Iterator<Item = &'a str> + Clone) -> Result<(), TokenError> {
        if accepted.clone().any(|accepted| self.audiences.iter().any(|found| found == accepted)) {
            return Ok(());
        }
        Err(TokenError::Audience {
            claim: self.provider.audience_claim.clone(),
            accepted: accepted.map(str::to_owned).collect(),
            found: self.audiences.join(", "),
            fix: self.provider.kind.preset().audience_fix,
        })
    }

    /// The bytes that it holds, as an `Arc`.
    pub(super) fn weight(&self) -> usize {
        let Self {
            issuer,
            tenant,
            subject,
            organization,
            client,
            email,
            session,
            token_id,
            scopes,
            audiences,
            headers,
            claims,
            ..
        } = self;
        let names = weight::texts(
            [tenant, organization, client, email, session, token_id].into_iter().flatten().chain([issuer, subject]),
        );
        let lists: usize = [scopes, audiences].into_iter().map(|list| weight::slots(list) + weight::texts(list)).sum();
        let headers = weight::slots(headers) + weight::block(headers.iter().map(|(_, value)| value.len()).sum());
        let claims = weight::slots(claims) + claims.iter().map(|(_, value)| weight::value(value)).sum::<usize>();
        weight::block(size_of::<Self>()) + names + lists + headers + claims
    }
}
