//! One config, made ready to serve.

use std::collections::HashMap;
use std::sync::Arc;

use super::record::Recorder;
use super::route::{Route, Service};
use super::shaping::ListState;
use super::{Config, Endpoint};
use crate::auth::identity::{Keyrings, Verifier};
use crate::auth::oauth::IssuerDocuments;
use crate::auth::policy::Patterns;
use crate::auth::rate::Limiter;
use crate::auth::seal::Secrets;
use crate::backends::{Backends, Upstream};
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
        let before = earlier;
        let server = config.server.clone();
        let client = server.client();
        let limiter = Limiter::new(server.redis_url.as_ref(), &client, earlier.map(|site| &site.limiter));
        // What was fetched under other roots is not believed under these.
        let earlier = earlier.filter(|site| site.client.is_like(&client));
        let client = earlier.map_or(client, |site| site.client.clone());
        let mut site = Self {
            keyrings: Keyrings::start(
                &config.providers,
                &client,
                earlier.map_or(&Keyrings::default(), |site| &site.keyrings),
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
            let backends = before.and_then(|before| Some(&*before.routes.get(&endpoint.path)?.service.backends));
            let service = Arc::new(site.service(&endpoint, Backends::new(&context, &endpoint.backends, backends)));
            site.add(&service, None, endpoint.path.clone());
            for (name, toolset) in &endpoint.toolsets {
                site.add(&service, Some(toolset), format!("{}/{name}", endpoint.path));
            }
        }
        site
    }

    /// Puts its settings in force for the processes that it has taken over, and drops the gauges of
    /// what only `earlier` had. Call it once requests find this site.
    pub(super) fn activate(&self, earlier: &Self) {
        let services = self.config.endpoints.iter().filter_map(|endpoint| self.routes.get(&endpoint.path));
        services.flat_map(|route| &route.service.backends.servers).for_each(|server| server.activate());
        for Endpoint { name, backends, .. } in earlier.config.endpoints.iter().map(Arc::as_ref) {
            let present = self.config.endpoints.iter().find(|endpoint| endpoint.name == *name);
            let is_kept = |upstream: &Upstream| {
                present.is_some_and(|present| present.backends.upstreams.iter().any(|kept| kept.name == upstream.name))
            };
            for gone in backends.upstreams.iter().filter(|upstream| !is_kept(upstream)) {
                METRICS.backend_up.remove_label_values(&[name, &gone.name]).ok();
            }
            for gauge in [&METRICS.idle_rules, &METRICS.lock_drift].into_iter().filter(|_| present.is_none()) {
                gauge.remove_label_values(&[name]).ok();
            }
        }
    }

    /// The route for a request's path. An ingress may or may not have stripped `public_url`'s prefix.
    pub fn route(&self, path: &str) -> Option<&Arc<Route>> {
        // The root cannot be asked for without its slash, so that is no spelling of the user's.
        self.described(if path == "/" { "" } else { path }).filter(|_| !path.is_empty())
    }

    /// The route that the metadata at a well-known path followed by `suffix` is about.
    pub fn described(&self, suffix: &str) -> Option<&Arc<Route>> {
        let prefix = &self.config.server.prefix;
        let stripped =
            suffix.strip_prefix(prefix).filter(|_| !prefix.is_empty()).and_then(|path| self.routes.get(path));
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

    fn service(&self, endpoint: &Arc<Endpoint>, backends: Backends) -> Service {
        let server = &self.config.server;
        Service {
            server: server.clone(),
            endpoint: endpoint.clone(),
            verifier: Verifier::new(&endpoint.auth, &self.config.providers, &self.config.revoked, &self.keyrings),
            backends: Arc::new(backends),
            lists: ListState::new(&endpoint.backends),
            limiter: self.limiter.clone(),
            recorder: Arc::new(Recorder::new(server, endpoint)),
            open_streams: METRICS.open_streams.with_label_values(&[&endpoint.name]),
        }
    }
}
