//! Tries `token_exchange` with a real token, since nothing else shows whether the provider will trade.

use std::sync::Arc;

use super::Doctor;
use crate::auth::identity::Identity;
use crate::auth::policy::{Policy, View};
use crate::backends::credentials::{Exchanger, Grant};
use crate::backends::{CredentialSettings, ExchangeError};
use crate::gateway::Endpoint;

impl Doctor<'_, '_> {
    /// False if this caller's calls cannot reach the backend. One of several servers never stops the others.
    pub(super) async fn exchanges(&mut self, caller: &Arc<Identity>, token: &str, endpoint: &Endpoint) -> bool {
        let shared = &endpoint.backends.credentials;
        let admitted = Policy::new(&endpoint.auth.rules, None, View::UNKNOWN).servers_for(Some(caller));
        for upstream in admitted.iter().map(|index| &endpoint.backends.upstreams[index]) {
            if !Arc::ptr_eq(&upstream.credentials, shared) && upstream.credentials.token_exchange.is_some() {
                self.report.about(format_args!("the token for {} of endpoint {}", upstream.name, endpoint.name));
                self.exchange(caller, token, &upstream.credentials).await;
                self.report.about(format_args!("the token at {}", endpoint.auth.resource));
            }
        }
        self.exchange(caller, token, shared).await
    }

    async fn exchange(&mut self, caller: &Arc<Identity>, token: &str, credentials: &CredentialSettings) -> bool {
        let Some(settings) = &credentials.token_exchange else { return true };
        let exchanger = Exchanger::new(settings, &self.client, None);
        if !exchanger.serves(caller) {
            self.report.skip("exchange", format_args!("only tokens of provider {} are traded", settings.provider));
            return true;
        }
        let traded = exchanger.trade(caller, token.as_bytes()).await;
        let fix = fix(&settings.grant);
        match &traded {
            Ok(traded) => {
                self.report.hide(&traded.token);
                self.report.pass("exchange", format_args!("{} gave a token for the backend", settings.grant.url()));
            }
            Err(error @ ExchangeError::NotConnected { .. }) => match &settings.connect_url {
                Some(url) => self.report.warn("exchange", error, format_args!("connect it at {url}")),
                None => {
                    self.report.warn("exchange", error, "connect it, and set `connect_url` so that users get a link")
                }
            },
            Err(ExchangeError::SignInAgain(found)) => {
                let detail = format_args!("the token is valid, but {found}, so users would sign in again and again");
                self.report.fail("exchange", detail, fix);
            }
            Err(error @ ExchangeError::Denied(_)) => {
                self.report.fail("exchange", error, "allow this user at the provider")
            }
            Err(ExchangeError::Refused(found)) => self.report.fail("exchange", found, fix),
            Err(error @ ExchangeError::Unavailable(_)) => {
                self.report.fail("exchange", error, "check token_exchange.url; run this where the gateway runs");
            }
        }
        traded.is_ok()
    }
}

fn fix(grant: &Grant) -> &'static str {
    match grant {
        Grant::TokenExchange { .. } => {
            "under `token_exchange`, check the client, `audience` and `scope`, allow that client this grant, and \
             put it in the `aud` of users' tokens"
        }
        Grant::OnBehalfOf { .. } => {
            "under `token_exchange`, give the id and a secret of the API's own app registration, and grant that the \
             delegated permissions in `scope`"
        }
        Grant::Auth0Vault { .. } => {
            "under `token_exchange`, give a Custom API Client of this endpoint's API that has the Token Vault grant, \
             and a `connection` that has Token Vault turned on"
        }
        Grant::WorkosPipes { .. } => {
            "under `token_exchange`, give this environment's API key as `client_secret`, and a `connection` that is \
             set up in Pipes"
        }
    }
}
