//! One resource, and the endpoint behind it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use prometheus::IntGauge;

use super::lookups::Lookups;
use super::record::Recorder;
use super::rule_watch::RuleWatch;
use super::{Endpoint, ServerSettings};
use crate::auth::identity::Verifier;
use crate::auth::oauth::Resource;
use crate::auth::policy::{Policy, ToolList};
use crate::auth::rate::Limiter;
use crate::backends::{Backend, Lister, ReplyLimits};
use crate::base::budget::Allowance;
use crate::protocol::mcp::{Call, Target};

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
    pub backend: Backend,
    /// `None` where no declared scheme counts.
    pub lister: Option<Arc<Lister>>,
    pub _rule_watch: Option<RuleWatch>,
    pub lookups: Lookups,
    /// About what Doorward's own entries add to a list.
    pub local_entries_size: usize,
    pub limiter: Limiter,
    pub recorder: Arc<Recorder>,
    pub open_streams: IntGauge,
    pub quirks: Quirks,
}

/// What the upstream has been seen to do.
#[derive(Default)]
pub(super) struct Quirks {
    pub gives_empty_cursors: AtomicBool,
    pub lacks_a_list: AtomicBool,
}

impl Route {
    pub fn server(&self) -> &ServerSettings {
        &self.service.server
    }

    /// Doorward's own list of the upstream's tools, unless it is missing. It never waits.
    pub fn catalog(&self) -> Option<Arc<ToolList>> {
        self.service.lister.as_ref()?.own_list().usable()
    }

    /// Whether `call` names a tool that the config of `earlier` served by itself, and this one does not.
    pub(super) fn lost_a_tool_of(&self, call: &Call, earlier: &Self) -> bool {
        let serves = |route: &Self, name: &str| route.resource.endpoint.rules.local_tools.contains(name);
        let mut targets = call.messages().iter().flat_map(|message| &message.targets);
        targets.any(|target| matches!(target, Target::Tool(name) if serves(earlier, name) && !serves(self, name)))
    }

    /// Whether `call` takes a header or a parameter of its client's to the upstream. Doorward's own list
    /// was read without those, and the upstream may declare other schemes with them.
    pub(super) fn has_own_view(&self, call: &Call) -> bool {
        let endpoint = &self.service.endpoint;
        let sends_header = endpoint.backends.forwarding.headers.iter().any(|name| call.headers().contains_key(name));
        (sends_header || !call.query().is_empty())
            && endpoint.backends.upstream.as_ref().is_some_and(|it| it.remote().is_some())
    }

    /// The policy for `call`, in which `own_list` counts only if it was read under the call's view.
    pub(super) fn policy_for<'a>(&'a self, call: &Call, own_list: Option<&'a ToolList>) -> Policy<'a> {
        let policy = self.resource.policy(own_list);
        if self.has_own_view(call) { policy.without_own_list() } else { policy }
    }

    /// For what decides nothing: the scopes that are advertised, and the names in metrics.
    pub fn last_catalog(&self) -> Option<Arc<ToolList>> {
        self.service.lister.as_ref()?.last_known()
    }

    pub(super) fn room(&self, allowance: &Allowance) -> ReplyLimits {
        ReplyLimits { allowance: allowance.clone(), limit: self.server().max_response_size }
    }
}

impl Service {
    /// How long the rest of a reply may take, where it is no stream to the client.
    pub fn patience(&self) -> Duration {
        self.endpoint.backends.upstream.as_ref().map_or(Duration::ZERO, |upstream| upstream.timeout)
    }

    /// How long a call waits for its caller's own list.
    pub fn list_patience(&self) -> Duration {
        self.lister.as_ref().map_or(self.patience(), |lister| lister.patience())
    }

    /// Looks whether a message that is being relayed says that the upstream's tools have changed.
    pub fn watch(&self, message: &[u8]) {
        if let Some(lister) = &self.lister {
            lister.watch(message);
        }
    }
}
