//! All that Doorward knows of each `kind` of provider: its defaults, how to set it up, and its usual faults.
//! Data only: every kind goes through the one verifier.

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
    /// How hosts come to get a client id.
    pub registration_fix: &'static str,
    /// Whether an operator can turn registration on at all.
    pub can_register: bool,
    /// What to change when no refresh token comes.
    pub refresh_fix: &'static str,
    /// What to change when it refuses a scope.
    pub scopes_fix: &'static str,
    /// What to change after `unauthorized_client` or `access_denied`.
    pub client_fix: &'static str,
    /// Whether its metadata lists an API's scopes too, and not only OpenID Connect's.
    pub lists_all_scopes: bool,
    /// Parts of its URLs by which `doctor` knows it without a config.
    pub issuer_marks: &'static [&'static str],
    pub domain_example: &'static str,
    /// What to do in its dashboard, as `docs/providers/` tells at length. Here and below, `{url}` is the endpoint's.
    pub setup: &'static [&'static str],
    /// Lines that `init` adds to the provider's table.
    pub init_provider: &'static str,
    /// Lines that `init` adds to the endpoint's table.
    pub init_endpoint: &'static str,
}

const REDIRECTS: &str = "Claude's redirect URIs are https://claude.ai/api/mcp/auth_callback and \
    https://claude.com/api/mcp/auth_callback. ChatGPT shows its own on the connector's page: \
    https://chatgpt.com/connector/oauth/{callback_id}, or https://chatgpt.com/connector_platform_oauth_redirect \
    where the provider supports RFC 9207.";
const NO_SIGN_IN: &str = "ChatGPT and Claude cannot sign in at this provider. For them, put an authorization server \
    in front of it, as examples/privy-bridge does, and add that as a provider of kind oidc.";

const OFFLINE_ACCESS: &str = "leave the endpoint's `scopes_supported` out, or add offline_access to it";
const BY_CLAIMS: &str = "leave out `custom_scopes` and `scopes_supported`, and give rights with `claims` rules";
/// Cognito and Entra know a scope by the `resource` before it. Both do PKCE, and their metadata does not say so.
const SCOPES_BY_RESOURCE: &str =
    "scope_prefix = \"{url}/\"\namend_metadata = { code_challenge_methods_supported = [\"S256\"] }\n";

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
    registration_fix: "turn on dynamic client registration (RFC 7591) or client ID metadata documents at the provider",
    can_register: true,
    refresh_fix: "allow the refresh_token grant at the provider",
    scopes_fix: "create those scopes at the provider, or write out the endpoint's `scopes_supported` without them",
    client_fix: "allow the client the authorization code grant and this resource, and agree on the consent page",
    lists_all_scopes: true,
    issuer_marks: &[],
    domain_example: "such as https://login.example.com",
    setup: &[
        "At the provider, turn on PKCE with S256, and JWT access tokens with this audience: {url}",
        "Turn on dynamic client registration or client ID metadata documents, or create a client for each host.",
        REDIRECTS,
    ],
    init_provider: "",
    init_endpoint: "",
};

