//! Whether each API's document can be had, and the APIs and handlers answer. No tool is run.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::header::LOCATION;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::timeout;

use super::report::listed;
use super::{Doctor, TIMEOUT};
use crate::backends::local::{Api, Handler};
use crate::base::net::{AGENT, HttpUrl, NetError, OutboundRequest, ProxyRoute};
use crate::gateway::Endpoint;
use crate::protocol::mcp::header;

impl Doctor<'_, '_> {
    pub(super) async fn apis(&mut self, endpoint: &Endpoint) {
        for api in &endpoint.backends.apis {
            match &api.base {
                Ok(base) => self.api(api, base, &handlers_of(endpoint, api)).await,
                Err(why) => self.report.fail(
                    "api",
                    format_args!("{} has no tools: {why}", api.name),
                    format_args!(
                        "start the API, or correct apis.{}.openapi; a saved copy of the document works too",
                        api.name
                    ),
                ),
            }
        }
    }

    async fn api(&mut self, api: &Api, base: &HttpUrl, handlers: &[&Handler]) {
        let (name, headers) = (&api.name, handlers.first().map(|handler| handler.headers.clone()).unwrap_or_default());
        let fix = format!("start the API, or correct apis.{name}.base_url; run this where the gateway runs");
        let reply = match self.ask_options(base, headers).await {
            Ok(reply) => reply,
            Err(error) => {
                return self.report.fail("api", format_args!("{name} at {base} cannot be reached: {error}"), fix);
            }
        };
        let answers = format!("{name} at {base} answers OPTIONS with {}", reply.status());
        match reply.status() {
            StatusCode::BAD_GATEWAY | StatusCode::SERVICE_UNAVAILABLE | StatusCode::GATEWAY_TIMEOUT => {
                self.report.fail("api", format_args!("{answers}, as a proxy does for a server that is down"), fix);
            }
            _ if demands_https(base, &reply) => {
                let fix = format_args!("set apis.{name}.base_url to its https:// address");
                self.report.fail("api", format_args!("{answers}, a redirect to HTTPS that calls do not follow"), fix);
            }
            // The base URL is seldom a route, so even a refusal shows only that the API is there.
            _ => self.report.pass("api", format_args!("{answers}, so it is up; it serves {} tools", handlers.len())),
        }
    }

    /// Any request might run a handler, so only a connection is made.
    pub(super) async fn handlers(&mut self, endpoint: &Endpoint) {
        let mut servers = BTreeMap::new();
        for (name, tool) in &endpoint.backends.tools {
            if let Some(handler) = tool.local.as_ref().and_then(|local| local.handler()) {
                servers
                    .entry(handler.route.server.origin())
                    .or_insert((&handler.route.server, Vec::new()))
                    .1
                    .push(name);
            }
        }
        // Those have been asked already.
        for base in endpoint.backends.apis.iter().flat_map(|api| &api.base) {
            servers.remove(base.origin());
        }
        for (origin, (url, tools)) in servers {
            let server = format!("{origin}, which serves {},", listed(tools));
            match self.client.probe(url).await {
                Ok(()) if matches!(self.client.route(url), ProxyRoute::Through(_)) => {
                    self.report.skip("handlers", format_args!("{server} is behind the proxy, which takes connections"))
                }
                Ok(()) => self.report.pass("handlers", format_args!("{server} takes connections")),
                Err(error) => self.report.fail(
                    "handlers",
                    format_args!("{server} cannot be reached: {error}"),
                    "start that server, or correct `handler`",
                ),
            }
        }
    }

    /// A GET or a HEAD might run an operation.
    async fn ask_options(&self, base: &HttpUrl, mut headers: HeaderMap) -> Result<Response<()>, NetError> {
        headers.entry(http::header::USER_AGENT).or_insert(AGENT);
        let request = || OutboundRequest::new(Method::OPTIONS, base, Bytes::new()).with(&headers).repeatable(true);
        let reply = timeout(TIMEOUT, self.client.send(request)).await.map_err(|_| NetError::Timeout(TIMEOUT))??;
        Ok(reply.map(drop))
    }
}

fn handlers_of<'a>(endpoint: &'a Endpoint, api: &Api) -> Vec<&'a Handler> {
    let handlers = endpoint.backends.tools.values().filter_map(|tool| tool.local.as_ref()?.handler());
    handlers.filter(|handler| handler.api.as_ref() == Some(&api.name)).collect()
}

fn demands_https(base: &HttpUrl, reply: &Response<()>) -> bool {
    let location = header::text(reply.headers(), &LOCATION).filter(|_| reply.status().is_redirection());
    let target = location.and_then(|to| HttpUrl::parse(to).ok());
    !base.is_https() && target.is_some_and(|to| to.is_https() && to.url().host() == base.url().host())
}
