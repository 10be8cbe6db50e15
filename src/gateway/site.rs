//! One config, made ready to serve.

use std::collections::HashMap;
use std::sync::Arc;

use super::lookups::Lookups;
use super::record::Recorder;
use super::route::{Quirks, Route, Service};
use super::rule_watch::RuleWatch;
use super::{Config, Endpoint};
use crate::auth::identity::{Keyrings, Verifier};
use crate::auth::oauth::IssuerDocuments;
use crate::auth::policy::Patterns;
use crate::auth::rate::Limiter;
use crate::auth::seal::Secrets;
use crate::backends::credentials::CredentialProvider;
use crate::backends::{Backend, Context, Lister, Listing, Way, local};
use crate::base::budget::Budget;
use crate::base::net::Client;
use crate::base::telemetry::METRICS;

pub struct Site {
    pub config: Config,
    pub keyrings: Keyrings,
    pub limiter: Limiter,
    pub secrets: Arc<Secrets>,
    pub issuer_documents: IssuerDocuments,
    client: Client,
    /// By their path under `public_url`.
    routes: HashMap<String, Arc<Route>>,
}

impl Site {
    /// Keys, what providers have answered, tool lists, rate limits, connections and processes carry over from `earlier`.
    pub(super) fn new(config: Config, budget: &Arc<Budget>, earlier: Option<&Self>) -> Self {
        let way_before = |path: &str| earlier?.routes.get(path)?.service.backend.way.as_ref();
        let server = config.server.clone();
        let client = server.client();
        let limiter = Limiter::new(server.redis_url.as_ref(), &client, earlier.map(|it| &it.limiter));
        // What was fetched under other roots is not believed under these.
        let earlier = earlier.filter(|it| it.client.is_like(&client));
        let client = earlier.map_or(client, |it| it.client.clone());
        let mut site = Self {
            keyrings: Keyrings::start(
                &config.providers,
                &client,
                earlier.map_or(&Keyrings::default(), |it| &it.keyrings),
            ),
            limiter,
            secrets: Arc::new(Secrets::new(server.secrets.as_deref())),
            issuer_documents: IssuerDocuments::new(client.clone()),
            client,
            routes: HashMap::new(),
            config,
        };
        let context = site.config.context(&site.secrets, &site.client, budget);
        for endpoint in site.config.endpoints.clone() {
            let before = earlier.and_then(|it| it.routes.get(&endpoint.path));
            let way = Way::to(&context, &endpoint.backends, way_before(&endpoint.path));
            let service = Arc::new(site.service(&context, &endpoint, way, before.map(|route| &*route.service)));
            site.add(&service, None, endpoint.path.clone());
            for (name, toolset) in &endpoint.toolsets {
                site.add(&service, Some(toolset), format!("{}/{name}", endpoint.path));
            }
        }
        site
    }

    /// Puts its settings in force for the processes that it has taken over. Call it once requests find this site.
    pub(super) fn activate(&self) {
        self.routes
            .values()
            .filter_map(|route| route.service.backend.way.as_ref()?.host())
            .for_each(|host| host.activate());
    }

    /// The route for a request's path. An ingress may or may not have stripped `public_url`'s prefix.
    pub fn route(&self, path: &str) -> Option<&Arc<Route>> {
        // The root cannot be asked for without its slash, so that is no spelling of the user's.
        self.described(if path == "/" { "" } else { path }).filter(|_| !path.is_empty())
    }

    /// The route that the metadata at a well-known path followed by `suffix` is about.
    pub fn described(&self, suffix: &str) -> Option<&Arc<Route>> {
        let prefix = &self.config.server.prefix;
        let stripped = suffix.strip_prefix(prefix).filter(|_| !prefix.is_empty()).and_then(|it| self.routes.get(it));
        stripped.or_else(|| self.routes.get(suffix))
    }

    /// The route that the metadata at a bare well-known path is about.
    pub fn main_route(&self) -> Option<&Arc<Route>> {
        match &self.config.endpoints[..] {
            [only] => self.routes.get(&only.path),
            _ => self.routes.get("").or_else(|| self.routes.get("/mcp")),
        }
    }

    pub(super) fn successor(&self, route: &Route) -> Option<Arc<Route>> {
        self.routes.get(&route.path).cloned()
    }

    fn add(&mut self, service: &Arc<Service>, toolset: Option<&Arc<Patterns>>, path: String) {
        for path in [format!("{path}/"), path] {
            let resource = service.server.resource(&service.endpoint, toolset, &path);
            self.routes.insert(path.clone(), Arc::new(Route { resource, path, service: service.clone() }));
        }
    }

    fn service(
        &self,
        context: &Context,
        endpoint: &Arc<Endpoint>,
        way: Option<Way>,
        earlier: Option<&Service>,
    ) -> Service {
        let (server, name) = (&self.config.server, [&endpoint.name]);
        let presenter = CredentialProvider::new(context, &endpoint.backends, earlier.map(|it| &it.backend.presenter));
        let earlier = earlier.and_then(|it| it.lister.as_ref());
        let listed =
            endpoint.backends.upstream.as_ref().zip(way.clone()).filter(|_| endpoint.auth.rules.declared_schemes);
        let listing = listed.map(|(upstream, way)| Listing::new(context, upstream, way, &presenter));
        let lister = listing.map(|listing| Lister::start(&endpoint.backends, listing, earlier));
        Service {
            server: server.clone(),
            endpoint: endpoint.clone(),
            verifier: Verifier::new(&endpoint.auth, &self.config.providers, &self.config.revoked, &self.keyrings),
            _rule_watch: lister.as_ref().map(|lister| RuleWatch::start(endpoint, lister)),
            lister,
            lookups: Lookups::default(),
            local_entries_size: local::size_of_entries(&endpoint.backends),
            backend: Backend::new(&endpoint.backends, way, presenter, context),
            limiter: self.limiter.clone(),
            recorder: Arc::new(Recorder::new(server, endpoint)),
            open_streams: METRICS.open_streams.with_label_values(&name),
            quirks: Quirks::default(),
        }
    }
}
