//! Explains a token: what it says, whether the gateway's own verifier takes it, and what it opens.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use serde_json::{Value, json};

use super::backend::Tools;
use super::command::SavedToken;
use super::front::is_mcp;
use super::report::{MAX_NAMES, Status, listed};
use super::wire::describe;
use super::{Doctor, TIMEOUT, Target, wire};
use crate::auth::Protection;
use crate::auth::identity::claims_left_out;
use crate::auth::identity::{
    API_KEY_PREFIX, Identity, Keyrings, Kind, Occasion, Presented, Provider, TokenError, Verifier,
};
use crate::auth::oauth::Resource;
use crate::auth::policy::{Cause, Standing};
use crate::base::clock;
use crate::base::net::{self, HttpUrl};
use crate::base::problem::Problem;
use crate::base::telemetry::clip;
use crate::cli::sdk::Session;
use crate::config::{self, Source};
use crate::gateway::Config;
use crate::protocol::jose::Jws;
use crate::protocol::mcp::json::quote;
use crate::protocol::mcp::{Message, Method};

type Verdict = Result<Arc<Identity>, TokenError>;

impl Doctor<'_, '_> {
    pub(super) async fn token(&mut self, saved: &SavedToken, targets: &[Target]) {
        let token = &*saved.token;
        self.report.hide(token);
        self.report.about("the token");
        self.claims(token);
        let mut verdicts = Vec::new();
        for target in targets {
            verdicts.push(self.verify(token, target).await);
        }
        let accepted = verdicts.iter().flatten().any(Result::is_ok);
        if targets.is_empty() {
            self.unverified(token);
        }
        for (target, verdict) in targets.iter().zip(verdicts) {
            self.report.about(format_args!("the token at {}", target.url));
            match (verdict, &target.inside) {
                (Some(Ok(identity)), Some((resource, tools))) => {
                    self.accepted(&identity);
                    self.token_header(saved, &identity.provider);
                    let Some(endpoint) = self.config.and_then(|config| config.endpoint_of(resource)) else { continue };
                    if self.rights(&identity, resource, tools) && self.exchanges(&identity, token, endpoint).await {
                        self.present(token, target, None).await;
                    }
                }
                // A token is for one endpoint, so the others are right to refuse it.
                (Some(Err(error)), _) if accepted => self.report.skip("token", error),
                // Only Access can read its own tokens. The gateway gets a JWT in their place.
                (Some(Err(error @ TokenError::NotJwt { .. })), Some((resource, _)))
                    if resource.endpoint.is_behind_access() =>
                {
                    self.present(token, target, Some(&error)).await;
                }
                (Some(Err(error)), Some(_)) => self.refused(&error, target),
                (Some(Ok(identity)), None) => {
                    self.accepted(&identity);
                    self.present(token, target, None).await;
                }
                (Some(Err(error)), None) => self.present(token, target, Some(&error)).await,
                (None, _) => {
                    self.unverified(token);
                    self.present(token, target, None).await;
                }
            }
        }
    }

    fn claims(&mut self, token: &str) {
        let Ok(Jws { header, claims, .. }) = Jws::parse(token) else {
            let shape = match token.split('.').count() {
                _ if token.starts_with(API_KEY_PREFIX) => "an API key",
                5 => "encrypted (five parts)",
                _ => "opaque, or a damaged JWT",
            };
            return self.report.skip("claims", format_args!("it is {shape}, so it cannot be read"));
        };
        let shown = ["iss", "aud", "sub", "client_id", "azp", "scope", "scp"];
        let mut facts = vec![format!("alg {}", clip(&header.alg))];
        facts.extend(header.kid.map(|kid| format!("kid {}", clip(&kid))));
        facts.extend(shown.iter().filter_map(|name| {
            let value = claims.get(*name)?.to_string();
            Some(format!("{name} {}", &value[..value.floor_char_boundary(300)]))
        }));
        facts.extend(claims.get("exp").and_then(Value::as_u64).map(|at| format!("exp {}", clock::format(at))));
        // Other claims may be personal, so only their names are shown.
        let others = claims.keys().filter(|name| *name != "exp" && !shown.contains(&name.as_str()));
        self.report.pass("claims", format_args!("it says {}; further claims: {}", facts.join(", "), listed(others)));
        for (_, problem) in claims_left_out(&claims).take(MAX_NAMES) {
            self.report.warn("claims", problem.what, problem.fix);
        }
    }

    /// With no provider to ask, only the time can be judged: a token never chooses a URL to fetch.
    fn unverified(&mut self, token: &str) {
        let now = clock::now();
        match Jws::parse(token).ok().and_then(|jws| jws.claims.get("exp")?.as_u64()) {
            Some(at) if at <= now => self.report.fail("token", TokenError::Expired { at, now }, "get a new token"),
            _ => self.report.skip("token", "its signature, issuer and audience need a provider; pass -c or a URL"),
        }
    }