impl Kind {
    pub fn preset(self) -> &'static Preset {
        match self {
            Self::Oidc => &Preset {
                // Many providers refuse a sign-in that asks for no scope.
                init_endpoint: "scopes_supported = [\"openid\", \"offline_access\"] # add the scopes that your rules name\n",
                ..OIDC
            },
            Self::Workos => &Preset {
                name: "workos",
                keys: &["domain"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/oauth2/jwks"),
                own_scopes: &["openid", "profile", "email", "offline_access"],
                custom_scopes: false,
                audience_fix: "in the WorkOS dashboard, under Connect, Configuration, add the endpoint's exact URL \
                               as a resource indicator",
                registration_fix: "in the WorkOS dashboard, under Connect, Configuration, turn on Client ID Metadata Document \
                    and Dynamic Client Registration",
                refresh_fix: OFFLINE_ACCESS,
                scopes_fix: "advertise only openid, profile, email and offline_access: leave out `custom_scopes` and \
                    `scopes_supported`, and use `claims` rules on what a JWT template adds",
                issuer_marks: &[".authkit.app"],
                domain_example: "such as acme.authkit.app",
                setup: &[
                    "In the WorkOS dashboard, under Connect, Configuration, turn on Client ID Metadata Document and Dynamic \
                     Client Registration.",
                    "On the same page, add this resource indicator: {url}",
                    "For rights per user, add a JWT template with their roles under Authentication, Features.",
                ],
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
                registration_fix: "in the Auth0 dashboard, under Settings, Advanced, turn on Dynamic Client Registration",
                refresh_fix: "advertise offline_access, and turn on Allow Offline Access in the settings of the Auth0 API",
                scopes_fix: "in the Auth0 dashboard, under Applications, APIs, add those scopes as the API's permissions",
                client_fix: "in the settings of the Auth0 API, under Default Permissions for Third-Party Applications, \
                    authorize user-delegated access, and promote a connection to domain level",
                issuer_marks: &[".auth0.com"],
                domain_example: "such as acme.us.auth0.com",
                setup: &[
                    "In the Auth0 dashboard, under Settings, Advanced, turn on Resource Parameter Compatibility Profile, \
                     Include Issuer in Authorization Responses, and Dynamic Client Registration.",
                    "Under Applications, APIs, create an API with your scopes as its permissions, and this identifier: {url}",
                    "In that API's settings, turn on Allow Offline Access, Enable RBAC, and Add Permissions in the \
                     Access Token.",
                    "There too, under Default Permissions for Third-Party Applications, authorize user-delegated access.",
                    "Under Authentication, turn on Promote Connection to Domain Level for each connection that users need.",
                ],
                lists_all_scopes: false,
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
                setup: &["Have your app send the token from Privy's getAccessToken to {url}", NO_SIGN_IN],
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
                registration_fix: "in Okta, under Applications, create an app integration for each host",
                refresh_fix: "advertise offline_access, and allow the app the Refresh Token grant",
                scopes_fix: "in Okta, under Security, API, add those scopes to the authorization server, and include \
                    them in its public metadata",
                client_fix: "in Okta, assign the user to the app, and give the authorization server an access policy for it",
                issuer_marks: &[".okta.com"],
                domain_example: "such as acme.okta.com",
                setup: &[
                    "In Okta, under Security, API, set the authorization server's Audience to {url}",
                    "Add your scopes to that server, each included in its public metadata, and an access policy that allows \
                     the authorization code grant with them, openid and offline_access.",
                    "Under Applications, create an app integration for each host, with PKCE and refresh tokens.",
                    REDIRECTS,
                ],
                ..OIDC
            },
            Self::Stytch => &Preset {
                name: "stytch",
                keys: &["domain", "project_id"],
                issuer: "{domain}",
                jwks_url: Some("{domain}/.well-known/jwks.json"),
                audience: Some("{project_id}"),
                audience_fix: "set `project_id` to the id of the Stytch project that issued the token",
                registration_fix: "in Stytch, under Connected Apps, turn on dynamic registration",
                issuer_marks: &[".stytch."],
                setup: &[
                    "In the Stytch dashboard, under Connected Apps, turn on dynamic client registration.",
                    "There too, set the authorization URL to your app's consent page.",
                ],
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
                registration_fix: "Cognito has none, so create an app client for each host",
                can_register: false,
                scopes_fix: "add those scopes to a resource server of the user pool, allow them to the app client, and set \
                    `scope_prefix` to that server's identifier and a slash",
                issuer_marks: &["cognito-idp.", ".amazoncognito.com"],
                setup: &[
                    "Give the user pool a domain for managed login, and a resource server with this identifier: {url}",
                    "Add the scopes that your rules name to that resource server, by their short names.",
                    "Create an app client for each host, with the authorization code grant and those scopes.",
                    REDIRECTS,
                ],
                init_provider: SCOPES_BY_RESOURCE,
                lists_all_scopes: false,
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
                setup: &["Have your app send the token from Firebase's getIdToken to {url}", NO_SIGN_IN],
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
                registration_fix: "Entra has none, so add an app registration for each host",
                can_register: false,
                scopes_fix: "add those scopes under Expose an API; for AADSTS9010010, add the endpoint's URL as an \
                    Application ID URI and set `scope_prefix` to that URL and a slash",
                issuer_marks: &["login.microsoftonline.com"],
                setup: &[
                    "In the manifest of the API's app registration, set requestedAccessTokenVersion to 2.",
                    "Under Expose an API, add the scope access_as_user and this Application ID URI, whose domain must be \
                     verified: {url}",
                    "Add an app registration for each host, with permission for that scope.",
                    REDIRECTS,
                ],
                init_provider: SCOPES_BY_RESOURCE,
                // It wants at least one scope of that resource.
                init_endpoint: "scopes_supported = [\"access_as_user\", \"offline_access\"]\n",
                lists_all_scopes: false,
                ..OIDC
            },
            Self::Keycloak => &Preset {
                name: "keycloak",
                keys: &["url", "realm"],
                issuer: "{url}/realms/{realm}",
                jwks_url: Some("{issuer}/protocol/openid-connect/certs"),
                audience_fix: "in Keycloak, give an optional client scope an Audience mapper, with the endpoint's \
                               URL as its Included Custom Audience, and list that scope in the endpoint's `scopes`",
                registration_fix: "in Keycloak, under Clients, Client registration, let anonymous registration pass the \
                    Trusted Hosts and Allowed Client Scopes policies",
                scopes_fix: "in Keycloak, create those client scopes and make them Optional",
                issuer_marks: &["/realms/"],
                setup: &[
                    "In Keycloak, create the client scope mcp, of type Optional, with Include in token scope turned on. \
                     A client that registers itself may lose the default scopes, so nothing can rest on those.",
                    "Give it a Subject (sub) mapper, and an Audience mapper with this Included Custom Audience: {url}",
                    "Under Clients, Client registration, let anonymous registration pass the Trusted Hosts and Allowed \
                     Client Scopes policies.",
                ],
                // Required of every token, so that every challenge asks for it.
                init_endpoint: "scopes = [\"mcp\"]\n",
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
                registration_fix: "Google has none, so make it a social connection of another provider, or create an OAuth \
                    client for the hosts",
                can_register: false,
                refresh_fix: "Google gives hosts no refresh token, so make it a social connection of another provider",
                scopes_fix: BY_CLAIMS,
                issuer_marks: &["accounts.google.com"],
                setup: &[
                    "ChatGPT and Claude cannot sign in at Google by themselves: it registers no clients. What works best is \
                     Google as a social connection of WorkOS, Auth0, Clerk, Keycloak or Dex, with that as the provider here.",
                    "To use Google alone, create an OAuth client of type Web application in the Google Cloud console, and \
                     enter its id and secret in each host. Hosts get no refresh token, so users sign in again each hour.",
                    REDIRECTS,
                    "Any Google account can sign in at {url} unless the app's audience is Internal, or a `claims` rule \
                     lists each `email`.",
                ],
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
                registration_fix: "Dex has none, so add a client to its staticClients",
                can_register: false,
                refresh_fix: OFFLINE_ACCESS,
                scopes_fix: BY_CLAIMS,
                setup: &[
                    "Dex registers no clients. Add yours to staticClients in its config, and enter its id and secret in each \
                     host. Use it for nothing but {url}, since its ID tokens pass there too.",
                    REDIRECTS,
                    "Dex's tokens have no scopes, so give rights with `claims` rules on `groups` or `email`.",
                ],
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
                registration_fix: "in Zitadel's security settings, turn on dynamic client registration without a token",
                refresh_fix: OFFLINE_ACCESS,
                scopes_fix: BY_CLAIMS,
                issuer_marks: &[".zitadel.cloud"],
                domain_example: "such as acme.zitadel.cloud",
                setup: &[
                    "In Zitadel's security settings, turn on dynamic client registration, and allow it without a token.",
                    "Such clients get opaque tokens. Add an API application with Basic authentication to the project, and \
                     give the provider its `introspection`: that id and secret, and the URL that ends in /oauth/v2/introspect.",
                    "Any user of the instance can get a token for {url}, so require a role of the project with a `claims` rule.",
                ],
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
                registration_fix: "in Clerk, in the settings of OAuth applications, turn on Dynamic client registration",
                refresh_fix: OFFLINE_ACCESS,
                scopes_fix: BY_CLAIMS,
                issuer_marks: &[".clerk.accounts.dev"],
                domain_example: "its Frontend API, such as acme.clerk.accounts.dev",
                setup: &[
                    "In the Clerk dashboard, in the settings of OAuth applications, turn on Dynamic client registration.",
                    "There too, turn on JWT access tokens and Include Audience, so that tokens name {url}",
                ],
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
                registration_fix: "in Supabase, under Authentication, OAuth Server, turn on dynamic client registration",
                scopes_fix: BY_CLAIMS,
                issuer_marks: &[".supabase.co"],
                domain_example: "such as abcdefgh.supabase.co",
                setup: &[
                    "In the Supabase dashboard, under Authentication, OAuth Server, turn on the server and dynamic client \
                     registration, and set the path of your app's consent page.",
                    "If the project still signs with its legacy JWT secret, switch to an asymmetric signing key.",
                    "Add a Custom Access Token hook that, in tokens with a client_id, sets `aud` to {url}",
                ],
                ..OIDC
            },
            Self::Descope => &Preset {
                name: "descope",
                keys: &["project_id", "server_id", "url"],
                defaults: &[("url", "https://api.descope.com")],
                issuer: "{url}/v1/apps/agentic/{project_id}/{server_id}",
                jwks_url: Some("{url}/{project_id}/.well-known/jwks.json"),
                audience_fix: "in the Descope console, set the MCP server's URL to the endpoint's exact URL",
                registration_fix: "in Descope, in the MCP server's settings, turn on CIMD or DCR",
                scopes_fix: "in Descope, add those scopes to the MCP server",
                issuer_marks: &[".descope.com"],
                setup: &[
                    "In the Descope console, under Agentic Identity Hub, MCP Servers, set the server's URL to {url}",
                    "There too, add your scopes, and turn on client registration (CIMD and DCR).",
                ],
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
                registration_fix: "in the Access application's Advanced settings, turn on Managed OAuth, and allow the \
                    client's redirect URI",
                issuer_marks: &[".cloudflareaccess.com"],
                domain_example: "your team's, such as acme.cloudflareaccess.com",
                setup: &[
                    "In the Cloudflare dashboard, under Zero Trust, Access controls, Applications, have a self-hosted \
                     application cover {url}",
                    "In its Advanced settings, turn on Managed OAuth, and allow the hosts' redirect URIs. Access then signs \
                     them in. To try it with doctor, allow loopback clients too.",
                    REDIRECTS,
                    "Access's tokens have no scopes, so give rights with `claims` rules on `email`.",
                ],
                ..OIDC
            },
            Self::ApiKeys => &Preset {
                name: "api-keys",
                keys: &["keys"],
                issuer: "api-keys:{name}",
                advertises: false,
                opaque_fix: "if it is an API key, add its SHA-256 hash to the provider's `keys`",
                setup: &["Have callers send `Authorization: Bearer KEY` to {url}"],
                ..OIDC
            },
        }
    }
}
