//! What lies behind the gateway, set against the config: the upstream, APIs, handlers and Redis.

use std::sync::Arc;

use super::Doctor;
use super::report::listed;
use crate::auth::policy::{Cause, IdleRules, Policy, Source, ToolList};
use crate::auth::rate;
use crate::auth::seal::Secrets;
use crate::backends::credentials::CredentialProvider;
use crate::backends::{Listing, Way};
use crate::base::budget::Budget;
use crate::base::secret::Secret;
use crate::gateway::{Config, Endpoint};

/// An endpoint's tools, as far as they could be learned.
pub struct Tools {
    pub names: Vec<String>,
    pub catalog: Option<ToolList>,
}

impl Tools {
    fn policy<'a>(&'a self, endpoint: &'a Endpoint) -> Policy<'a> {
        Policy::new(&endpoint.auth.rules, None, self.catalog.as_ref()).without_lookups()
    }
}

impl Doctor<'_, '_> {
    pub(super) async fn backend(&mut self, config: &Config, endpoint: &Arc<Endpoint>) -> Tools {
        self.report.about(format_args!("endpoint {}", endpoint.name));
        let secrets = Arc::new(Secrets::new(config.server.secrets.as_deref()));
        let context = config.context(&secrets, &self.client, &Budget::new(config.server.max_buffered));
        let presenter = CredentialProvider::new(&context, &endpoint.backends, None);
        let way = Way::to(&context, &endpoint.backends, None);
        let listing = endpoint.backends.upstream.as_ref().zip(way);
        let listing = listing.map(|(it, way)| Listing::new(&context, it, way, &presenter));
        let listed = match &listing {
            Some(listing) => self.upstream(endpoint, listing).await,
            None => Some(Vec::new()),
        };
        self.apis(endpoint).await;
        self.handlers(endpoint).await;
        let rules = &endpoint.auth.rules;
        let Some(listed) = listed else {
            return Tools { names: rules.tools.entries().into_keys().collect(), catalog: None };
        };
        let names = listed.iter().filter_map(|tool| tool["name"].as_str().map(str::to_owned));
        let mut names: Vec<_> = names.chain(rules.local_tools.iter().cloned()).collect();
        names.sort();
        names.dedup();
        let tools = Tools { names, catalog: Some(ToolList::new(&listed, rules.allow_anonymous)) };
        if endpoint.backends.knows_its_apis() {
            self.idle_rules(endpoint, &tools.names);
        }
        self.uncovered(endpoint, &tools);
        let widgets = self.widgets(endpoint, &listed, listing.as_ref()).await;
        self.review(endpoint, tools.policy(endpoint), &listed, &widgets);
        tools
    }

    fn idle_rules(&mut self, endpoint: &Endpoint, names: &[String]) {
        match IdleRules::find(&endpoint.auth.rules, &endpoint.toolsets, names).describe(names) {
            Some(detail) => self.report.warn("rules", detail, IdleRules::FIX),
            None => self.report.pass("rules", "none names a tool that does not exist"),
        }
    }

    fn uncovered(&mut self, endpoint: &Endpoint, tools: &Tools) {
        let policy = tools.policy(endpoint);
        let unreadable = |name: &&String| policy.tool(name).is_err_and(|it| it.cause == Cause::UnreadableSchemes);
        let closed: Vec<_> = tools.names.iter().filter(unreadable).collect();
        if !closed.is_empty() {
            self.report.fail(
                "schemes",
                format_args!("nobody may call {}: the declared securitySchemes cannot be understood", listed(closed)),
                r#"declare [{"type": "oauth2", "scopes": [...]}] in the upstream, or give each a rule"#,
            );
        }
        let default = &endpoint.auth.rules.default;
        let by_default = |name: &&String| {
            policy
                .tool(name)
                .is_ok_and(|it| it.is_by_default() && it.claims.is_none_or(|it| it.source == Source::Default))
        };
        let uncovered: Vec<_> = tools.names.iter().filter(by_default).collect();
        match &default.access {
            _ if uncovered.is_empty() => self.report.pass("default", "every tool has a rule or declares its schemes"),
            Some(access) => {
                self.report.pass("default", format_args!("only `default` ({access}) covers {}", listed(uncovered)))
            }
            None => self.report.warn(
                "default",
                format_args!("no rule covers {}, so any valid token may call them", listed(uncovered)),
                "give them rules under `tools`; if that is meant, write default = { scopes = [] }",
            ),
        }
    }

    pub(super) async fn redis(&mut self, url: &Secret) {
        self.report.about("Redis");
        match rate::connect(url, &self.client).await {
            Ok(_) => self.report.pass("redis", "it answers and runs scripts"),
            Err(error) => self.report.fail(
                "redis",
                format_args!("each replica will limit alone: {error}"),
                "start Redis or correct server.redis_url; its user needs EVAL, TIME, GET and SET, and a \
                 private CA goes in server.ca_file",
            ),
        }
    }
}
