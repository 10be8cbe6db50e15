//! Which way each URL goes, where a proxy is in play.

use std::collections::BTreeMap;

use super::examiner::Doctor;
use crate::base::net::{HttpUrl, ProxyRoute};

impl Doctor<'_, '_> {
    /// Tells of every origin that was tried, and of those that only a signed-in call would reach.
    pub(super) fn routes(&mut self) {
        if !self.client.knows_of_proxy() {
            return;
        }
        let endpoints = self.config.iter().flat_map(|config| &config.endpoints);
        let exchanges =
            endpoints.filter_map(|it| Some(it.backends.credentials.token_exchange.as_ref()?.grant.url().clone()));
        let targets: Vec<HttpUrl> = self.client.visited().into_iter().chain(exchanges).collect();
        let routes: BTreeMap<_, _> = targets.iter().map(|it| (it.origin(), self.client.route(it))).collect();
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