    async fn verify(&self, token: &str, target: &Target) -> Option<Verdict> {
        if let (Some(config), Some((resource, _))) = (self.config, &target.inside) {
            return self.verify_by(config, &resource.endpoint, resource.own_audience.as_deref(), token).await;
        }
        // The config that the server's own metadata implies.
        let issuer = target.issuer.as_ref().filter(|issuer| !issuer.is_amended())?;
        let keys = wire::named(issuer.metadata.json["jwks_uri"].as_str()?, &issuer.metadata.url).ok()?;
        let text = format!(
            "server.public_url = 'http://localhost'\n\
             providers.p = {{ kind = 'oidc', issuer = {}, jwks_url = {}, audiences = {} }}\n\
             endpoints.e.upstream.url = 'http://localhost'",
            quote(&issuer.sign_in.issuer),
            quote(keys.url().as_str()),
            json!([issuer.sign_in.resource]),
        );
        let config = config::load(&Source::from_text(Path::new(""), &text)).ok()?.config;
        self.verify_by(&config, &config.endpoints.first()?.auth, None, token).await
    }

    async fn verify_by(
        &self,
        config: &Config,
        endpoint: &Arc<Protection>,
        also: Option<&str>,
        token: &str,
    ) -> Option<Verdict> {
        let providers: Vec<_> = endpoint.providers.iter().map(|accepted| accepted.provider.clone()).collect();
        let keyrings = Keyrings::start(&providers, &self.client, &Keyrings::default());
        match Verifier::new(endpoint, &config.providers, &config.revoked, &keyrings)
            .verify(Presented::bearer(token.as_bytes()), also, Occasion::NewRequest)
            .await
        {
            Ok(caller) => caller.identity().cloned().map(Ok),
            Err(rejection) => Some(Err(rejection.error)),
        }
    }

    fn accepted(&mut self, identity: &Identity) {
        let (who, scopes) = (clip(&identity.subject), listed(&identity.scopes));
        self.report.pass("token", format_args!("it is valid, for {who}, with scopes: {scopes}"));
    }

    fn token_header(&mut self, saved: &SavedToken, provider: &Provider) {
        match &saved.header {
            None => {}
            header if *header == provider.shape.header => {
                self.report.pass("token_header", "the gateway reads it there")
            }
            Some(header) => self.report.fail(
                "token_header",
                format_args!("the gateway does not look for tokens of provider {} in {header}", provider.name),
                format_args!("set that provider's token_header = \"{header}\", or send it as a bearer token"),
            ),
        }
    }

    fn refused(&mut self, error: &TokenError, target: &Target) {
        let Problem { what, fix } = self.explain(error, target);
        self.report.fail("token", what, fix);
    }

    /// The verifier's own words, as cause and fix.
    fn explain(&self, error: &TokenError, target: &Target) -> Problem {
        // Without a config the verifier ran as `oidc`, and the vendor may be known better.
        let guessed = target.issuer.as_ref().filter(|_| self.config.is_none()).map(|issuer| issuer.kind.preset());
        let own = error.problem();
        let fix = match error {
            TokenError::Audience { .. } if let Some(preset) = guessed => preset.audience_fix,
            TokenError::NotJwt { .. } if let Some(preset) = guessed => preset.opaque_fix,
            _ if !own.fix.is_empty() => return own,
            TokenError::Issuer { .. } => "sign in at the advertised provider, or add one with this issuer",
            TokenError::NotYetValid { .. } => "set the wrong clock by NTP, or raise the provider's `leeway`",
            TokenError::Algorithm { .. } => "have the provider sign with an accepted algorithm; HMAC never is",
            TokenError::UnknownKey { .. } | TokenError::Signature => {
                "see that the token was copied whole, and that the keys are this environment's"
            }
            TokenError::Unreadable | TokenError::Damaged => "copy the token again, whole and alone",
            TokenError::Claims(_) | TokenError::BadClaim(_) => "have the provider put that claim in its tokens",

            TokenError::Revoked(_) => "take the entry out of [revoked], if it no longer belongs there",
            TokenError::UnknownApiKey => "add its entry to a provider of this endpoint",
            TokenError::Unavailable { .. } => "mend the provider's keys or introspection first",
            _ => "get a new bearer access token, as --login does",
        };
        Problem::new(own.what, fix)
    }

