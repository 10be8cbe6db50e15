//! `token_exchange`: where a token for the backend comes from, and where it goes.

use http::HeaderName;
use url::Url;

use super::Cursor;
use super::diagnostic::is_plain_name;
use super::format::{self, GrantName};
use crate::auth::identity::{ANY_TENANT, Accepted, AuthMethod, Kind, OAuthClient, Provider};
use crate::backends::credentials::{Grant, TokenExchange};
use crate::base::net::HttpUrl;
use crate::base::secret::Secret;
use crate::base::spelling::suggestion;

/// `header` is the file's, checked against the endpoint's other headers.
pub(super) fn check(
    file: format::TokenExchange,
    header: HeaderName,
    providers: &[Accepted],
    key: &Cursor,
) -> Option<TokenExchange> {
    let provider = provider(file.provider.as_deref(), providers, &key.at("provider"))?;
    if file.env.as_deref().is_some_and(|name| !is_variable_name(name)) {
        key.at("env").error(r#"expected the name of a variable, such as "GITHUB_TOKEN""#);
    }
    let connect_url = file.connect_url.as_ref();
    let connect_url = connect_url.and_then(|url| key.at("connect_url").idp_url(url, provider.allow_http));
    warn_of_unused(&file, key);
    Some(TokenExchange {
        grant: grant(&file, provider, key)?,
        provider: provider.name.clone(),
        header,
        env: file.env,
        connect_url: connect_url.map(|target| target.url().to_string()),
    })
}

fn provider<'a>(name: Option<&str>, providers: &'a [Accepted], key: &Cursor) -> Option<&'a Provider> {
    let names: Vec<_> = providers.iter().map(|accepted| accepted.provider.name.as_str()).collect();
    let accepted = match (name, providers) {
        (_, []) => return None,
        (None, [only]) => Ok(only),
        (None, _) => Err(format!("is required where the endpoint has several providers: one of {}", names.join(", "))),
        (Some(name), _) => (providers.iter().find(|accepted| accepted.provider.name == name))
            .ok_or_else(|| format!("{name:?} is no provider of this endpoint; {}", suggestion(name, &names))),
    };
    let provider = &key.or_error(accepted)?.provider;
    if provider.kind == Kind::ApiKeys {
        key.error("API keys are never sent to an identity provider; name another provider");
    }
    Some(provider)
}

fn grant(file: &format::TokenExchange, provider: &Provider, key: &Cursor) -> Option<Grant> {
    let url = key.at("url").idp_url(&file.url, provider.allow_http)?;
    let secret = key.at("client_secret").secret(&file.client_secret)?;
    if file.url.contains(ANY_TENANT) && (file.grant != GrantName::OnBehalfOf || provider.tenants.is_empty()) {
        let why = format!("{ANY_TENANT} is filled in only for on-behalf-of, and a provider with `tenants`");
        key.at("url").error(why);
    }
    let required = |name: &str, value: &Option<String>, what: &str| {
        key.at(name).or_error(value.clone().ok_or_else(|| format!("is required: {what}")))
    };
    if file.grant == GrantName::WorkosPipes {
        let connection = required("connection", &file.connection, r#"the provider's slug in Pipes, as "github""#)?;
        return pipes(&url, secret, connection, provider, key);
    }
    let id = required("client_id", &file.client_id, "Doorward's client at the provider");
    let client = |usual| Some(OAuthClient::new(url, id?, secret, file.auth_method.unwrap_or(usual)));
    Some(match file.grant {
        GrantName::OnBehalfOf => {
            let scope = required("scope", &file.scope, r#"such as "https://graph.microsoft.com/User.Read""#)?;
            Grant::OnBehalfOf { client: client(AuthMethod::Post)?, scope }
        }
        GrantName::Auth0Vault => {
            let connection = required("connection", &file.connection, r#"its name in Auth0, as "google-oauth2""#)?;
            Grant::Auth0Vault { client: client(AuthMethod::Post)?, connection }
        }
        GrantName::TokenExchange | GrantName::WorkosPipes => {
            // RFC 8693, section 2.1.
            if file.resource.as_deref().is_some_and(|uri| uri.contains('#') || Url::parse(uri).is_err()) {
                key.at("resource")
                    .error(r#"expected an absolute URI without a fragment, as "https://api.example.com""#);
            }
            let (audience, resource) = (file.audience.clone(), file.resource.clone());
            Grant::TokenExchange { client: client(AuthMethod::Basic)?, audience, resource, scope: file.scope.clone() }
        }
    })
}

fn pipes(base: &HttpUrl, api_key: Secret, connection: String, provider: &Provider, key: &Cursor) -> Option<Grant> {
    // Pipes sees no token, and believes the id that it is told. So that must be one that no user can choose.
    if provider.shape.subject_claims.first().is_none_or(|claim| claim != "sub") {
        let why = format!("Pipes knows a user by `sub`, so the subject_claim of {} must start with it", provider.name);
        key.at("grant").error(why);
    }
    if !is_plain_name(&connection) {
        key.at("connection").error(r#"expected a slug alone, such as "github""#);
    }
    if base.url().path().contains("/data-integrations") || base.url().query().is_some() {
        key.at("url").error(r#"expected the API's base alone: "https://api.workos.com""#);
    }
    let url = format!("{}/data-integrations/{connection}/token", base.url().as_str().trim_end_matches('/'));
    Some(Grant::WorkosPipes { url: key.at("url").url(&url)?, api_key, connection })
}

fn warn_of_unused(file: &format::TokenExchange, key: &Cursor) {
    use GrantName::*;
    let keys: [(&str, bool, &[GrantName]); 7] = [
        ("client_id", file.client_id.is_some(), &[TokenExchange, OnBehalfOf, Auth0Vault]),
        ("auth_method", file.auth_method.is_some(), &[TokenExchange, OnBehalfOf, Auth0Vault]),
        ("audience", file.audience.is_some(), &[TokenExchange]),
        ("resource", file.resource.is_some(), &[TokenExchange]),
        ("scope", file.scope.is_some(), &[TokenExchange, OnBehalfOf]),
        ("connection", file.connection.is_some(), &[Auth0Vault, WorkosPipes]),
        ("connect_url", file.connect_url.is_some(), &[OnBehalfOf, Auth0Vault, WorkosPipes]),
    ];
    for (name, is_written, grants) in keys {
        if is_written && !grants.contains(&file.grant) {
            key.at(name).warn("this `grant` has no use for it", "remove it, or choose another grant");
        }
    }
}

pub fn is_variable_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}
