//! The proof that a call was judged and allowed.

use std::sync::Arc;

use super::denial::Denial;
use super::judge::Standing;
use super::lookup::Policy;
use super::requirement::Requirement;
use crate::auth::identity::{Caller, Identity};
use crate::auth::rate::Rate;
use crate::base::budget::Charge;
use crate::protocol::mcp::{Call, Message, Method};

/// Proof that `caller` may make `call`. Only [`Policy::decide`] makes one, and it owns the bytes
/// that were judged, with their arguments set, so what was checked is what is sent.
pub struct Permit {
    caller: Caller,
    call: Call,
    standing: Standing,
    limits: Vec<Limit>,
    is_lookup: bool,
}

/// A rate limit that a call counts against.
#[derive(Debug, PartialEq)]
pub struct Limit {
    pub rule: String,
    pub rate: Rate,
    /// Once for each object under the rule that the call names.
    pub count: u32,
}

impl Permit {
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

    /// Marks a list request whose answer is to decide another call of this caller.
    pub fn for_lookup(self) -> Self {
        Self { is_lookup: true, ..self }
    }

    pub fn is_lookup(&self) -> bool {
        self.is_lookup
    }

    pub fn limits(&self) -> &[Limit] {
        &self.limits
    }

    /// For a body that was rewritten, which the request's own charge does not cover.
    pub fn under(self, charge: Charge) -> Self {
        if charge.size() == 0 { self } else { Self { call: self.call.guarded_by(charge), ..self } }
    }
}

impl Policy<'_> {
    pub fn decide(&self, caller: Caller, call: Call) -> Result<Permit, Denial> {
        let who = caller.identity().map(Arc::as_ref);
        let standing = self.judge(who, call.messages())?;
        let call = self.with_ruled_arguments(who, call)?;
        Ok(Permit { limits: self.limits(call.messages()), caller, call, standing, is_lookup: false })
    }

    pub(super) fn limits(&self, messages: &[Message]) -> Vec<Limit> {
        let mut limits = Vec::new();
        for message in messages {
            for target in &message.targets {
                count_once(&mut limits, &self.written(target));
            }
            if matches!(message.method, Method::Unknown | Method::ListSkills) {
                count_once(&mut limits, &[Requirement::by_default(self.rules)]);
            }
        }
        limits
    }
}

/// Counts one object, however many of its `requirements` lead to the same limit.
fn count_once(limits: &mut Vec<Limit>, requirements: &[Requirement<'_>]) {
    let mut counted = Vec::new();
    for found in requirements.iter().filter_map(|requirement| requirement.rate_limit) {
        let rule = found.source.name();
        if counted.contains(&rule) {
            continue;
        }
        counted.push(rule);
        match limits.iter_mut().find(|limit| limit.rule == rule) {
            Some(limit) => limit.count += 1,
            None => limits.push(Limit { rule: rule.to_owned(), rate: found.value, count: 1 }),
        }
    }
}
