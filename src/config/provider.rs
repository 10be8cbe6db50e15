//! `[providers.NAME]`, with its kind's defaults filled in.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Map, Value};

use super::template::{Template, preset_value};
use super::{Cursor, format};
use crate::auth::identity::{ANY_TENANT, Claims, Introspection, Keys, Kind, Provider, Tenant, TokenShape};
use crate::auth::policy::is_scope;

pub(super) fn audiences(file: Option<Vec<String>>, key: &Cursor) -> Option<Vec<String>> {
    if file.as_ref().is_some_and(|all| all.is_empty() || all.iter().any(|audience| audience.trim().is_empty())) {
        key.error("must name an audience, since the check cannot be turned off; leave it out for the default");
    }
    file
}

/// A provider that has errors is `None`, so that endpoints can still name it.
pub(super) fn check_all(
    file: BTreeMap<String, format::Provider>,
    key: &Cursor,
) -> BTreeMap<String, Option<Arc<Provider>>> {
    if file.is_empty() {
        key.error("add a provider, such as [providers.auth0] with its `kind` and `domain`");
    }
    let check_one = |name: &str, provider| check(name, provider, &key.at(name)).map(Arc::new);
    file.into_iter().map(|(name, provider)| (name.clone(), check_one(&name, provider))).collect()
}

fn check(name: &str, mut file: format::Provider, key: &Cursor) -> Option<Provider> {
    key.check_name(name);
    let missing = r#"is required: "workos", "auth0", "privy", "oidc" or another kind"#;
    let kind = key.at("kind").or_error(file.kind.ok_or(missing))?;
    let preset = kind.preset();
    let mut template = Template::new(name, kind, &file, key)?;
    let issuer = file.issuer.take().or_else(|| template.fill(preset.issuer));
    let audiences =
        audiences(file.audiences.take(), &key.at("audiences")).or_else(|| Some(vec![template.fill(preset.audience?)?]));
    let claims = Claims::check(std::mem::take(&mut file.claims), &key.at("claims"));
    let issuer = issuer?;
    if issuer.is_empty() || issuer.trim() != issuer {
        key.at("issuer").error("is compared byte for byte, so it must be neither empty nor padded");
    } else if issuer.contains("/.well-known/") {
        key.at("issuer").error("is the URL of the provider's metadata; write the `issuer` that stands in it");
    }
    template.set_issuer(&issuer);
    let authorization_server = authorization_server(&file, &issuer, &template, key);
    let introspection = Introspection::check(&file, kind, key);
    let shape = TokenShape::check(&mut file, &template, key);
    let keys = Keys::check(name, &mut file, &issuer, &template, key)?;

    if file.algorithms.as_ref().is_some_and(Vec::is_empty) {
        key.at("algorithms").error("must name at least one; leave it out for all");
    }
    if kind == Kind::Entra && file.scope_prefix.is_none() && authorization_server.is_some() {
        let why = "Entra is reported to refuse api:// scopes beside the `resource` that hosts send \
                   (AADSTS9010010)";
        let fix = "add the endpoint's URL as an Application ID URI, and set this to that URL and a slash";
        key.at("scope_prefix").warn(why, fix);
    }
    let scope_prefix = file.scope_prefix.take().or_else(|| template.fill(preset.scope_prefix?));
    let scope_prefix = scope_prefix.unwrap_or_default();
    if !scope_prefix.is_empty() && !is_scope(&scope_prefix) {
        key.at("scope_prefix").error("may hold only visible ASCII, without quotes or backslashes");
    }
    let custom_scopes = file.custom_scopes.unwrap_or(preset.custom_scopes);
    Some(Provider {
        name: name.to_owned(),
        kind,
        tenants: tenants(&file, &issuer, key),
        issuer,
        amendments: amendments(file.amend_metadata, authorization_server.is_some(), &key.at("amend_metadata")),
        authorization_server,
        shape,
        keys,
        audiences,
        audience_claim: audience_claim(file.audience_claim, &key.at("audience_claim")),
        algorithms: file.algorithms.unwrap_or_else(|| preset.algorithms.to_vec()),
        carries_scopes: preset.has_scopes && custom_scopes
            || file.scope_claims.iter().flatten().any(|claim| !format::SCOPE_CLAIMS.contains(&claim.as_str())),
        scope_claims: file.scope_claims.unwrap_or_else(|| format::SCOPE_CLAIMS.map(str::to_owned).into()),
        own_scopes: preset.own_scopes.iter().filter_map(|scope| template.fill(scope)).collect(),
        custom_scopes,
        scope_prefix,
        claims,
        leeway: file.leeway.0.as_secs(),
        introspection,
        allow_http: file.allow_http,
    })
}

