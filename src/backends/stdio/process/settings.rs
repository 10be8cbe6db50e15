//! What the processes of an endpoint take from one config.

use crate::backends::Upstream;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use super::opening::Eras;
use crate::auth::identity::{Identity, Keys, Provider, Revoked, TokenError};
use crate::backends::{BackendSettings, Context};
use crate::base::secret::Secret;
use crate::base::sync::Locked;

pub struct Settings {
    /// The endpoint's name.
    pub endpoint: String,
    pub program: Arc<Program>,
    /// Counts the reloads that have changed the recipe.
    pub generation: u64,
    pub timeout: Duration,
    pub max_line: usize,
    /// What this generation's processes have shown.
    pub(super) eras: Arc<Locked<Eras>>,
    pub(super) providers: Vec<Arc<Provider>>,
    pub(super) revoked: Arc<Revoked>,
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
        program: &Arc<Program>,
        earlier: Option<&Self>,
    ) -> Self {
        let (generation, eras) = match earlier {
            Some(earlier) if earlier.program.recipe == program.recipe => (earlier.generation, earlier.eras.clone()),
            earlier => (earlier.map_or(0, |earlier| earlier.generation + 1), Arc::default()),
        };
        Self {
            endpoint: endpoint.endpoint.clone(),
            program: program.clone(),
            generation,
            timeout: upstream.timeout,
            max_line: context.max_response_size,
            eras,
            providers: endpoint.auth.providers.iter().map(|accepted| accepted.provider.clone()).collect(),
            revoked: context.revoked.clone(),
        }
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
