//! What is left to do after `init`. `docs/providers/` tells the same at length.

use std::path::Path;

use crate::auth::identity::Kind;
use crate::gateway::Config;
use crate::protocol::mcp::json::quote;

const REDIRECTS: &str = "Claude's redirect URIs are https://claude.ai/api/mcp/auth_callback and \
    https://claude.com/api/mcp/auth_callback. ChatGPT shows its own on the connector's page: \
    https://chatgpt.com/connector/oauth/{callback_id}, or https://chatgpt.com/connector_platform_oauth_redirect \
    where the provider supports RFC 9207.";
const NO_SIGN_IN: &str = "ChatGPT and Claude cannot sign in at this provider. For them, put an authorization server \
    in front of it, as examples/privy-bridge does, and add that as a provider of kind oidc.";

pub const GITHUB: &str = "hosts cannot sign in at GitHub by themselves: it registers no clients, and its tokens name no \
    resource; add GitHub as a social connection of WorkOS, Auth0, Clerk, Keycloak or Dex, and choose that provider";

pub fn domain_example(kind: Kind) -> &'static str {
    match kind {
        Kind::Workos => "such as acme.authkit.app",
        Kind::Auth0 => "such as acme.us.auth0.com",
        Kind::Okta => "such as acme.okta.com",
        Kind::Zitadel => "such as acme.zitadel.cloud",
        Kind::Clerk => "its Frontend API, such as acme.clerk.accounts.dev",
        Kind::Supabase => "such as abcdefgh.supabase.co",
        Kind::CloudflareAccess => "your team's, such as acme.cloudflareaccess.com",
        _ => "such as https://login.example.com",
    }
}

/// `url` is the endpoint's.
pub fn for_provider(kind: Kind, url: &str) -> Vec<String> {
    let steps: &[&str] = match kind {
        Kind::Workos => &[
            "In the WorkOS dashboard, under Connect, Configuration, turn on Client ID Metadata Document and Dynamic \
             Client Registration.",
            "On the same page, add this resource indicator: {url}",
            "For rights per user, add a JWT template with their roles under Authentication, Features.",
        ],
        Kind::Auth0 => &[
            "In the Auth0 dashboard, under Settings, Advanced, turn on Resource Parameter Compatibility Profile, \
             Include Issuer in Authorization Responses, and Dynamic Client Registration.",
            "Under Applications, APIs, create an API with your scopes as its permissions, and this identifier: {url}",
            "In that API's settings, turn on Allow Offline Access, Enable RBAC, and Add Permissions in the \
             Access Token.",
            "There too, under Default Permissions for Third-Party Applications, authorize user-delegated access.",
            "Under Authentication, turn on Promote Connection to Domain Level for each connection that users need.",
        ],
        Kind::Privy => &["Have your app send the token from Privy's getAccessToken to {url}", NO_SIGN_IN],
        Kind::Firebase => &["Have your app send the token from Firebase's getIdToken to {url}", NO_SIGN_IN],
        Kind::Okta => &[
            "In Okta, under Security, API, set the authorization server's Audience to {url}",
            "Add your scopes to that server, each included in its public metadata, and an access policy that allows \
             the authorization code grant with them, openid and offline_access.",
            "Under Applications, create an app integration for each host, with PKCE and refresh tokens.",
            REDIRECTS,
        ],
        Kind::Stytch => &[
            "In the Stytch dashboard, under Connected Apps, turn on dynamic client registration.",
            "There too, set the authorization URL to your app's consent page.",
        ],
        Kind::Cognito => &[
            "Give the user pool a domain for managed login, and a resource server with this identifier: {url}",
            "Add the scopes that your rules name to that resource server, by their short names.",
            "Create an app client for each host, with the authorization code grant and those scopes.",
            REDIRECTS,
        ],
        Kind::Entra => &[
            "In the manifest of the API's app registration, set requestedAccessTokenVersion to 2.",
            "Under Expose an API, add the scope access_as_user and this Application ID URI, whose domain must be \
             verified: {url}",
            "Add an app registration for each host, with permission for that scope.",
            REDIRECTS,
        ],
        Kind::Keycloak => &[
            "In Keycloak, create the client scope mcp, of type Optional, with Include in token scope turned on. \
             A client that registers itself may lose the default scopes, so nothing can rest on those.",
            "Give it a Subject (sub) mapper, and an Audience mapper with this Included Custom Audience: {url}",
            "Under Clients, Client registration, let anonymous registration pass the Trusted Hosts and Allowed \
             Client Scopes policies.",
        ],
        Kind::Google => &[
            "ChatGPT and Claude cannot sign in at Google by themselves: it registers no clients. What works best is \
             Google as a social connection of WorkOS, Auth0, Clerk, Keycloak or Dex, with that as the provider here.",
            "To use Google alone, create an OAuth client of type Web application in the Google Cloud console, and \
             enter its id and secret in each host. Hosts get no refresh token, so users sign in again each hour.",
            REDIRECTS,
            "Any Google account can sign in at {url} unless the app's audience is Internal, or a `claims` rule \
             lists each `email`.",
        ],
        Kind::Dex => &[
            "Dex registers no clients. Add yours to staticClients in its config, and enter its id and secret in each \
             host. Use it for nothing but {url}, since its ID tokens pass there too.",
            REDIRECTS,
            "Dex's tokens have no scopes, so give rights with `claims` rules on `groups` or `email`.",
        ],
        Kind::Zitadel => &[
            "In Zitadel's security settings, turn on dynamic client registration, and allow it without a token.",
            "Such clients get opaque tokens. Add an API application with Basic authentication to the project, and \
             give the provider its `introspection`: that id and secret, and the URL that ends in /oauth/v2/introspect.",
            "Any user of the instance can get a token for {url}, so require a role of the project with a `claims` rule.",
        ],
        Kind::Clerk => &[
            "In the Clerk dashboard, in the settings of OAuth applications, turn on Dynamic client registration.",
            "There too, turn on JWT access tokens and Include Audience, so that tokens name {url}",
        ],
        Kind::Supabase => &[
            "In the Supabase dashboard, under Authentication, OAuth Server, turn on the server and dynamic client \
             registration, and set the path of your app's consent page.",
            "If the project still signs with its legacy JWT secret, switch to an asymmetric signing key.",
            "Add a Custom Access Token hook that, in tokens with a client_id, sets `aud` to {url}",
        ],
        Kind::Descope => &[
            "In the Descope console, under Agentic Identity Hub, MCP Servers, set the server's URL to {url}",
            "There too, add your scopes, and turn on client registration (CIMD and DCR).",
        ],
        Kind::CloudflareAccess => &[
            "In the Cloudflare dashboard, under Zero Trust, Access controls, Applications, have a self-hosted \
             application cover {url}",
            "In its Advanced settings, turn on Managed OAuth, and allow the hosts' redirect URIs. Access then signs \
             them in. To try it with doctor, allow loopback clients too.",
            REDIRECTS,
            "Access's tokens have no scopes, so give rights with `claims` rules on `email`.",
        ],
        Kind::Oidc => &[
            "At the provider, turn on PKCE with S256, and JWT access tokens with this audience: {url}",
            "Turn on dynamic client registration or client ID metadata documents, or create a client for each host.",
            REDIRECTS,
        ],
        Kind::ApiKeys => &["Have callers send `Authorization: Bearer KEY` to {url}"],
    };
    steps.iter().map(|step| step.replace("{url}", url)).collect()
}

