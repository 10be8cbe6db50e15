//! The proof that a call was judged and allowed.

use std::sync::Arc;

use super::{BackendId, Cause, Denial, Policy, Requirement, Resolved, Rule, ServerSet, Standing};
use crate::auth::identity::{Caller, Identity};
use crate::auth::rate::Rate;
use crate::base::budget::Charge;
use crate::protocol::mcp::{Call, Method, Target};

/// Proof that `caller` may make `call`. Only [`Policy::decide`] makes one for a call that names a
/// tool, and it owns the bytes that were judged, so what was checked is what is sent.
#[derive(Clone)]
pub struct Permit {
    caller: Caller,
    call: Call,
    standing: Standing,
    purpose: Purpose,
    /// `None` for a call that names nothing that one backend has.
    backend: Option<BackendId>,
    /// The servers that may get a request of this caller.
    servers: ServerSet,
    /// For `subscriptions/listen`, the backend of each resource.
    subscribed: Vec<Option<BackendId>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Call,
    /// A list request whose answer is to decide another call of this caller.
    Lookup,
    /// A request of Doorward itself.
    Gateway,
}

/// A rate limit that a call counts against.
pub struct Limit {
    pub rule: Arc<Rule>,
    pub rate: Rate,
    /// Once for each object under the rule that the call names.
    pub count: u32,
}

impl Permit {
    /// For Doorward's own requests, which [`Self::for_other`] then makes. They call no tool.
    pub fn of_gateway(call: Call) -> Option<Self> {
        let (caller, standing, purpose) = (Caller::ANONYMOUS, Standing::AsCaller, Purpose::Gateway);
        let names_nothing = call.targets().next().is_none();
        let permit =
            Self { caller, call, standing, purpose, backend: None, servers: ServerSet::NONE, subscribed: Vec::new() };
        names_nothing.then_some(permit)
    }

    /// A permit for a request that goes with this one, such as a handshake or a list's next page.
    /// `None` if `call` names an object that this one does not. Doorward itself may read any resource.
    pub fn for_other(&self, call: Call) -> Option<Self> {
        let is_covered = |target: &Target| {
            self.is_gateway() && matches!(target, Target::Resource(_))
                || self.call.targets().any(|judged| judged == target)
        };
        let is_covered = call.targets().all(is_covered);
        is_covered.then(|| Self { call, ..self.clone() })
    }

    pub fn call(&self) -> &Call {
        &self.call
    }

    pub fn caller(&self) -> &Caller {
        &self.caller
    }

    pub fn standing(&self) -> Standing {
        self.standing
    }

    /// Who the upstream is told is calling: nobody, if the caller met only a rule's `noauth` half.
    pub fn acting(&self) -> Option<&Arc<Identity>> {
        self.caller.identity().filter(|_| self.standing == Standing::AsCaller)
    }

    pub fn backend(&self) -> Option<BackendId> {
        self.backend
    }

    pub fn servers(&self) -> ServerSet {
        self.servers
    }

    /// The URIs of a `subscriptions/listen` that are `backend`'s.
    pub fn subscribed_at(&self, backend: BackendId) -> impl Iterator<Item = &str> {
        let all = self.call.targets().zip(&self.subscribed);
        all.filter(move |(_, owner)| **owner == Some(backend)).map(|(target, _)| target.name())
    }

    pub fn is_lookup(&self) -> bool {
        self.purpose == Purpose::Lookup
    }

    pub fn is_gateway(&self) -> bool {
        self.purpose == Purpose::Gateway
    }

    /// For a body that was rewritten, which the request's own charge does not cover.
    pub fn under(self, charge: Charge) -> Self {
        if charge.size() == 0 { self } else { Self { call: self.call.guarded_by(charge), ..self } }
    }
}

impl Policy<'_> {
    /// `resolved` is what [`Self::resolve`] made of `call`.
    pub fn decide(&self, caller: Caller, call: Call, resolved: &[Resolved]) -> Result<Permit, Denial> {
        let who = caller.identity().map(Arc::as_ref);
        let standing = self.judge(who, call.messages(), resolved)?;
        let is_listen = call.method() == Some(Method::Listen);
        let backend = if is_listen { None } else { self.backend_of(&call, resolved)? };
        let subscribed = resolved.iter().filter(|_| is_listen).map(|object| object.backend).collect();
        let servers = self.servers_for(who);
        let call = self.rewritten(who, call, resolved)?;
        Ok(Permit { caller, call, standing, purpose: Purpose::Call, backend, servers, subscribed })
    }

    /// A permit for the list request `call`, whose answer is to decide another call of this caller.
    pub fn decide_lookup(&self, caller: Caller, call: Call) -> Result<Permit, Denial> {
        let resolved = self.resolve(&call);
        Ok(Permit { purpose: Purpose::Lookup, ..self.decide(caller, call, &resolved)? })
    }

    pub fn limits(&self, call: &Call, resolved: &[Resolved]) -> Vec<Limit> {
        let mut limits = Vec::new();
        for object in resolved {
            count_once(&mut limits, object.requirements());
        }
        for _ in call.messages().iter().filter(|message| matches!(message.method, Method::Unknown | Method::ListSkills))
        {
            count_once(&mut limits, [&Requirement::by_default(self.rules)].into_iter());
        }
        limits
    }

    /// A message that names nothing goes where the endpoint's handshake goes: to its one upstream, if it has just one.
    fn backend_of(&self, call: &Call, resolved: &[Resolved]) -> Result<Option<BackendId>, Denial> {
        let Some(backend) = resolved.iter().find_map(|object| object.backend) else { return Ok(None) };
        let front = if self.rules.is_relay() {
            Some(BackendId::Upstream(0))
        } else {
            self.rules.servers.is_empty().then_some(BackendId::Local)
        };
        let unnamed = call.messages().iter().filter(|message| message.targets.is_empty()).map(|_| front);
        let mut all = resolved.iter().map(|object| object.backend.or(front)).chain(unnamed);
        if all.all(|other| other == Some(backend)) { Ok(Some(backend)) } else { Err(Cause::MixedBatch.into()) }
    }
}

/// Counts one object, however many of its `requirements` lead to the same limit.
fn count_once<'a>(limits: &mut Vec<Limit>, requirements: impl Iterator<Item = &'a Requirement>) {
    let mut counted = Vec::new();
    for (rate, rule) in requirements.filter_map(Requirement::rate_limit) {
        if counted.contains(&&rule.name) {
            continue;
        }
        counted.push(&rule.name);
        match limits.iter_mut().find(|limit| limit.rule.name == rule.name) {
            Some(limit) => limit.count += 1,
            None => limits.push(Limit { rule: rule.clone(), rate: *rate, count: 1 }),
        }
    }
}
