//! Whether the upstream lists its tools to Doorward, and why not.

use super::Doctor;
use super::report::listed;
use crate::auth::policy::ServerRules;
use crate::backends::catalog::{self, Edition};
use crate::backends::{BackendError, Remote, Upstream, UpstreamServer};
use crate::cli::survey::Survey;
use crate::gateway::Endpoint;
impl Doctor<'_, '_> {
    pub(super) async fn upstreams(&mut self, endpoint: &Endpoint, survey: &Survey) {
        let rules = &endpoint.auth.rules;
        for ((server, read), server_rules) in survey.servers.iter().zip(&rules.servers) {
            let name = if rules.is_relay() { String::new() } else { format!("{}: ", server.settings.name) };
            match read {
                Ok(edition) => self.listed(&name, &server.settings, server_rules, edition),
                Err(failure) => self.unlisted(&name, server, server_rules.declared_schemes, failure).await,
            }
        }
        if let Some(problem) = survey.era_conflict() {
            self.report.fail("revisions", problem.what, problem.fix);
        }
    }

    /// `name` is the server's, where there are several.
    fn listed(&mut self, name: &str, upstream: &Upstream, rules: &ServerRules, edition: &Edition) {
        let revision = edition.eras.iter().map(|(_, info)| &info.revision).max().cloned().unwrap_or_default();
        self.report.pass(
            "upstream",
            format_args!("{name}{upstream} speaks {revision} and lists {} tools", edition.listing.tools().len()),
        );
        let drift = catalog::drift(rules, edition);
        if !drift.is_empty() {
            self.report.warn(
                "lock",
                format_args!("since the lock, {}", listed(drift)),
                "run `doorward lock`, and review the change",
            );
        }
    }

    async fn unlisted(&mut self, name: &str, server: &UpstreamServer, must_list: bool, failure: &BackendError) {
        // The doctor has no user's token. The gateway needs none either, unless it lists.
        let upstream = &server.settings;
        let exchange = upstream.credentials.token_exchange.as_ref().filter(|_| !must_list);
        match (failure, upstream.remote()) {
            (BackendError::Unauthorized(_), _) if exchange.is_some() => {
                self.report
                    .skip("upstream", format_args!("{name}{upstream} answers, but lists only for an exchanged token"));
            }
            _ if failure.is_of_program()
                && let Some(variable) = exchange.and_then(|exchange| exchange.env.as_ref()) =>
            {
                let detail = format_args!(
                    "{name}{upstream} starts and gives up, perhaps for want of a user's token in {variable}"
                );
                self.report.skip("upstream", detail);
            }
            _ if !upstream.forwarding.is_empty() && is_about_the_request(failure) => {
                let fix =
                    "if it needs a forwarded header or parameter, calls that bring one still work; else see its log";
                self.report.warn(
                    "upstream",
                    format_args!("{name}{upstream} lists nothing without a client: {failure}"),
                    fix,
                );
            }
            (_, Some(remote)) => self.unlisted_server(name, remote, failure).await,
            (_, None) => self.unlisted_program(name, server, failure).await,
        }
    }

    async fn unlisted_program(&mut self, name: &str, server: &UpstreamServer, failure: &BackendError) {
        let upstream = format!("{name}{}", server.settings);
        let detail = match server.last_failure().await {
            Some(account) => format!("{upstream} {account}"),
            None => format!("{upstream}: {failure}"),
        };
        let fix = "see that upstream.command starts an MCP server on stdio; it gets few variables but those of \
                   upstream.env, and an empty folder unless upstream.cwd names one";
        self.report.fail("upstream", detail, fix);
    }

    async fn unlisted_server(&mut self, name: &str, remote: &Remote, failure: &BackendError) {
        let Remote { url, headers, .. } = remote;
        let answer = match failure {
            BackendError::Status(status) if status.is_client_error() => Some(format!("it answered {status}")),
            BackendError::Garbage(_) => Some(failure.to_string()),
            _ => None,
        };
        if let Some(answer) = answer
            && let Some(finding) = self.find_transport(url, headers).await
        {
            return self.report.fail("upstream", format_args!("{name}{url}: {answer}; {}", finding.found), finding.fix);
        }
        let fix = match failure {
            BackendError::Net(_) => "start the MCP server, or correct upstream.url; run this where the gateway runs",
            BackendError::Unauthorized(_) | BackendError::Misdirected => "set what it expects in upstream.headers",
            BackendError::Sse(_) => {
                "set upstream.url to its event stream, on the origin that its `endpoint` event names"
            }
            _ => {
                "set upstream.url to its Streamable HTTP endpoint, which is often /mcp; for /sse, set upstream.transport = \"sse\""
            }
        };
        self.report.fail("upstream", format_args!("{name}{url}: {failure}"), fix);
    }
}

/// Whether a server might answer so for want of a header or a parameter.
fn is_about_the_request(failure: &BackendError) -> bool {
    matches!(failure, BackendError::Status(status) | BackendError::Unauthorized(status) if matches!(status.as_u16(), 400 | 403 | 422))
}
