//! Reads a provider's claims into an `Identity`, as one endpoint needs them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value, json};

use super::{Identity, Provider, Tenant, TokenError, claims};
use crate::auth::{Protection, canonical_audience};
use crate::base::crypto::{Digest, digest};
use crate::base::telemetry::may_log;
use crate::protocol::reserved::IDENTITY_HEADERS;

pub struct ClaimReader {
    named: Vec<Arc<str>>,
    forwarded: Vec<(String, HeaderName)>,
}

impl ClaimReader {
    pub fn new(endpoint: &Protection) -> Self {
        let (rules, forwarded) = (&endpoint.rules, endpoint.forward_claims.clone());
        let required = rules.all().flat_map(|rule| &rule.claims).chain([&rules.claims]).flat_map(|claims| &claims.0);
        let names = required.map(|(name, _)| name).chain(forwarded.iter().map(|(name, _)| name));
        let names = names.chain(rules.all().flat_map(|rule| rule.arguments.claims()));
        let mut named: Vec<Arc<str>> = names.chain(&rules.shown_claims).map(|name| name.as_str().into()).collect();
        named.sort();
        named.dedup();
        Self { named, forwarded }
    }

    /// `claims` are known to come from `provider`.
    pub fn read(
        &self,
        provider: &Arc<Provider>,
        claims: &Map<String, Value>,
        token: Digest,
    ) -> Result<Identity, TokenError> {
        if claims.get("cnf").is_some_and(|key| !key.is_null()) {
            return Err(TokenError::SenderConstrained);
        }
        let as_written = |name: &str| claims::find(claims, name).filter(|value| !value.is_null());
        let lists = provider.shape.lists.iter();
        let lists: HashMap<_, _> =
            lists.filter_map(|(name, how)| Some((name.as_str(), claims::listed(as_written(name)?, how)))).collect();
        let find = |name: &str| lists.get(name).or_else(|| as_written(name));
        let required = provider.claims.0.iter().map(|(name, _)| name.as_str());
        let used = required.chain(self.named.iter().map(AsRef::as_ref));
        for (name, problem) in claims::left_out(claims) {
            if used.clone().any(|used| used == name) && may_log() {
                tracing::warn!("provider {}: {problem}", provider.name);
            }
        }
        claims::check(&provider.claims, find).map_err(TokenError::Claims)?;
        let text = |name| find(name)?.as_str().filter(|text| !text.is_empty()).map(str::to_owned);
        // An id that is a number must still be found in `[revoked]`.
        let id = |name| text(name).or_else(|| find(name)?.as_number().map(ToString::to_string));
        let time = |name| find(name).map(|at| at.as_f64().map(|at| at as u64).ok_or(TokenError::BadClaim(name)));
        let strings = |name: &str| find(name).into_iter().flat_map(claims::items).filter_map(Value::as_str);

        let tenant = tenant_of(claims, provider)?;
        let issuer = tenant.map_or(&provider.issuer, |tenant| &tenant.issuer);
        let subject = subject_of(claims, provider, tenant)?;
        // A scope has no space in it, so a group named "Former admin" must not grant `admin`.
        let is_one_each = |name: &str| !matches!(name, "scope" | "scp") && find(name).is_some_and(Value::is_array);
        let scope_lists = provider
            .scope_claims
            .iter()
            .flat_map(|name| strings(name).filter(move |scope| !(scope.contains(' ') && is_one_each(name))));
        let mut seen = HashSet::new();
        let granted = scope_lists.flat_map(|list| list.split(' ')).map(|scope| provider.short_scope(scope));
        let scopes = granted.filter(|scope| !scope.is_empty() && seen.insert(*scope)).map(String::from).collect();
        let mut identity = Identity {
            provider: provider.clone(),
            issuer: issuer.clone(),
            tenant: tenant.map(|tenant| tenant.id.clone()),
            user: digest(&[issuer.as_bytes(), b"\0", subject.as_bytes()].concat()),
            grant: token,
            subject,
            client: ["client_id", "azp", "cid"].into_iter().find_map(id),
            organization: text("org_id"),
            email: text("email"),
            session: id(provider.kind.preset().session_claim),
            // Entra calls it `uti`.
            token_id: ["jti", "uti"].into_iter().find_map(id),
            scopes,
            expires: time("exp").transpose()?,
            not_before: time("nbf").transpose()?.unwrap_or(0),
            audiences: strings(&provider.audience_claim).map(canonical_audience).collect(),
            claims: self.named.iter().filter_map(|name| Some((name.clone(), find(name)?.clone()))).collect(),
            headers: Vec::new(),
        };
        if let Some((claim, _)) = self.forwarded.iter().find(|(_, header)| header == "x-auth-email") {
            identity.email = text(claim);
        }
        identity.headers = self.headers(&identity);
        identity.grant = grant(&token, &identity);
        Ok(identity)
    }

