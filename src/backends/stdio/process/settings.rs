//! What the processes of an endpoint take from the config. A reload replaces it under them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::auth::identity::{Identity, Keys, Revoked, TokenError};
use crate::backends::{BackendSettings, Context};
use crate::base::secret::Secret;

#[derive(Clone)]
pub struct Settings {
    pub endpoint: Arc<BackendSettings>,
    pub program: Arc<Program>,
    pub timeout: Duration,
    pub max_line: usize,
    revoked: Arc<Revoked>,
}

/// What has become of the caller that a process was started for.
#[derive(PartialEq)]
pub enum Standing {
    Good,
    /// The token has been revoked, and the user may have others.
    TokenRevoked,
    UserRevoked,
}

impl Settings {
    /// `None` unless the endpoint's upstream is a program.
    pub fn of(context: &Context, endpoint: &Arc<BackendSettings>) -> Option<Self> {
        let upstream = endpoint.upstream.as_ref()?;
        Some(Self {
            endpoint: endpoint.clone(),
            program: upstream.program()?.clone(),
            timeout: upstream.timeout,
            max_line: context.max_response_size,
            revoked: context.revoked.clone(),
        })
    }

    /// The same, with the revocations of a later config.
    pub fn under(&self, context: &Context) -> Self {
        Self { revoked: context.revoked.clone(), ..self.clone() }
    }

    pub fn standing(&self, identity: &Identity) -> Standing {
        let mut providers = self.endpoint.auth.providers.iter().map(|accepted| &accepted.provider);
        let may_sign_in = providers.any(|provider| match &provider.keys {
            _ if provider.issuer != identity.provider.issuer => false,
            Keys::ApiKeys(keys) => keys.values().any(|key| key.subject == identity.subject),
            _ => true,
        });
        match identity.check_revocation(&self.revoked) {
            _ if !may_sign_in => Standing::UserRevoked,
            Err(TokenError::Revoked("subjects")) => Standing::UserRevoked,
            Err(_) => Standing::TokenRevoked,
            Ok(()) => Standing::Good,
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
