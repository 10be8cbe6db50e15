//! The authorization server: whether its metadata has all that ChatGPT and Claude need.

use super::metadata::SignIn;
use super::report::{Status, listed};
use super::wire::{Document, difference, strings};
use super::{Doctor, wire};
use crate::auth::identity::discovery::{OAUTH, OPENID, locations};
use crate::auth::identity::{ANY_TENANT, Kind, OPENID_SCOPES, Provider};
use crate::base::net::HttpUrl;
use crate::base::telemetry::clip;

/// `Date` counts whole seconds, and is read a moment after it was written.
const CLOCK_NOISE: u64 = 10;

const AMEND: &str = r#"set its amend_metadata = { code_challenge_methods_supported = ["S256"] }"#;
pub const WITHOUT_AMENDING: &str = "remove `amend_metadata`, and mend the metadata at the provider or put another \
                                    provider in front of it";

pub struct Issuer {
    pub sign_in: SignIn,
    pub kind: Kind,
    pub metadata: Document,
    pub authorize: HttpUrl,
    pub token: HttpUrl,
}

impl Doctor<'_, '_> {
    /// `by` advertises it. `provider` is its entry in the config, if there is one.
    pub(super) async fn issuer(
        &mut self,
        sign_in: SignIn,
        by: &HttpUrl,
        provider: Option<&Provider>,
    ) -> Option<Issuer> {
        let guessed = guess_kind(&sign_in.issuer);
        let found = self.find_issuer(&sign_in.issuer, by).await.and_then(|metadata| {
            let endpoint = |name: &str| {
                let url = metadata.json[name].as_str().ok_or_else(|| format!("{} has no `{name}`", metadata.url))?;
                wire::named(url, &metadata.url).map_err(|why| format!("its `{name}` {} {why}", clip(url)))
            };
            let (authorize, token) = (endpoint("authorization_endpoint")?, endpoint("token_endpoint")?);
            let kind = provider
                .map_or_else(|| guess_kind(&format!("{} {authorize}", sign_in.issuer)), |provider| provider.kind);
            Ok(Issuer { sign_in, kind, metadata, authorize, token })
        });
        let kind = provider.map_or(guessed, |provider| provider.kind);
        let key = kind.preset().keys.first().unwrap_or(&"issuer");
        let fix = format_args!("check the provider's `{key}`: it must lead to an OAuth server on public https");
        let issuer = found.map_err(|why| self.report.fail("authorization server", why, fix)).ok()?;
        self.report.pass("authorization server", format_args!("its metadata is at {}", issuer.metadata.url));
        self.spelling(&issuer, provider);
        self.amendment(&issuer);
        self.pkce(&issuer);
        self.registration(&issuer);
        self.refresh(&issuer);
        self.scopes(&issuer, provider);
        Some(issuer)
    }

    /// Looks where the MCP specification tells clients to, and nowhere else.
    async fn find_issuer(&self, issuer: &str, by: &HttpUrl) -> Result<Document, String> {
        let url = wire::named(issuer, by).map_err(|why| format!("{} {why}", clip(issuer)))?;
        let mut tried = Vec::new();
        for place in locations(&url, OAUTH).into_iter().take(1).chain(locations(&url, OPENID).into_iter().rev()) {
            match wire::document(&self.client, &place).await {
                Ok(document) if document.json["issuer"].is_string() => return Ok(document),
                Ok(_) => tried.push(format!("{place} has no `issuer`")),
                Err(why @ wire::NoDocument::Unreachable(_)) => return Err(format!("{place} {why}")),
                Err(why) => tried.push(format!("{place} {why}")),
            }
        }
        Err(format!("no metadata was found: {}", tried.join(", ")))
    }

