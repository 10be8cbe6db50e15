//! How an endpoint's upstream is reached.

use std::sync::Arc;

use super::stdio::Host;
use super::{BackendSettings, Remote, Transport};
use crate::backends::Context;

#[derive(Clone)]
pub enum Way {
    Http(Arc<Remote>),
    Stdio(Arc<Host>),
}

impl Way {
    /// `None` if the endpoint has no upstream. A program's processes carry over from `earlier`, or else end.
    pub fn to(context: &Context, endpoint: &Arc<BackendSettings>, earlier: Option<&Self>) -> Option<Self> {
        let host = Host::start(context, endpoint, earlier.and_then(Self::host));
        match &endpoint.upstream.as_ref()?.transport {
            Transport::Http(remote) => Some(Self::Http(remote.clone())),
            Transport::Stdio(_) => host.map(Self::Stdio),
        }
    }

    pub fn host(&self) -> Option<&Arc<Host>> {
        match self {
            Self::Http(_) => None,
            Self::Stdio(host) => Some(host),
        }
    }
}
