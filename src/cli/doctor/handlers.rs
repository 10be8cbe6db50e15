//! Whether the servers behind Doorward's own tools can be reached. No tool is run.

use std::collections::BTreeMap;

use super::Doctor;
use super::report::listed;
use crate::base::net::ProxyRoute;
use crate::gateway::Endpoint;

impl Doctor<'_, '_> {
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
}