fn authorization_server(file: &format::Provider, issuer: &str, template: &Template, key: &Cursor) -> Option<String> {
    let written = key.at("authorization_server");
    match &file.authorization_server {
        Some(Value::Bool(false)) => None,
        Some(Value::String(text)) if text.trim().eq_ignore_ascii_case("false") => None,
        Some(Value::String(url)) => written.idp_url(url, file.allow_http).map(|_| url.clone()),
        None if !template.kind.preset().advertises => None,
        None | Some(Value::Bool(true)) => {
            // Stytch may call itself by a name that is no URL, and still serves at its domain.
            let at_domain = !issuer.contains("://") && file.domain.is_some();
            let url = at_domain.then(|| template.fill("{domain}")).flatten();
            let url = url.unwrap_or_else(|| issuer.replace(ANY_TENANT, "organizations"));
            template.issuer_key().idp_url(&url, file.allow_http).map(|_| url)
        }
        Some(_) => written.fail("expected a URL, or false"),
    }
}

fn tenants(file: &format::Provider, issuer: &str, provider: &Cursor) -> Vec<Tenant> {
    let Some(ids) = &file.tenants else { return Vec::new() };
    let key = provider.at("tenants");
    if file.kind != Some(Kind::Entra) {
        key.error("is only for kind entra; remove it");
    } else if file.tenant_id.is_some() {
        key.error("set either this or tenant_id");
    } else if ids.is_empty() {
        key.error("is empty, so nobody could sign in; list the ids of the tenants that may");
    } else if !issuer.contains(ANY_TENANT) {
        provider.at("issuer").error(format!("needs {ANY_TENANT} in it beside `tenants`; or leave it out"));
    }
    let tenant = |id: &String| {
        let id = key.or_error(preset_value("tenant_id", id.trim()))?;
        let is_plain = !id.is_empty() && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        let tenant = is_plain.then(|| Tenant { issuer: issuer.replace(ANY_TENANT, &id), id });
        key.or_error(tenant.ok_or("expected each tenant's GUID; nothing stands for all tenants"))
    };
    ids.iter().filter_map(tenant).collect()
}

fn amendments(file: Option<format::Claims>, is_advertised: bool, key: &Cursor) -> Option<Map<String, Value>> {
    let members = file?;
    if !is_advertised {
        key.error("no client is sent to this provider, so none would read it; remove it");
    }
    if members.contains_key("issuer") {
        key.at("issuer").error("is always the endpoint's URL, where clients read the document; remove it");
    }
    Some(members)
}

fn audience_claim(file: Option<String>, key: &Cursor) -> String {
    const NAMES_A_PARTY: [&str; 7] = ["aud", "audience", "resource", "client_id", "azp", "cid", "appid"];
    let claim = file.unwrap_or_else(|| format::AUDIENCE_CLAIM.to_owned());
    if claim.trim().is_empty() {
        key.error("must name a claim, since the check cannot be turned off");
    } else if !NAMES_A_PARTY.contains(&claim.as_str()) {
        let why = format!(
            "`{claim}` names neither a resource nor a client, so it turns the audience check off: the \
                   provider's tokens for other apps may pass here"
        );
        let fix = "use `aud` or `client_id` if its tokens have one";
        key.warn(why, fix);
    }
    claim
}
