//! What lies behind the gateway, set against the config: the upstream, APIs, handlers and Redis.

use std::sync::Arc;

use super::Doctor;
use super::report::listed;
use crate::auth::policy::{Cause, IdleRule, Origin, Policy, Resolved, View};
use crate::auth::rate;
use crate::base::secret::Secret;
use crate::cli::survey::Survey;
use crate::gateway::{Config, Endpoint};

/// An endpoint's tools, as far as they could be learned.
pub struct Tools {
    pub names: Vec<String>,
    pub view: View,
}

impl Doctor<'_, '_> {
    pub(super) async fn backend(&mut self, config: &Config, endpoint: &Arc<Endpoint>) -> Tools {
        self.report.about(format_args!("endpoint {}", endpoint.name));
        let survey = Survey::take(config, &self.client, endpoint, None).await;
        self.upstreams(endpoint, &survey).await;
        self.apis(endpoint).await;
        self.handlers(endpoint).await;
        let (rules, view) = (&endpoint.auth.rules, survey.view());
        let policy = Policy::new(rules, None, &view);
        if !survey.is_complete() {
            return Tools { names: rules.tools.entries().into_keys().collect(), view };
        }

        let names = Vec::from_iter(policy.tool_names());
        if endpoint.backends.knows_its_apis() {
            match IdleRule::describe(&policy.idle_rules(&endpoint.toolsets)) {
                Some(detail) => self.report.warn("rules", detail, IdleRule::FIX),
                None => self.report.pass("rules", "none names a tool that does not exist"),
            }
        }
        for (key, problem) in policy.naming_problems().into_iter().filter(|_| !rules.is_locked) {
            self.report.warn(
                "names",
                format_args!("{}: {}", key.join("."), problem.what),
                problem.fix_or("see the manual's page on several servers"),
            );
        }
        self.uncovered(policy, &names);
        let mut listed = Vec::new();
        for (_, name, mut entry) in survey.tools(&rules.servers) {
            entry["name"] = name.into();
            listed.push(entry);
        }
        let widgets = self.widgets(endpoint, &listed, (&survey, policy)).await;
        self.review(endpoint, policy, &listed, &widgets);
        Tools { names, view }
    }

    fn uncovered(&mut self, policy: Policy<'_>, names: &[String]) {
        let unreadable =
            |name: &&String| policy.tool(name).obstacle.is_some_and(|denial| denial.cause == Cause::UnreadableSchemes);
        let closed: Vec<_> = names.iter().filter(unreadable).collect();
        if !closed.is_empty() {
            self.report.fail(
                "schemes",
                format_args!("nobody may call {}: the declared securitySchemes cannot be understood", listed(closed)),
                r#"declare [{"type": "oauth2", "scopes": [...]}] in the upstream, or give each a rule"#,
            );
        }
        let default = &policy.rules.default;
        let by_default = |name: &&String| {
            let Resolved { requirement, obstacle, .. } = policy.tool(name);
            let has_own_claims = requirement.claims().is_some_and(|(_, rule)| rule.origin != Origin::Default);
            obstacle.is_none() && requirement.is_by_default() && !has_own_claims && requirement.on_top.is_empty()
        };
        let uncovered: Vec<_> = names.iter().filter(by_default).collect();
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
