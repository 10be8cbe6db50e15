//! What the catalog knows of an endpoint's servers at one moment, for one caller.

use std::sync::Arc;

use smallvec::SmallVec;

use super::{BackendId, ListedTool, Listing, Resolved};

/// By the index of the server. Of one that it has no entry for, nothing is known.
#[derive(Clone, Default)]
pub struct View(pub SmallVec<[ServerView; 1]>);

#[derive(Clone, Default)]
pub struct ServerView {
    /// The last list that Doorward read under its own name. That it lacks a tool says nothing:
    /// servers list tools per user and per session.
    pub own: Option<Arc<Listing>>,
    /// Whether `own` may decide on this call. If not, it only routes, and names tools in metrics.
    pub is_current: bool,
    /// The list that this caller is given, read to its end.
    pub callers: Option<Arc<Listing>>,
}

/// What a view says of one tool of one server.
pub(super) enum Knowledge<'a> {
    Known(&'a Arc<ListedTool>),
    Absent,
    /// The caller's list would tell.
    Unknown,
}

impl View {
    pub const UNKNOWN: &Self = &Self(SmallVec::new_const());

    /// Each server's list is known in full, and is everybody's. `None` for one that is not known.
    pub fn complete(listings: impl IntoIterator<Item = Option<Arc<Listing>>>) -> Self {
        Self(listings.into_iter().map(|own| ServerView { callers: own.clone(), own, is_current: true }).collect())
    }

    pub fn server(&self, index: usize) -> &ServerView {
        static UNKNOWN: ServerView = ServerView { own: None, is_current: false, callers: None };
        self.0.get(index).unwrap_or(&UNKNOWN)
    }

    /// Cuts the caller's lists down to what a call names. A running call keeps this, to be judged
    /// again while no list can be read.
    pub fn kept_for(mut self, resolved: &[Resolved]) -> Self {
        for (index, server) in self.0.iter_mut().enumerate().filter(|(_, server)| server.callers.is_some()) {
            let mut kept = Listing::default();
            for resolved in resolved {
                for object in resolved.with_tools().filter(|object| object.backend == Some(BackendId::Upstream(index)))
                {
                    match &object.tool {
                        Some(tool) => kept.insert(object.own_name(), tool.clone()),
                        None => kept.insert_name(object.kind, object.own_name()),
                    }
                }
            }
            server.callers = Some(Arc::new(kept));
        }
        self
    }
}

impl ServerView {
    /// The lists that may decide, Doorward's own first.
    pub(super) fn deciding(&self) -> impl Iterator<Item = &Arc<Listing>> {
        self.own.iter().filter(|_| self.is_current).chain(&self.callers)
    }

    /// Every list, also one that only routes.
    pub(super) fn all(&self) -> impl Iterator<Item = &Arc<Listing>> {
        self.own.iter().chain(&self.callers)
    }

    pub(super) fn tool(&self, name: &str) -> Knowledge<'_> {
        match self.deciding().find_map(|listing| listing.tool(name)) {
            Some(tool) => Knowledge::Known(tool),
            None if self.callers.is_some() => Knowledge::Absent,
            None => Knowledge::Unknown,
        }
    }
}
