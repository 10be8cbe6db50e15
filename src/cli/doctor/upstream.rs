//! Whether the upstream lists its tools to Doorward, and why not.

use serde_json::Value;

use super::Doctor;
use crate::backends::stdio::Host;
use crate::backends::{BackendError, Listing, Remote, Upstream, Way};
use crate::gateway::Endpoint;
use crate::protocol::mcp::List;

impl Doctor<'_, '_> {
    pub(super) async fn upstream(&mut self, endpoint: &Endpoint, listing: &Listing) -> Option<Vec<Value>> {
        let upstream = endpoint.backends.upstream.as_ref()?;
        // The doctor has no user's token. The gateway needs none either, unless it lists.
        let exchange =
            endpoint.backends.credentials.token_exchange.as_ref().filter(|_| !endpoint.auth.rules.declared_schemes);
        match listing.read(List::Tools).await {
            Ok((revision, tools)) => {
                self.report
                    .pass("upstream", format_args!("{upstream} speaks {revision} and lists {} tools", tools.len()));
                return Some(tools);
            }
            Err(BackendError::Unauthorized(_)) if exchange.is_some() => {
                self.report.skip("upstream", format_args!("{upstream} answers, but lists only for an exchanged token"));
            }
            Err(failure)
                if failure.is_of_program()
                    && let Some(name) = exchange.and_then(|it| it.env.as_ref()) =>
            {
                let detail =
                    format_args!("{upstream} starts and gives up, perhaps for want of a user's token in {name}");
                self.report.skip("upstream", detail);
            }
            Err(failure) if !endpoint.backends.forwarding.is_empty() && is_about_the_request(&failure) => {
                let fix =
                    "if it needs a forwarded header or parameter, calls that bring one still work; else see its log";
                self.report.warn("upstream", format_args!("{upstream} lists nothing without a client: {failure}"), fix);
            }
            Err(failure) => match &listing.way {
                Way::Http(remote) => self.unlisted_server(remote, &failure).await,
                Way::Stdio(host) => self.unlisted_program(upstream, host, &failure).await,
            },
        }
        None
    }

    async fn unlisted_program(&mut self, upstream: &Upstream, host: &Host, failure: &BackendError) {
        let detail = match host.last_failure().await {
            Some(account) => format!("{upstream} {account}"),
            None => format!("{upstream}: {failure}"),
        };
        let fix = "see that upstream.command starts an MCP server on stdio; it gets few variables but those of \
                   upstream.env, and an empty folder unless upstream.cwd names one";
        self.report.fail("upstream", detail, fix);
    }

    async fn unlisted_server(&mut self, remote: &Remote, failure: &BackendError) {
        let Remote { url, headers, .. } = remote;
        let answer = match failure {
            BackendError::Status(status) if status.is_client_error() => Some(format!("it answered {status}")),
            BackendError::Garbage(_) => Some(failure.to_string()),
            _ => None,
        };
        if let Some(answer) = answer
            && let Some(finding) = self.find_transport(url, headers).await
        {
            return self.report.fail("upstream", format_args!("{url}: {answer}; {}", finding.found), finding.fix);
        }
        let fix = match failure {
            BackendError::Net(_) => "start the MCP server, or correct upstream.url; run this where the gateway runs",
            BackendError::Unauthorized(_) | BackendError::Misdirected => "set what it expects in upstream.headers",
            _ => "set upstream.url to its Streamable HTTP endpoint, which is often /mcp and never /sse",
        };
        self.report.fail("upstream", format_args!("{url}: {failure}"), fix);
    }
}

/// Whether a server might answer so for want of a header or a parameter.
fn is_about_the_request(failure: &BackendError) -> bool {
    matches!(failure, BackendError::Status(status) | BackendError::Unauthorized(status) if matches!(status.as_u16(), 400 | 403 | 422))
}
