//! Whether each API's document can be had, and the API answers.

use bytes::Bytes;
use http::header::LOCATION;
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::timeout;

use super::{Doctor, TIMEOUT};
use crate::backends::local::{Api, Handler};
use crate::base::net::{AGENT, HttpUrl, NetError, OutboundRequest};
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
        let (name, headers) = (&api.name, handlers.first().map(|it| it.headers.clone()).unwrap_or_default());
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
