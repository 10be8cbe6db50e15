//! Turns a real config into one for `doorward demo -c`: on loopback, with only the demo's provider.

use super::Cursor;
use super::format::{File, Provider, Server};
use super::source::{ENV_PREFIX, Source};
use super::values::{Listen, SecretSource};
use crate::auth::identity::Kind;

/// What stands in for a config's own address, providers and secret under `doorward demo -c`.
#[derive(Clone)]
pub struct Trial {
    pub listen: std::net::SocketAddr,
    pub issuer: String,
    pub secret: String,
}

impl Source {
    pub fn on_trial(self, trial: Trial) -> Self {
        Self { trial: Some(trial), ..self }
    }

    /// Keeps only the variables that a secret may name.
    pub fn without_overrides(mut self) -> Self {
        self.env.retain(|name, _| !name.starts_with(ENV_PREFIX));
        self
    }
}

/// What is taken out is never checked, so the demo needs none of its secrets.
pub fn apply(trial: &Trial, mut file: File, root: &Cursor) -> File {
    file.server = Server {
        public_url: Some(format!("http://{}", trial.listen)),
        listen: Listen(trial.listen),
        admin_listen: None,
        // No backend may take the demo's user for one whom the real gateway vouches for.
        secret: Some(vec![SecretSource::Literal(trial.secret.clone())]),
        allowed_origins: None,
        trusted_proxies: Vec::new(),
        redis_url: None,
        drain_delay: Default::default(),
        ..file.server
    };
    let provider = Provider { kind: Some(Kind::Oidc), issuer: Some(trial.issuer.clone()), ..Provider::default() };
    file.providers = [("demo".to_owned(), provider)].into();
    for (name, endpoint) in &mut file.endpoints {
        endpoint.providers = None;
        endpoint.audiences = None;
        endpoint.allowed_networks = None;
        if endpoint.token_exchange.take().is_some() {
            let key = root.at("endpoints").at(name).at("token_exchange");
            key.warn("is left out, since your provider would not trade the demo's tokens", "");
        }
    }
    file
}
