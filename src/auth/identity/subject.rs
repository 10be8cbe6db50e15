//! Whom a token stands for.

use serde_json::{Map, Value};

use super::{Provider, Tenant, TokenError, claims};

/// No two callers of one provider have the same. A value of any but the first claim has that claim's name before it,
/// and with several tenants the tenant's id comes before all.
pub fn subject(
    claims: &Map<String, Value>,
    provider: &Provider,
    tenant: Option<&Tenant>,
) -> Result<String, TokenError> {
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
pub fn tenant<'a>(claims: &Map<String, Value>, provider: &'a Provider) -> Result<Option<&'a Tenant>, TokenError> {
    if provider.tenants.is_empty() {
        return Ok(None);
    }
    let [tid, issuer] = ["tid", "iss"].map(|name| claims.get(name).and_then(Value::as_str).unwrap_or_default());
    let tenant = provider.tenants.iter().find(|tenant| tenant.id == tid && tenant.issuer == issuer);
    tenant.map(Some).ok_or_else(|| TokenError::Tenant { tid: tid.to_owned(), issuer: issuer.to_owned() })
}
