//! Fixes in each provider's own words. Those for a refused token are in the presets.

use crate::auth::identity::Kind;

pub struct Advice {
    /// Lets hosts get a client id.
    pub registration: &'static str,
    /// Whether an operator can turn registration on at all.
    pub can_register: bool,
    pub refresh: &'static str,
    /// For a scope that the provider refuses.
    pub scopes: &'static str,
    /// For `unauthorized_client` and `access_denied`.
    pub client: &'static str,
}

const ANY: Advice = Advice {
    registration: "turn on dynamic client registration (RFC 7591) or client ID metadata documents at the provider",
    can_register: true,
    refresh: "allow the refresh_token grant at the provider",
    scopes: "create those scopes at the provider, or write out the endpoint's `scopes_supported` without them",
    client: "allow the client the authorization code grant and this resource, and agree on the consent page",
};

const OFFLINE_ACCESS: &str = "leave the endpoint's `scopes_supported` out, or add offline_access to it";
const BY_CLAIMS: &str = "leave out `custom_scopes` and `scopes_supported`, and give rights with `claims` rules";

pub fn advice(kind: Kind) -> Advice {
    match kind {
        Kind::Workos => Advice {
            registration: "in the WorkOS dashboard, under Connect, Configuration, turn on Client ID Metadata Document \
                           and Dynamic Client Registration",
            refresh: OFFLINE_ACCESS,
            scopes: "advertise only openid, profile, email and offline_access: leave out `custom_scopes` and \
                     `scopes_supported`, and use `claims` rules on what a JWT template adds",
            ..ANY
        },
        Kind::Auth0 => Advice {
            registration: "in the Auth0 dashboard, under Settings, Advanced, turn on Dynamic Client Registration",
            refresh: "advertise offline_access, and turn on Allow Offline Access in the settings of the Auth0 API",
            scopes: "in the Auth0 dashboard, under Applications, APIs, add those scopes as the API's permissions",
            client: "in the settings of the Auth0 API, under Default Permissions for Third-Party Applications, \
                     authorize user-delegated access, and promote a connection to domain level",
            ..ANY
        },
        Kind::Okta => Advice {
            registration: "in Okta, under Applications, create an app integration for each host",
            refresh: "advertise offline_access, and allow the app the Refresh Token grant",
            scopes: "in Okta, under Security, API, add those scopes to the authorization server, and include \
                     them in its public metadata",
            client: "in Okta, assign the user to the app, and give the authorization server an access policy for it",
            ..ANY
        },
        Kind::Stytch => Advice { registration: "in Stytch, under Connected Apps, turn on dynamic registration", ..ANY },
        Kind::Cognito => Advice {
            registration: "Cognito has none, so create an app client for each host",
            can_register: false,
            scopes: "add those scopes to a resource server of the user pool, allow them to the app client, and set \
                     `scope_prefix` to that server's identifier and a slash",
            ..ANY
        },
        Kind::Entra => Advice {
            registration: "Entra has none, so add an app registration for each host",
            can_register: false,
            scopes: "add those scopes under Expose an API; for AADSTS9010010, add the endpoint's URL as an \
                     Application ID URI and set `scope_prefix` to that URL and a slash",
            ..ANY
        },
        Kind::Keycloak => Advice {
            registration: "in Keycloak, under Clients, Client registration, let anonymous registration pass the \
                           Trusted Hosts and Allowed Client Scopes policies",
            scopes: "in Keycloak, create those client scopes and make them Optional",
            ..ANY
        },
        Kind::Google => Advice {
            registration: "Google has none, so make it a social connection of another provider, or create an OAuth \
                           client for the hosts",
            can_register: false,
            refresh: "Google gives hosts no refresh token, so make it a social connection of another provider",
            scopes: BY_CLAIMS,
            ..ANY
        },
        Kind::Dex => Advice {
            registration: "Dex has none, so add a client to its staticClients",
            can_register: false,
            refresh: OFFLINE_ACCESS,
            scopes: BY_CLAIMS,
            ..ANY
        },
        Kind::Zitadel => Advice {
            registration: "in Zitadel's security settings, turn on dynamic client registration without a token",
            refresh: OFFLINE_ACCESS,
            scopes: BY_CLAIMS,
            ..ANY
        },
        Kind::Clerk => Advice {
            registration: "in Clerk, in the settings of OAuth applications, turn on Dynamic client registration",
            refresh: OFFLINE_ACCESS,
            scopes: BY_CLAIMS,
            ..ANY
        },
        Kind::Supabase => Advice {
            registration: "in Supabase, under Authentication, OAuth Server, turn on dynamic client registration",
            scopes: BY_CLAIMS,
            ..ANY
        },
        Kind::Descope => Advice {
            registration: "in Descope, in the MCP server's settings, turn on CIMD or DCR",
            scopes: "in Descope, add those scopes to the MCP server",
            ..ANY
        },
        Kind::CloudflareAccess => Advice {
            registration: "in the Access application's Advanced settings, turn on Managed OAuth, and allow the \
                           client's redirect URI",
            ..ANY
        },
        Kind::Privy | Kind::Firebase | Kind::Oidc | Kind::ApiKeys => ANY,
    }
}

/// Whose issuer this is, where no config says.
pub fn guess_kind(issuer: &str) -> Kind {
    const MARKS: [(&str, Kind); 14] = [
        (".authkit.app", Kind::Workos),
        (".auth0.com", Kind::Auth0),
        (".okta.com", Kind::Okta),
        (".stytch.", Kind::Stytch),
        ("cognito-idp.", Kind::Cognito),
        ("login.microsoftonline.com", Kind::Entra),
        (".amazoncognito.com", Kind::Cognito),
        ("accounts.google.com", Kind::Google),
        (".zitadel.cloud", Kind::Zitadel),
        (".clerk.accounts.dev", Kind::Clerk),
        (".supabase.co", Kind::Supabase),
        (".descope.com", Kind::Descope),
        (".cloudflareaccess.com", Kind::CloudflareAccess),
        ("/realms/", Kind::Keycloak),
    ];
    MARKS.into_iter().find(|(mark, _)| issuer.contains(mark)).map_or(Kind::Oidc, |(_, kind)| kind)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vendor_is_known_by_its_issuer() {
        assert_eq!(guess_kind("https://acme.authkit.app"), Kind::Workos);
        assert_eq!(guess_kind("https://acme.us.auth0.com/"), Kind::Auth0);
        assert_eq!(guess_kind("https://sso.example.com/realms/acme"), Kind::Keycloak);
        assert_eq!(guess_kind("https://sso.example.com"), Kind::Oidc);
    }
}
