//! Who makes a request.

use std::sync::Arc;

use super::Identity;

/// Only a `Verifier` makes one that is signed in.
#[derive(Clone)]
pub struct Caller(pub(super) Option<Arc<Identity>>);

impl Caller {
    pub const ANONYMOUS: Self = Self(None);

    #[cfg(test)]
    pub fn signed_in(identity: Identity) -> Self {
        Self(Some(Arc::new(identity)))
    }

    pub fn identity(&self) -> Option<&Arc<Identity>> {
        self.0.as_ref()
    }
}