    fn headers(&self, identity: &Identity) -> Vec<(HeaderName, HeaderValue)> {
        let Identity { subject, issuer, scopes, client, email, session, .. } = identity;
        let scopes = scopes.join(" ");
        let values = [Some(subject), Some(issuer), Some(&scopes), client.as_ref(), email.as_ref(), session.as_ref()];
        let standard = IDENTITY_HEADERS
            .map(HeaderName::from_static)
            .into_iter()
            .zip(values)
            .filter_map(|(name, value)| Some((name, encode(value?))));
        let forwarded = self.forwarded.iter().filter(|(_, header)| header != "x-auth-email");
        let forwarded = forwarded
            .filter_map(|(claim, header)| Some((header.clone(), encode(&claims::text(identity.claim(claim)?)))));
        let (names, values): (Vec<_>, Vec<_>) = standard.chain(forwarded).unzip();
        // In one buffer, a call finds them all in one place in memory.
        let mut joined = Bytes::from(values.concat());
        let values = values.iter().map(|value| HeaderValue::from_maybe_shared(joined.split_to(value.len())));
        names.into_iter().zip(values.map(|value| value.expect("only printable ASCII is left"))).collect()
    }
}

fn grant(token: &Digest, identity: &Identity) -> Digest {
    let Identity { subject, organization, client, email, session, scopes, expires, claims, .. } = identity;
    let claims: Vec<_> = claims.iter().map(|(name, value)| (&**name, value)).collect();
    let said = json!([subject, organization, client, email, session, scopes, expires, claims]);
    digest(&[token, said.to_string().as_bytes()].concat())
}

impl Identity {
    /// The caller whom a valid token with these claims would make. It is for `check`: no `Caller` can be made of it.
    pub fn assumed(endpoint: &Protection, mut claims: Map<String, Value>, scopes: &[&str]) -> Result<Self, TokenError> {
        let providers = || endpoint.providers.iter().map(|accepted| &accepted.provider);
        let named = providers().find(|provider| {
            claims.get("iss").and_then(Value::as_str).is_some_and(|issuer| provider.issues_as(issuer))
        });
        let provider =
            named.or(endpoint.advertised().next()).or(providers().next()).ok_or(TokenError::BadClaim("iss"))?;
        let tenant = provider
            .tenants
            .first()
            .into_iter()
            .flat_map(|tenant| [("tid", json!(tenant.id)), ("iss", json!(tenant.issuer))]);
        let required = provider.claims.0.iter().map(|(name, values)| (name.as_str(), values[0].clone()));
        let subject = provider.shape.subject_claims.last().map(|name| (name.as_str(), json!("someone")));
        for (name, value) in
            tenant.chain(required).chain(subject).chain([("iss", json!(provider.issuer)), ("sub", json!("someone"))])
        {
            claims.entry(name).or_insert(value);
        }
        let mut identity = ClaimReader::new(endpoint).read(provider, &claims, [0; 32])?;
        identity.scopes.extend(scopes.iter().map(|scope| provider.short_scope(scope).to_owned()));
        Ok(identity)
    }

    /// A claim that the endpoint names, as `forward_claims` sends it.
    pub fn claim_header(&self, name: &str) -> Option<HeaderValue> {
        encode(&claims::text(self.claim(name)?)).try_into().ok()
    }
}

/// Percent-encodes `%`, whatever is not printable ASCII, and a space at either end, which HTTP
/// would trim: `"admin "` must not arrive as `"admin"`.
fn encode(text: &str) -> String {
    const UNSAFE: &AsciiSet = &CONTROLS.add(b'%');
    let mut encoded = utf8_percent_encode(text, UNSAFE).to_string();
    if encoded.starts_with(' ') {
        encoded.replace_range(..1, "%20");
    }
    if encoded.ends_with(' ') {
        encoded.replace_range(encoded.len() - 1.., "%20");
    }
    encoded
}

/// No two callers of one provider have the same. A value of any but the first claim has that claim's name before it,
/// and with several tenants the tenant's id comes before all.
fn subject_of(claims: &Map<String, Value>, provider: &Provider, tenant: Option<&Tenant>) -> Result<String, TokenError> {
    let names = &provider.shape.subject_claims;
    let missing = || TokenError::NoSubject { claims: names.clone() };
    let value_of = |name: &str| claims::find(claims, name).filter(|value| !value.is_null() && *value != "");
    let (at, value) =
        names.iter().enumerate().find_map(|(at, name)| Some((at, value_of(name)?))).ok_or_else(missing)?;
    // A value that cannot be read is not passed over, or all who have one would be the same client.
    let id = match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if !number.is_f64() && names[at] != "sub" => number.to_string(),
        _ => return Err(missing()),
    };
    let subject = if at == 0 { id } else { format!("{}:{id}", names[at]) };
    let qualifies = |name: &&String| subject.strip_prefix(*name).is_some_and(|rest| rest.starts_with(':'));
    if let Some(other) = names[1..].iter().filter(|name| **name != names[at]).find(qualifies) {
        return Err(TokenError::AmbiguousSubject { other: other.clone() });
    }
    Ok(tenant.map_or_else(|| subject.clone(), |tenant| format!("{}:{subject}", tenant.id)))
}

/// All tenants' tokens are signed with the same keys, so `iss` and `tid` must name the same listed one.
fn tenant_of<'a>(claims: &Map<String, Value>, provider: &'a Provider) -> Result<Option<&'a Tenant>, TokenError> {
    if provider.tenants.is_empty() {
        return Ok(None);
    }
    let [tid, issuer] = ["tid", "iss"].map(|name| claims.get(name).and_then(Value::as_str).unwrap_or_default());
    let tenant = provider.tenants.iter().find(|tenant| tenant.id == tid && tenant.issuer == issuer);
    tenant.map(Some).ok_or_else(|| TokenError::Tenant { tid: tid.to_owned(), issuer: issuer.to_owned() })
}