    fn spelling(&mut self, issuer: &Issuer, provider: Option<&Provider>) {
        let own = issuer.metadata.json["issuer"].as_str().unwrap_or_default();
        // Tokens may bear another name than the one advertised, but never another spelling of it.
        let configured = provider.map(|provider| &*provider.issuer).filter(|name| !difference(name, own).is_empty());
        let names = [("advertised", Some(&*issuer.sign_in.issuer)), ("configured", configured)];
        match names.into_iter().find_map(|(how, name)| Some((how, name.filter(|name| *name != own)?))) {
            None => self.report.pass("issuer", format_args!("it calls itself {}, as advertised", clip(own))),
            Some((_, name)) if own.contains(ANY_TENANT) => self.report.fail(
                "issuer",
                format_args!("advertised as {}, but it calls itself {}, which clients refuse", clip(name), clip(own)),
                format_args!("list the provider's `tenants`, and {AMEND}"),
            ),
            Some((how, name)) => self.report.fail(
                "issuer",
                format_args!("{how} as {}, but it calls itself {}{}", clip(name), clip(own), difference(name, own)),
                format_args!("set the provider's issuer = {}, and leave `authorization_server` out", clip(own)),
            ),
        }
    }

    fn amendment(&mut self, issuer: &Issuer) {
        if !issuer.is_amended() {
            return;
        }
        if issuer.metadata.json["authorization_response_iss_parameter_supported"] == true {
            let detail = "the metadata is an amended copy, but the provider sends its own `iss` to the callback \
                          (RFC 9207), which clients will refuse";
            self.report.fail("amend_metadata", detail, WITHOUT_AMENDING);
        } else {
            self.report.pass("amend_metadata", "clients read an amended copy of the provider's metadata");
        }
    }

    fn pkce(&mut self, issuer: &Issuer) {
        match issuer.list("code_challenge_methods_supported").unwrap_or_default() {
            methods if methods.contains(&"S256") => self.report.pass("pkce", "S256 is supported"),
            methods => self.report.fail(
                "pkce",
                format_args!("expected S256 in code_challenge_methods_supported, found {}", listed(methods)),
                format_args!(
                    "hosts stop where the metadata does not say so: turn on PKCE at the provider, or if it does S256 \
                     without saying so, as Cognito and Entra do, {AMEND}"
                ),
            ),
        }
    }

    fn registration(&mut self, issuer: &Issuer) {
        let json = &issuer.metadata.json;
        let ways = [
            ("dynamic registration", json["registration_endpoint"].is_string()),
            ("client ID metadata documents", json["client_id_metadata_document_supported"] == true),
        ];
        let ways: Vec<_> = ways.into_iter().filter_map(|(way, offered)| offered.then_some(way)).collect();
        if !ways.is_empty() {
            self.report.pass("registration", format_args!("it offers {}", ways.join(" and ")));
        } else if self.client_id.is_some() {
            self.report.skip("registration", "clients are registered by hand");
        } else {
            self.report.add(
                if issuer.kind.preset().can_register { Status::Fail } else { Status::Warn },
                "registration",
                "it offers neither dynamic registration nor client ID metadata documents, so hosts get no client id",
                format_args!(
                    "{}; if you register clients yourself, enter the id in each host and pass --client-id here",
                    issuer.kind.preset().registration_fix
                ),
            );
        }
    }

    fn refresh(&mut self, issuer: &Issuer) {
        let needs_scope = issuer.kind.preset().own_scopes.contains(&"offline_access");
        let asked = &issuer.sign_in.scopes;
        let found = match issuer.list("grant_types_supported") {
            Some(grants) if !grants.contains(&"refresh_token") => "grant_types_supported lacks refresh_token",
            _ if needs_scope && !asked.is_empty() && !asked.iter().any(|scope| scope == "offline_access") => {
                "clients are not told to ask for offline_access"
            }
            _ if issuer.kind == Kind::Google => "hosts do not send access_type=offline",
            Some(_) => return self.report.pass("refresh", "refresh tokens are supported"),
            None => return self.report.skip("refresh", "its metadata lists no grant types; --login finds out"),
        };
        let detail = format_args!("{found}, so users must sign in again whenever a token expires");
        self.report.warn("refresh", detail, issuer.kind.preset().refresh_fix);
    }

