//! One resource, and the endpoint behind it.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntGauge;

use super::record::Recorder;
use super::shaping::ListState;
use super::{Endpoint, ServerSettings};
use crate::auth::identity::{Caller, Verifier};
use crate::auth::oauth::Resource;
use crate::auth::policy::View;
use crate::auth::rate::Limiter;
use crate::backends::{Backends, ReplyLimits};
use crate::base::budget::Allowance;

pub struct Route {
    pub resource: Resource,
    /// Under `public_url`.
    pub(super) path: String,
    pub(super) service: Arc<Service>,
}

/// What an endpoint's routes share.
pub(super) struct Service {
    pub server: Arc<ServerSettings>,
    pub endpoint: Arc<Endpoint>,
    pub verifier: Verifier,
    pub backends: Arc<Backends>,
    pub lists: ListState,
    pub limiter: Limiter,
    pub recorder: Arc<Recorder>,
    pub open_streams: IntGauge,
}

impl Route {
    pub fn server(&self) -> &ServerSettings {
        &self.service.server
    }

    /// For what decides nothing: the scopes that are advertised, and the names in metrics.
    pub fn last_known(&self) -> View {
        self.service.backends.catalog.last_known()
    }

    pub(super) fn reply_limits(&self, allowance: &Allowance) -> ReplyLimits {
        ReplyLimits { allowance: allowance.clone(), limit: self.server().max_response_size }
    }
}

impl Service {
    /// How long the rest of a reply may take, where it is no stream to the client.
    pub fn reply_timeout(&self) -> Duration {
        self.endpoint.backends.upstreams.iter().map(|upstream| upstream.timeout).max().unwrap_or_default()
    }

    /// Looks whether a relayed message tells `caller` that the upstream's tools have changed.
    pub fn watch(&self, caller: &Caller, message: &[u8]) {
        self.backends.relayed().inspect(|server| server.notices.watch(caller, message));
    }
}
