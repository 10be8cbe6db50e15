//! Finds why sign-in fails. It walks the chain as a host would (`front`, `metadata`, `issuer`), then
//! looks behind the gateway (`keys`, `backend`), and last explains a token (`login`, `token`).
//!
//! A step that fails ends only the steps that rest on it, so one cause is blamed once.

mod apis;
mod backend;
pub mod command;
mod exchange;
mod front;

mod issuer;
mod keys;
mod login;
mod metadata;
mod report;
mod review;
mod token;
mod transport;
mod upstream;
mod widgets;
mod wire;

use std::collections::BTreeMap;
use std::time::Duration;

pub use command::SavedToken;
pub use login::Login;
pub use report::{Check, Report, Status};

use self::backend::Tools;
use self::issuer::Issuer;
use self::metadata::SignIn;
use crate::auth::canonical_audience;
use crate::auth::identity::Keys;
use crate::auth::oauth::Resource;
use crate::auth::policy::View;
use crate::backends::stdio;
use crate::base::net::{Client, HttpUrl, ProxyRoute, ProxyScope};
use crate::base::telemetry::clip;
use crate::config::Diagnostic;
use crate::gateway::Config;

const USUAL_LEEWAY: u64 = 60;
/// The longest wait for one answer.
pub const TIMEOUT: Duration = Duration::from_secs(10);

/// What to look at.
pub struct Case<'a> {
    /// `None`: each endpoint of the config.
    pub url: Option<HttpUrl>,
    pub config: Option<&'a Config>,
    pub warnings: &'a [Diagnostic],
    pub token: Option<SavedToken>,
    pub login: Option<Login>,
    /// Of a client that was registered by hand.
    pub client_id: Option<&'a str>,
}

pub async fn examine(case: Case<'_>, report: &mut Report<'_>) {
    // Without a config, it reaches the URL as any other tool on this machine would.
    let client =
        case.config.map_or_else(|| Client::with_proxy(Vec::new(), ProxyScope::Https), |config| config.server.client());
    let mut doctor = Doctor { client, config: case.config, client_id: case.client_id, report };
    let mut targets = Vec::new();
    for (url, resource) in doctor.plan(case.url, case.warnings) {
        targets.push(doctor.examine_url(url, resource).await);
    }
    stdio::end_all().await;
    if let Some(config) = case.config {
        doctor.shared(config, &targets).await;
    }
    let token = match &case.login {
        Some(login) => {
            doctor.login(login, targets.first().and_then(|target| target.issuer.as_ref())).await.map(SavedToken::bearer)
        }
        None => case.token,
    };
    if let Some(token) = token {
        doctor.token(&token, &targets).await;
    }
    doctor.routes();
}

impl Doctor<'_, '_> {
    /// The URLs to visit, each with its resource in the config.
    fn plan(&mut self, url: Option<HttpUrl>, warnings: &[Diagnostic]) -> Vec<(HttpUrl, Option<Resource>)> {
        let Some(config) = self.config else { return url.into_iter().map(|url| (url, None)).collect() };
        self.report.about("the config");
        self.report.pass("config", "it is valid");
        for warning in warnings {
            self.report.warn(
                "config",
                warning.located(),
                warning.problem.fix_or("change that key, unless this is meant"),
            );
        }
        let mut resources = Vec::new();
        for endpoint in &config.endpoints {
            resources.push(config.server.resource(endpoint, None, &endpoint.path));
            for (name, toolset) in endpoint.toolsets.iter().filter(|_| url.is_some()) {
                resources.push(config.server.resource(endpoint, Some(toolset), &format!("{}/{name}", endpoint.path)));
            }
        }
        let Some(url) = url else {
            return resources
                .into_iter()
                .filter_map(|resource| Some((HttpUrl::parse(&resource.url).ok()?, Some(resource))))
                .collect();
        };
        // By the path alone too, since the gateway may be reached by a port forward or under a wrong name.
        let (typed, base) = (canonical_audience(&url.to_string()), config.server.public_url());
        let at = (resources.iter().position(|resource| canonical_audience(&resource.url) == typed))
            .or_else(|| {
                resources.iter().position(|resource| {
                    resource.url.strip_prefix(&base) == Some(url.url().path().trim_end_matches('/'))
                })
            })
            .or((config.endpoints.len() == 1).then_some(0));
        if at.is_none() {
            let all = report::listed(resources.iter().map(|resource| &resource.url));
            self.report.fail("config", format_args!("no endpoint is at {url}"), format_args!("use one of: {all}"));
        }
        vec![(url, at.map(|at| resources.swap_remove(at)))]
    }