/// What a kind needs beyond its own keys: lines for the provider's table, and lines for the endpoint's.
pub struct Settings {
    pub provider: String,
    pub endpoint: &'static str,
}

/// `url` is the endpoint's.
pub fn settings(kind: Kind, url: &str) -> Settings {
    // Cognito and Entra know a scope by the `resource` before it. Both do PKCE, and their metadata does not say so.
    let by_resource = format!(
        "scope_prefix = {}\namend_metadata = {{ code_challenge_methods_supported = [\"S256\"] }}\n",
        quote(&format!("{url}/"))
    );
    let (provider, endpoint) = match kind {
        Kind::Cognito => (by_resource, ""),
        // It wants at least one scope of that resource.
        Kind::Entra => (by_resource, "scopes_supported = [\"access_as_user\", \"offline_access\"]\n"),
        // Required of every token, so that every challenge asks for it.
        Kind::Keycloak => (String::new(), "scopes = [\"mcp\"]\n"),
        _ => (String::new(), ""),
    };
    Settings { provider, endpoint }
}

pub fn to_finish(config: &Config, path: &Path) -> Vec<String> {
    let file = match path.display().to_string() {
        name if name == "config.toml" => String::new(),
        name if name.contains(' ') => format!(" -c '{name}'"),
        name => format!(" -c {name}"),
    };
    let (listen, public_url) = (config.server.listen, config.server.public_url());
    let mut steps = vec![format!("Run `doorward serve{file}`. It listens on {listen}, where {public_url} must lead.")];
    match config.endpoints.iter().find(|endpoint| endpoint.auth.offers_sign_in()) {
        Some(endpoint) => steps.extend([
            format!("Run `doorward doctor{file} --login` to try the sign-in."),
            format!("Paste this URL into ChatGPT or Claude: {}", endpoint.auth.resource),
        ]),
        None => steps.push(format!("Run `doorward doctor{file} --token-file FILE` to try a token.")),
    }
    steps
}