    /// False if the endpoint as a whole refuses it.
    fn rights(&mut self, identity: &Identity, resource: &Resource, tools: &Tools) -> bool {
        let policy = resource.policy(&tools.view);
        let kind = identity.provider.kind;
        if let Err(denial) = policy.judge(Some(identity), &[Message::bare(Method::Initialize)], &[]) {
            self.report.fail("rights", format_args!("the endpoint refuses it: {denial}"), remedy(&denial.cause, kind));
            return false;
        }
        let (mut open, mut closed) = (Vec::new(), BTreeMap::<_, (_, Vec<_>)>::new());
        for name in &tools.names {
            match policy.judge_object(Some(identity), &policy.tool(name)) {
                Ok(Standing::AsCaller) => open.push(name.clone()),
                Ok(Standing::AsAnonymous) => open.push(format!("{name} (as anonymous)")),
                Err(denial) if denial.cause == Cause::OutsideToolset => {}
                Err(denial) => {
                    let rule = denial.rule.as_ref().map(|rule| format!(" (rule {rule})")).unwrap_or_default();
                    closed.entry(format!("{denial}{rule}")).or_insert((denial.cause, Vec::new())).1.push(name);
                }
            }
        }
        self.report.pass("rights", format_args!("it opens: {}", listed(open)));
        let mut closed = closed.into_iter();
        for (why, (cause, names)) in closed.by_ref().take(MAX_NAMES) {
            let detail = format_args!("it does not open {}: {why}", listed(names));
            match cause {
                Cause::Denied => self.report.pass("rights", detail),
                _ => self.report.warn("rights", detail, remedy(&cause, kind)),
            }
        }
        let rest: Vec<_> = closed.flat_map(|(_, (_, names))| names).collect();
        if !rest.is_empty() {
            let detail = format_args!("for further reasons, it does not open {}", listed(rest));
            self.report.warn("rights", detail, "`doorward check` shows what each needs");
        }
        true
    }

    /// Lists tools with it. `doubt` is why a gateway with the advertised settings would refuse it.
    async fn present(&mut self, token: &str, target: &Target, doubt: Option<&TokenError>) {
        let outcome = match target.answers && net::is_private_channel(target.url.url()) {
            true => Some(self.list_with(token, &target.url).await),
            false => None,
        };
        match (doubt, &outcome) {
            (None, _) => {}
            (Some(TokenError::NotJwt { .. } | TokenError::UnknownApiKey), Some(Ok(_))) => {
                self.report.pass("token", "it is no JWT, and the server knows it");
            }
            (Some(error), Some(Ok(_))) => {
                let detail = format_args!("the server takes it, but its metadata would not: {}", error.problem().what);
                self.report.add(Status::Warn, "token", detail, "pass -c to see whether the config means to allow that");
            }
            (Some(error), _) => return self.refused(error, target),
        }
        match outcome {
            None => self.report.skip("tools", "the server does not answer over https, so the token was not sent"),
            Some(Ok(names)) => self.report.pass("tools", format_args!("with it, the server lists: {}", listed(names))),
            Some(Err(why)) => self.report.fail(
                "tools",
                format_args!("with it, {why}"),
                "read the server's log for expected against found, and see that it runs the config that you think",
            ),
        }
    }

    async fn list_with(&self, token: &str, url: &HttpUrl) -> Result<Vec<String>, String> {
        let bearer = format!("Bearer {token}");
        let header = [(AUTHORIZATION, &*bearer)];
        let reply = self.initialize(url, &header).await.map_err(|error| error.to_string())?;
        if !is_mcp(&reply) && !reply.status().is_redirection() {
            let said = wire::bearer(reply.headers()).and_then(|mut it| it.remove("error_description"));
            let said = said.map(|said| format!(": {}", clip(&said))).unwrap_or_default();
            return Err(format!("the server answers {}{said}", describe(&reply)));
        }
        let failed = |error| format!("the official SDK cannot list tools: {error}");
        let session = Session::open(&self.client, url, Some(token), 2 * TIMEOUT).await.map_err(failed)?;
        let tools = session.tools().await;
        session.close().await;
        Ok(tools.map_err(failed)?.into_iter().map(|tool| tool.name.into_owned()).collect())
    }
}

fn remedy(cause: &Cause, kind: Kind) -> String {
    match cause {
        Cause::Scope { askable: true, .. } if kind == Kind::ApiKeys => "add the scope to the key's entry".to_owned(),
        Cause::Scope { askable: true, .. } => {
            format!("sign in asking for that scope; if it is never granted, {}", kind.preset().scopes_fix)
        }
        Cause::Scope { .. } => "this provider grants no such scope; use a `claims` rule".to_owned(),
        Cause::Claims(unmet) if unmet.needs_list_claims => "set the provider's `list_claims` for it".to_owned(),
        Cause::Claims(_) if kind == Kind::Workos => {
            "give the user that value, and add the claim to the JWT template".to_owned()
        }
        Cause::Claims(_) => "give the user that value, and have the provider put the claim in its tokens".to_owned(),
        Cause::Argument { .. } => "have the provider put that claim in its tokens".to_owned(),
        _ => "give the tool a rule under `tools`".to_owned(),
    }
}