    fn scopes(&mut self, issuer: &Issuer, provider: Option<&Provider>) {
        let (asked, preset, fix) = (&issuer.sign_in.scopes, issuer.kind.preset(), issuer.kind.preset().scopes_fix);
        let outside =
            |known: &[&str]| asked.iter().filter(|scope| !known.contains(&scope.as_str())).collect::<Vec<_>>();

        let known = issuer.list("scopes_supported").filter(|_| preset.lists_all_scopes);
        let unlisted = known.as_deref().map(outside).unwrap_or_default();
        // Zitadel's own are named after the project, which only a config knows.
        let is_own = |scope: &&String| {
            provider.map_or(scope.starts_with("urn:zitadel:"), |provider| provider.is_own_scope(scope))
        };
        let refused: Vec<_> = outside(preset.own_scopes).into_iter().filter(|scope| !is_own(scope)).collect();
        let is_bare = |scope: &&String| !scope.contains('/') && !OPENID_SCOPES.contains(&scope.as_str());
        let bare: Vec<_> = asked.iter().filter(is_bare).filter(|scope| !scope.starts_with("aws.cognito.")).collect();
        if !preset.custom_scopes && !refused.is_empty() && self.client_id.is_none() {
            let detail = format_args!("a client that registers itself gets invalid_scope for {}", listed(refused));
            self.report.fail("scopes", detail, fix);
        } else if issuer.kind == Kind::Cognito && !bare.is_empty() {
            let detail = format_args!("Cognito knows no scope {} without its resource server before it", listed(bare));
            self.report.fail("scopes", detail, fix);
        } else if preset.custom_scopes && !unlisted.is_empty() {
            let detail = format_args!("the provider does not list {}, and may answer invalid_scope", listed(unlisted));
            self.report.warn("scopes", detail, fix);
        } else if let Some(all) =
            known.filter(|all| asked.is_empty() && all.iter().any(|scope| !OPENID_SCOPES.contains(scope)))
        {
            self.report.warn(
                "scopes",
                format_args!("none is advertised, so clients may ask for all that the provider has: {}", listed(all)),
                "write out the endpoint's `scopes_supported`",
            );
        } else {
            self.report.pass("scopes", format_args!("clients ask for: {}", listed(asked)));
        }
    }

    /// `gateway` is how far the gateway's clock is ahead of this machine's, if it said.
    pub(super) fn clock(&mut self, issuer: &Issuer, gateway: Option<i64>, leeway: u64) {
        if issuer.is_amended() {
            return self.report.skip("clock", "the amended metadata does not show the provider's clock");
        }
        let Some(own) = issuer.metadata.clock else {
            return self.report.skip("clock", "the provider sends no Date header");
        };
        let (skew, whose) = (own - gateway.unwrap_or(0), gateway.map_or("this machine's", |_| "the server's"));
        let way = if skew < 0 { "behind" } else { "ahead of" };
        let detail = format!("the provider's clock is {} s {way} {whose}, and the leeway is {leeway} s", skew.abs());
        let status = match skew.unsigned_abs() {
            skew if skew <= CLOCK_NOISE.max(leeway / 2) => {
                return self
                    .report
                    .pass("clock", format_args!("the provider's clock is within {} s of {whose}", skew + 1));
            }
            skew if skew <= leeway => Status::Warn,
            _ => Status::Fail,
        };
        self.report.add(
            status,
            "clock",
            detail,
            "set the wrong clock by NTP; until then, raise the provider's `leeway`",
        );
    }
}

impl Issuer {
    /// Whether the MCP server serves the metadata of a provider that is elsewhere.
    pub fn is_amended(&self) -> bool {
        let SignIn { resource, issuer, .. } = &self.sign_in;
        resource.starts_with(issuer) && self.authorize.url().origin() != self.metadata.url.url().origin()
    }

    pub fn list(&self, member: &str) -> Option<Vec<&str>> {
        strings(&self.metadata.json[member])
    }
}

/// Whose issuer this is, where no config says.
fn guess_kind(issuer: &str) -> Kind {
    let mut kinds = Kind::names().iter().filter_map(|name| Kind::parse(name).ok());
    kinds.find(|kind| kind.preset().issuer_marks.iter().any(|mark| issuer.contains(mark))).unwrap_or(Kind::Oidc)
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
