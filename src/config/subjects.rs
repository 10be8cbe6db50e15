//! Whether a backend could take the users of two providers for one.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Checker, Key};
use crate::gateway::Endpoint;

/// Every assertion has Doorward as its `iss`, so `sub` alone must tell apart all who reach one audience.
pub(super) fn check(endpoints: &[Arc<Endpoint>], checker: &mut Checker<'_>) {
    let asserting = || endpoints.iter().filter_map(|it| Some((it, it.backends.credentials.assertion.as_ref()?)));
    for (endpoint, assertion) in asserting().filter(|(_, assertion)| assertion.qualify_subject.is_none()) {
        let alike = asserting().filter(|(_, other)| other.audience == assertion.audience);
        let providers: Vec<_> =
            alike.flat_map(|(endpoint, _)| &endpoint.auth.providers).map(|it| &it.provider).collect();
        if providers.iter().all(|provider| provider.issuer == providers[0].issuer) {
            continue;
        }
        let names: BTreeSet<_> = providers.iter().map(|provider| provider.name.as_str()).collect();
        let why = format!(
            "users of {} who have the same id get the same `sub` here; set qualify_subject = true to put the \
             provider's name before it, or false if one id is one person",
            Vec::from_iter(names).join(" and ")
        );
        checker.warn(&Key::root("endpoints").at(&endpoint.name).at("assertion"), why);
    }
}
