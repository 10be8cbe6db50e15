//! What each `kind` of provider stands for. Data only: every kind goes through the one verifier.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::protocol::jose::Algorithm;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Workos,
    Auth0,
    Privy,
    Okta,
    Stytch,
    Cognito,
    Firebase,
    Entra,
    Keycloak,
    Google,
    Dex,
    Zitadel,
    Clerk,
    Supabase,
    Descope,
    CloudflareAccess,
    Oidc,
    ApiKeys,
}

/// In a template, `{key}` is that key of the provider's table. `{domain}` comes with its scheme,
/// `{issuer}` without a trailing slash, and `{region}` is the start of `user_pool_id`.
pub struct Preset {
    pub name: &'static str,
    /// The keys that only this kind takes.
    pub keys: &'static [&'static str],
    /// The values of those of them that may be left out.
    pub defaults: &'static [(&'static str, &'static str)],
    pub issuer: &'static str,
    /// `None`: by discovery.
    pub jwks_url: Option<&'static str>,
    /// `None`: the endpoint's URL.
    pub audience: Option<&'static str>,
    pub scope_prefix: Option<&'static str>,
    pub algorithms: &'static [Algorithm],
    /// Whether it is an authorization server at which a client can sign in.
    pub advertises: bool,
    /// Scopes that clients should ask it for, whatever the rules say.
    pub own_scopes: &'static [&'static str],
    pub custom_scopes: bool,
    /// Whether its tokens have a scope claim at all.
    pub has_scopes: bool,
    /// A claim that marks an access token without scopes. Its other tokens lack it, or say in it what they are.
    pub access_marker: Option<&'static str>,
    pub takes_id_tokens: bool,
    /// `None`: `Authorization` alone.
    pub token_header: Option<&'static str>,
    pub subject_claims: &'static [&'static str],
    pub session_claim: &'static str,
    /// Claims that are objects, whose keys are a list.
    pub keyed_claims: &'static [&'static str],
    /// What to change at the provider when a token has another audience.
    pub audience_fix: &'static str,
    /// What to change when a token is no signed JWT.
    pub opaque_fix: &'static str,
}

const OIDC: Preset = Preset {
    name: "oidc",
    keys: &[],
    defaults: &[],
    issuer: "{issuer}",
    jwks_url: None,
    audience: None,
    scope_prefix: None,
    algorithms: &Algorithm::ALL,
    advertises: true,
    own_scopes: &[],
    custom_scopes: true,
    has_scopes: true,
    access_marker: None,
    takes_id_tokens: false,
    token_header: None,
    subject_claims: &["sub"],
    session_claim: "sid",
    keyed_claims: &[],
    audience_fix: "make the provider honour the `resource` parameter (RFC 8707), or set `audiences` to what it sends",
    opaque_fix: "make the provider issue JWT access tokens, or set its `introspection`",
};

