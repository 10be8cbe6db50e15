//! What the processes of an endpoint take from one config.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::opening::Eras;
use super::sse::SseServer;
use crate::auth::identity::{Identity, Keys, Provider, Revoked, TokenError};
use crate::backends::Remote;
use crate::backends::Upstream;
use crate::backends::{BackendSettings, Context};
use crate::base::net::Client;
use crate::base::secret::Secret;
use crate::base::sync::Locked;

pub struct Settings {
    /// The endpoint's name.
    pub endpoint: String,
    pub source: Source,
    pub idle_timeout: Duration,
    pub max_processes: usize,
    /// Counts the reloads that have changed the source.
    pub generation: u64,
    pub timeout: Duration,
    pub max_line: usize,
    /// What this generation's processes have shown.
    pub(super) eras: Arc<Locked<Eras>>,
    pub(super) providers: Vec<Arc<Provider>>,
    pub(super) revoked: Arc<Revoked>,
}

/// What a child is made from.
pub enum Source {
    Program(Recipe),
    Sse(Remote, Client),
}

/// What has been revoked of the caller that a process was started for.
pub enum Revocation {
    /// The user may have other tokens.
    Token,
    User,
}

impl Settings {
    pub fn new(
        context: &Context,
        endpoint: &BackendSettings,
        upstream: &Upstream,
        server: &Duplex,
        earlier: Option<&Self>,
    ) -> Self {
        let (source, idle_timeout, max_processes) = match server {
            Duplex::Program(program) => {
                (Source::Program(program.recipe.clone()), program.idle_timeout, program.max_processes)
            }
            Duplex::Sse(server) => (
                Source::Sse(server.remote.clone(), context.client.clone()),
                server.idle_timeout,
                server.max_connections,
            ),
        };
        let (generation, eras) = match earlier {
            Some(earlier) if earlier.source.is_like(&source) => (earlier.generation, earlier.eras.clone()),
            earlier => (earlier.map_or(0, |earlier| earlier.generation + 1), Arc::default()),
        };
        Self {
            endpoint: endpoint.endpoint.clone(),
            source,
            idle_timeout,
            max_processes,
            generation,
            timeout: upstream.timeout,
            max_line: context.max_response_size,
            eras,
            providers: endpoint.auth.providers.iter().map(|accepted| accepted.provider.clone()).collect(),
            revoked: context.revoked.clone(),
        }
    }

    /// Whether one process serves everybody.
    pub fn is_shared(&self) -> bool {
        matches!(&self.source, Source::Program(recipe) if recipe.sharing == Sharing::Shared)
    }

    pub fn revocation(&self, identity: &Identity) -> Option<Revocation> {
        let may_sign_in = self.providers.iter().any(|provider| match &provider.keys {
            _ if provider.issuer != identity.provider.issuer => false,
            Keys::ApiKeys(keys) => keys.values().any(|key| key.subject == identity.subject),
            _ => true,
        });
        match identity.check_revocation(&self.revoked) {
            _ if !may_sign_in => Some(Revocation::User),
            Err(TokenError::Revoked("subjects")) => Some(Revocation::User),
            Err(_) => Some(Revocation::Token),
            Ok(()) => None,
        }
    }
}

impl Source {
    fn is_like(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Program(own), Self::Program(other)) => own == other,
            (Self::Sse(own, own_client), Self::Sse(other, other_client)) => {
                own == other && own_client.is_like(other_client)
            }
            _ => false,
        }
    }
}

/// A server that is reached over one long-lived channel for each user.
#[derive(Clone, PartialEq)]
pub enum Duplex {
    Program(Program),
    Sse(SseServer),
}

/// Stands for the caller in `command`, `env` and `cwd`.
pub const USER_PLACEHOLDER: &str = "{user}";

#[derive(Clone, PartialEq)]
pub struct Program {
    pub recipe: Recipe,
    pub idle_timeout: Duration,
    pub max_processes: usize,
}

/// What a process is made from. When any of it changes, those that run are out of date.
#[derive(Clone, PartialEq)]
pub struct Recipe {
    /// An absolute path, or a bare name for `PATH` to find.
    pub executable: String,
    pub arguments: Vec<String>,
    pub env: BTreeMap<String, Secret>,
    /// Absolute.
    pub cwd: Option<String>,
    pub sharing: Sharing,
}

/// Whether each caller gets a process of the program, or all share one. Default: "per-user".
#[derive(Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Sharing {
    #[default]
    PerUser,
    Shared,
}