    async fn examine_url(&mut self, url: HttpUrl, resource: Option<Resource>) -> Target {
        self.report.about(&url);
        let front = self.front(&url).await;
        let provider = resource.as_ref().and_then(|resource| resource.endpoint.advertised().next());
        let own_server = resource.as_ref().and_then(|resource| resource.endpoint.authorization_servers().next());
        let configured = resource.as_ref().and_then(|resource| {
            let issuer = own_server?.to_owned();
            Some(SignIn { resource: resource.url.clone(), issuer, scopes: resource.scopes_supported(View::UNKNOWN) })
        });
        let advertised = match &front {
            Some(front) => self.metadata(&url, front).await,
            None => None,
        };
        if let Some((live, own)) = advertised.as_ref().zip(configured.as_ref()).filter(|(a, b)| a.issuer != b.issuer) {
            self.report.fail(
                "config",
                format_args!("the server advertises {}, and the config {}", clip(&live.issuer), clip(&own.issuer)),
                "the server runs another config: deploy this one, or look for \"reload failed\" in its log",
            );
        }
        // The provider can be examined even while the gateway is down, unless that serves its metadata.
        let configured = configured.filter(|_| provider.is_none_or(|provider| provider.amendments.is_none()));
        let mut issuer = None;
        if let Some(sign_in) = advertised.or(configured) {
            let provider = provider.filter(|_| own_server == Some(&sign_in.issuer));
            issuer = self.issuer(sign_in, &url, provider.map(|provider| &**provider)).await;
        }
        if let Some(issuer) = &issuer {
            self.clock(
                issuer,
                front.as_ref().and_then(|front| front.clock),
                provider.map_or(USUAL_LEEWAY, |provider| provider.leeway),
            );
            if resource.is_none() {
                self.published_keys(issuer).await;
            }
        }
        let mut inside = None;
        if let Some((config, resource)) = self.config.zip(resource)
            && let Some(endpoint) = config.endpoint_of(&resource)
        {
            let tools = self.backend(config, endpoint).await;
            inside = Some((resource, tools));
        }
        Target { url, answers: front.is_some(), issuer, inside }
    }

    /// What endpoints have in common.
    async fn shared(&mut self, config: &Config, targets: &[Target]) {
        for provider in &config.providers {
            let using = || {
                targets.iter().filter(|target| {
                    let mut accepted = target.inside.iter().flat_map(|(resource, _)| &resource.endpoint.providers);
                    accepted.any(|accepted| accepted.provider.name == provider.name)
                })
            };
            let mut issuers = using().filter_map(|target| target.issuer.as_ref());
            let misspelt = issuers.any(|issuer| {
                provider.authorization_server.as_ref() == Some(&issuer.sign_in.issuer)
                    && issuer.sign_in.issuer == provider.issuer
                    && issuer.metadata.json["issuer"] != provider.issuer
            });
            if misspelt && matches!(&provider.keys, Keys::Remote(source) if source.url.is_none()) {
                self.report.about(format_args!("provider {}", provider.name));
                self.report.skip("keys", "discovery needs the right issuer");
            } else if using().next().is_some() {
                self.provider(provider).await;
            }
        }
        if let Some(url) = &config.server.redis_url {
            self.redis(url).await;
        }
    }
}

/// What every check works with. The other files each add their checks to it.
pub struct Doctor<'a, 'r> {
    pub client: Client,
    pub config: Option<&'a Config>,
    pub client_id: Option<&'a str>,
    pub report: &'a mut Report<'r>,
}

/// What was learned of one URL.
pub struct Target {
    pub url: HttpUrl,
    pub answers: bool,
    pub issuer: Option<Issuer>,
    /// Its side in the config.
    pub inside: Option<(Resource, Tools)>,
}

impl Doctor<'_, '_> {
    /// Tells of every origin that was tried, and of those that only a signed-in call would reach.
    fn routes(&mut self) {
        if !self.client.knows_of_proxy() {
            return;
        }
        let backends = self.config.iter().flat_map(|config| &config.endpoints).map(|endpoint| &endpoint.backends);
        let credentials = backends.flat_map(|backends| {
            backends.upstreams.iter().map(|upstream| &upstream.credentials).chain([&backends.credentials])
        });
        let exchanges =
            credentials.filter_map(|credentials| Some(credentials.token_exchange.as_ref()?.grant.url().clone()));
        let targets: Vec<HttpUrl> = self.client.visited().into_iter().chain(exchanges).collect();
        let routes: BTreeMap<_, _> = targets.iter().map(|url| (url.origin(), self.client.route(url))).collect();
        self.report.about("the network");
        for (origin, route) in routes {
            match route {
                ProxyRoute::Through(proxy) if !proxy.is_usable() => self.report.fail(
                    "proxy",
                    format_args!("{origin} goes {route}"),
                    "correct that variable, and percent-encode any special character of the password",
                ),
                _ => self.report.pass("proxy", format_args!("{origin} goes {route}")),
            }
        }
    }
}