impl Kind {
    pub fn preset(self) -> &'static Preset {
        match self {
            Self::Oidc => &OIDC,
            Self::Workos => &Preset {
                name: "workos",
                keys: &["domain"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/oauth2/jwks"),
                own_scopes: &["openid", "profile", "email", "offline_access"],
                custom_scopes: false,
                audience_fix: "in the WorkOS dashboard, under Connect, Configuration, add the endpoint's exact URL \
                               as a resource indicator",
                ..OIDC
            },
            Self::Auth0 => &Preset {
                name: "auth0",
                keys: &["domain"],
                issuer: "{domain}/",
                jwks_url: Some("{domain}/.well-known/jwks.json"),
                own_scopes: &["offline_access"],
                audience_fix: "in the Auth0 dashboard, create an API whose identifier is the endpoint's exact URL, \
                               and turn on the Resource Parameter Compatibility Profile under Settings, Advanced",
                opaque_fix: "in the Auth0 dashboard, turn on the tenant setting Resource Parameter Compatibility \
                             Profile under Settings, Advanced",
                ..OIDC
            },
            Self::Privy => &Preset {
                name: "privy",
                keys: &["app_id"],
                issuer: "privy.io",
                jwks_url: Some("https://api.privy.io/v1/apps/{app_id}/jwks.json"),
                audience: Some("{app_id}"),
                algorithms: &[Algorithm::ES256, Algorithm::EdDSA],
                advertises: false,
                has_scopes: false,
                audience_fix: "set `app_id` to the id of the Privy app that issued the token",
                opaque_fix: "send the access token that Privy's getAccessToken returns",
                ..OIDC
            },
            Self::Okta => &Preset {
                name: "okta",
                keys: &["domain", "server_id"],
                defaults: &[("server_id", "default")],
                // Okta refuses a sign-in that asks for no scope.
                own_scopes: &["openid", "offline_access"],
                issuer: "{domain}/oauth2/{server_id}",
                jwks_url: Some("{issuer}/v1/keys"),
                access_marker: Some("cid"),
                audience_fix: "in Okta, under Security, API, set the authorization server's Audience to the \
                               endpoint's URL, or set `audiences` to its present one",
                ..OIDC
            },
            Self::Stytch => &Preset {
                name: "stytch",
                keys: &["domain", "project_id"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/.well-known/jwks.json"),
                audience: Some("{project_id}"),
                audience_fix: "set `project_id` to the id of the Stytch project that issued the token",
                ..OIDC
            },
            Self::Cognito => &Preset {
                name: "cognito",
                keys: &["user_pool_id"],
                issuer: "https://cognito-idp.{region}.amazonaws.com/{user_pool_id}",
                jwks_url: Some("{issuer}/.well-known/jwks.json"),
                access_marker: Some("token_use"),
                audience_fix: "Cognito sends `aud` only to a client that sent `resource`; otherwise set \
                               audience_claim = \"client_id\" and list the app clients in `audiences`",
                ..OIDC
            },
            Self::Firebase => &Preset {
                name: "firebase",
                keys: &["project_id"],
                issuer: "https://securetoken.google.com/{project_id}",
                audience: Some("{project_id}"),
                advertises: false,
                has_scopes: false,
                takes_id_tokens: true,
                audience_fix: "set `project_id` to the id of the Firebase project that issued the token",
                opaque_fix: "send the token that Firebase's getIdToken returns",
                ..OIDC
            },
            Self::Entra => &Preset {
                name: "entra",
                keys: &["tenant_id", "client_id"],
                issuer: "https://login.microsoftonline.com/{tenant_id}/v2.0",
                jwks_url: Some("https://login.microsoftonline.com/{tenant_id}/discovery/v2.0/keys"),
                audience: Some("{client_id}"),
                scope_prefix: Some("api://{client_id}/"),
                access_marker: Some("azp"),
                audience_fix: "set `client_id` to the id of the API's own app registration, and ask for a scope \
                               that it exposes",
                ..OIDC
            },
            Self::Keycloak => &Preset {
                name: "keycloak",
                keys: &["url", "realm"],
                issuer: "{url}/realms/{realm}",
                jwks_url: Some("{issuer}/protocol/openid-connect/certs"),
                audience_fix: "in Keycloak, give an optional client scope an Audience mapper, with the endpoint's \
                               URL as its Included Custom Audience, and list that scope in the endpoint's `scopes`",
                ..OIDC
            },
            Self::Google => &Preset {
                name: "google",
                keys: &["client_id"],
                issuer: "https://accounts.google.com",
                audience: Some("{client_id}"),
                own_scopes: &["openid", "email"],
                custom_scopes: false,
                audience_fix: "set `client_id` to the id of the OAuth client that you entered in the host",
                ..OIDC
            },
            Self::Dex => &Preset {
                name: "dex",
                keys: &["url", "client_id"],
                issuer: "{url}",
                jwks_url: Some("{issuer}/keys"),
                audience: Some("{client_id}"),
                own_scopes: &["openid", "profile", "email", "groups", "offline_access"],
                custom_scopes: false,
                has_scopes: false,
                takes_id_tokens: true,
                audience_fix: "set `client_id` to the id of the client in Dex's staticClients that the host uses",
                ..OIDC
            },
            Self::Zitadel => &Preset {
                name: "zitadel",
                keys: &["domain", "project_id"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/oauth/v2/keys"),
                audience: Some("{project_id}"),
                own_scopes: &[
                    "openid",
                    "email",
                    "offline_access",
                    "urn:zitadel:iam:org:project:id:{project_id}:aud",
                    "urn:zitadel:iam:org:projects:roles",
                ],
                custom_scopes: false,
                keyed_claims: &["urn:zitadel:iam:org:project:roles", "urn:zitadel:iam:org:project:{project_id}:roles"],
                audience_fix: "set `project_id` to the project's id; if you write out `scopes_supported`, keep \
                               urn:zitadel:iam:org:project:id:ID:aud in it",
                opaque_fix: "Zitadel gives self-registered clients opaque tokens: add an API application to the \
                             project, and put its id and secret in the provider's `introspection`",
                ..OIDC
            },
            Self::Clerk => &Preset {
                name: "clerk",
                keys: &["domain"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/.well-known/jwks.json"),
                own_scopes: &["profile", "email", "offline_access"],
                custom_scopes: false,
                access_marker: Some("client_id"),
                audience_fix: "in the Clerk dashboard, in the settings of OAuth applications, turn on Include \
                               Audience (aud_claim_enabled in the Backend API)",
                opaque_fix: "in the Clerk dashboard, in the settings of OAuth applications, turn on JWT access tokens",
                ..OIDC
            },
            Self::Supabase => &Preset {
                name: "supabase",
                keys: &["domain"],
                issuer: "{domain}/auth/v1",
                jwks_url: Some("{issuer}/.well-known/jwks.json"),
                own_scopes: &["openid", "email", "profile"],
                custom_scopes: false,
                session_claim: "session_id",
                audience_fix: "in Supabase, add a Custom Access Token hook that sets `aud` to the endpoint's URL in \
                               tokens that have a `client_id`",
                ..OIDC
            },
            Self::Descope => &Preset {
                name: "descope",
                keys: &["project_id", "server_id", "url"],
                defaults: &[("url", "https://api.descope.com")],
                issuer: "{url}/v1/apps/agentic/{project_id}/{server_id}",
                jwks_url: Some("{url}/{project_id}/.well-known/jwks.json"),
                audience_fix: "in the Descope console, set the MCP server's URL to the endpoint's exact URL",
                ..OIDC
            },
            Self::CloudflareAccess => &Preset {
                name: "cloudflare-access",
                keys: &["domain", "aud_tag"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/cdn-cgi/access/certs"),
                audience: Some("{aud_tag}"),
                advertises: false,
                has_scopes: false,
                token_header: Some("Cf-Access-Jwt-Assertion"),
                // A service token has an empty `sub`.
                subject_claims: &["sub", "common_name"],
                audience_fix: "set `aud_tag` to the Application Audience (AUD) Tag of the Access application",
                opaque_fix: "call through Cloudflare Access, which trades its own token for a JWT",
                ..OIDC
            },
            Self::ApiKeys => &Preset {
                name: "api-keys",
                keys: &["keys"],
                issuer: "api-keys:{name}",
                advertises: false,
                opaque_fix: "if it is an API key, add its SHA-256 hash to the provider's `keys`",
                ..OIDC
            },
        }
    }
}
