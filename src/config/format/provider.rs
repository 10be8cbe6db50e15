//! `[providers.NAME]` as it is written.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;

use super::defaults::Seconds;
use crate::auth::identity::{AuthMethod, Kind};
use crate::config::values::{Claims, Moment, SecretSource, Span};
use crate::protocol::jose::Algorithm;

pub const AUDIENCE_CLAIM: &str = "aud";
pub const SCOPE_CLAIMS: [&str; 2] = ["scope", "scp"];
pub type IntrospectionCache = Seconds<30>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Provider {
    /// Required. A set of defaults for the other keys.
    pub kind: Option<Kind>,
    /// For workos, auth0, okta, stytch, zitadel, clerk, supabase and cloudflare-access.
    pub domain: Option<String>,
    /// For privy.
    pub app_id: Option<String>,
    /// For okta (default: "default"), and for descope: the MCP server's id.
    pub server_id: Option<String>,
    /// For stytch, firebase, zitadel and descope.
    pub project_id: Option<String>,
    /// For cognito.
    pub user_pool_id: Option<String>,
    /// For entra.
    pub tenant_id: Option<String>,
    /// For entra, in place of tenant_id: the tenants that may sign in.
    pub tenants: Option<Vec<String>>,
    /// For entra: the API's own client id. For google and dex: the client that signs users in.
    pub client_id: Option<String>,
    /// For keycloak, dex and descope.
    pub url: Option<String>,
    /// For cloudflare-access: the application's audience tag.
    pub aud_tag: Option<String>,
    /// For keycloak.
    pub realm: Option<String>,
    /// For google. Default: Google's own.
    pub token_info_url: Option<String>,
    /// For api-keys.
    pub keys: Option<Vec<ApiKey>>,
    /// Compared with `iss` byte for byte.
    pub issuer: Option<String>,
    /// What the metadata advertises, or false. Default: the issuer.
    #[schemars(extend("type" = ["string", "boolean"]))]
    pub authorization_server: Option<serde_json::Value>,
    /// Members to add to or replace in the provider's metadata. Doorward then serves that copy.
    pub amend_metadata: Option<Claims>,
    /// Where the keys are. Default: from the kind, else by discovery.
    pub jwks_url: Option<String>,
    /// A PEM public key, in place of jwks_url.
    pub public_key_file: Option<PathBuf>,
    /// One must be in `aud`. Default: from the kind, else the endpoint's URL.
    pub audiences: Option<Vec<String>>,
    /// The claim that names whom a token is for.
    #[schemars(extend("default" = AUDIENCE_CLAIM))]
    pub audience_claim: Option<String>,
    /// Another header that holds the bare token or key, such as "X-API-Key". Default: from the kind.
    pub token_header: Option<String>,
    /// What names the caller; of several, the first that has a value. Default: "sub".
    pub subject_claim: Option<Vec<String>>,
    /// Claims to read as lists: a separator splits a string, and "keys" takes an object's keys.
    pub list_claims: BTreeMap<String, String>,
    /// Takes tokens that look like ID tokens. Default: false, but for firebase and dex.
    pub accept_id_tokens: Option<bool>,
    /// Default: all.
    pub algorithms: Option<Vec<Algorithm>>,
    /// The claims that hold scopes.
    #[schemars(extend("default" = SCOPE_CLAIMS))]
    pub scope_claims: Option<Vec<String>>,
    /// Whether clients may ask this provider for the rules' scopes. Default: from the kind.
    pub custom_scopes: Option<bool>,
    /// Put before scopes that are advertised, and taken off those that are checked.
    pub scope_prefix: Option<String>,
    /// Required of every token.
    pub claims: Claims,
    /// For `exp` and `nbf`.
    pub leeway: Seconds<60>,
    pub introspection: Option<Introspection>,
    /// Allows plain-HTTP URLs off loopback.
    pub allow_http: bool,
    /// How often the keys are fetched.
    pub keys_refresh: Seconds<300>,
    /// How long known keys go on while they cannot be fetched. Default: "6h", or twice keys_refresh.
    pub keys_max_stale: Option<Span>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    /// The key's SHA-256 hash, in hex.
    pub sha256: String,
    pub subject: String,
    #[serde(default)]
    pub scopes: Vec<String>,
    /// Claims that its holder has, for rules.
    #[serde(default)]
    pub claims: Claims,
    pub expires: Option<Moment>,
}

/// RFC 7662, for opaque tokens.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Introspection {
    pub url: String,
    pub client_id: String,
    pub client_secret: SecretSource,
    #[serde(default)]
    pub auth_method: AuthMethod,
    /// How long an active answer is kept.
    #[serde(default)]
    pub cache: IntrospectionCache,
}
