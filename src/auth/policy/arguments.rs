//! Holds a call to its tools' `arguments` and `set_arguments`, and gives it the names that its backend knows.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{BackendId, Cause, Denial, Given, Policy, Resolved, Rule, Unfit, mirrors};
use crate::auth::identity::Identity;
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::json::{EXACT, Object, quote};
use crate::protocol::mcp::{Call, Inputs, Method, Target, arguments};

/// One ruled argument, with the caller's claim in place of its name.
pub(super) struct Demand<'a> {
    pub name: &'a str,
    /// Whether it is set to `value`, rather than checked against it.
    pub is_set: bool,
    pub value: &'a Value,
    is_claim: bool,
    rule: &'a Arc<Rule>,
}

impl Policy<'_> {
    /// The call as it is to be sent.
    pub(super) fn rewritten(&self, who: Option<&Identity>, call: Call, resolved: &[Resolved]) -> Result<Call, Denial> {
        // A call that has been sent has no arguments left to judge. `argument_grounds` stands in for them.
        if call.body().is_empty() || !self.reads_body(&call, resolved) {
            return Ok(call);
        }
        let (mut headers, mut all_params, mut objects) = (call.headers().clone(), Vec::new(), resolved.iter());
        for message in call.messages() {
            let named: Vec<_> = objects.by_ref().take(message.targets.len()).collect();
            let ([target], [object]) = (&message.targets[..], &named[..]) else {
                all_params.push(None);
                continue;
            };
            let mut params = call.params(message);
            let (demands, inputs) = (demands(object, who)?, object.tool.as_ref().map(|tool| &tool.inputs));
            let mut arguments = call.text(&message.spans.arguments).unwrap_or("{}").to_owned();
            for demand in &demands {
                demand.meet(inputs, &mut arguments).map_err(|why| demand.unmet(why))?;
            }
            if !demands.is_empty() {
                mirrors::align(&mut headers, &call, inputs, &demands, &arguments)?;
            }
            if let Some(inputs) = inputs.filter(|_| self.checks_mirrors(&call, object))
                && let Some(name) = inputs.contradicted_header(&arguments, &headers)
            {
                return Err(Cause::Header(name.clone()).into());
            }

            let (sets, renames) = (demands.iter().any(|demand| demand.is_set), is_renamed(target, object));
            if sets {
                params.set("arguments", arguments);
            }
            if renames {
                rename(&mut params, message.method, object.own_name());
            }
            all_params.push((sets || renames).then(|| params.to_string()));
        }
        let mut call = call;
        *call.headers_mut() = headers;
        let unfit = || Cause::Argument { name: "arguments".to_owned(), why: Unfit::NoObject };
        call.with_params(all_params).map_err(|_| unfit().into())
    }

    /// Whether deciding on `call` reads its arguments, or rewrites it.
    pub fn reads_body(&self, call: &Call, resolved: &[Resolved]) -> bool {
        let is_ruled = |object: &Resolved| object.is_tool() && object.requirement.ruled_arguments().next().is_some();
        let reads =
            |(target, object)| is_ruled(object) || is_renamed(target, object) || self.checks_mirrors(call, object);
        call.targets().zip(resolved).any(reads)
    }

    /// Stands for all that a call's arguments are held to. `None` if they are held to nothing.
    pub fn argument_grounds(who: Option<&Identity>, resolved: &[Resolved]) -> Option<Digest> {
        let describe = |demand: &Demand<'_>| json!([demand.name, demand.is_set, demand.value]);
        let mut grounds = None;
        for tool in resolved {
            let demands = demands(tool, who).ok().map(|all| Vec::from_iter(all.iter().map(describe)));
            if demands.as_ref().is_none_or(|demands| !demands.is_empty()) {
                grounds = Some(digest(json!([grounds, tool.name, demands]).to_string().as_bytes()));
            }
        }
        grounds
    }

    /// The most bytes that the body has once it is rewritten. 0 if it is sent as it came.
    pub fn rewritten_size(who: Option<&Identity>, call: &Call, resolved: &[Resolved]) -> usize {
        // Each step of a name may need quotes and braces, and the call the member `arguments`.
        let of_argument = |demand: &Demand<'_>| 16 + 6 * demand.name.len() + demand.value.to_string().len();
        let growth = |(target, object): (&Target, &Resolved)| {
            let set = demands(object, who)
                .unwrap_or_default()
                .iter()
                .filter(|demand| demand.is_set)
                .map(of_argument)
                .sum::<usize>();
            set + if is_renamed(target, object) { 6 * object.own_name().len() } else { 0 }
        };
        match call.targets().zip(resolved).map(growth).sum::<usize>() {
            0 => 0,
            growth => call.body().len() + growth,
        }
    }

    /// A balancer may route on `Mcp-Param-*`, so the server that runs a tool must refuse one that the body contradicts.
    fn checks_mirrors(&self, call: &Call, object: &Resolved) -> bool {
        let is_the_server = |backend| match backend {
            BackendId::Local => true,
            BackendId::Upstream(index) => self.rules.servers[index].checks_mirrors,
        };
        let has_mirrors = object.tool.as_ref().is_some_and(|tool| !tool.inputs.mirrors.is_empty());
        has_mirrors && call.is_stateless() && object.backend.is_some_and(is_the_server)
    }
}

/// Those that set come first, so that the checks are of what is sent. Fails if `who` lacks a claim.
pub(super) fn demands<'a>(tool: &'a Resolved, who: Option<&'a Identity>) -> Result<Vec<Demand<'a>>, Denial> {
    let mut demands = Vec::new();
    for (part, is_set) in [(tool.requirement.set_arguments(), true), (tool.requirement.checked_arguments(), false)] {
        let Some((arguments, rule)) = part.filter(|_| tool.is_tool()) else { continue };
        for (name, given) in &arguments.0 {
            let value = match given {
                Given::Fixed(value) => value,
                Given::Claim(claim) => {
                    let lacking = || Cause::Argument { name: name.clone(), why: Unfit::NoClaim(claim.clone()) };
                    let found = who.and_then(|who| who.claim(claim)).filter(|value| names_something(value));
                    found.ok_or_else(|| lacking().by(rule))?
                }
            };
            demands.push(Demand { name, is_set, value, is_claim: matches!(given, Given::Claim(_)), rule });
        }
    }
    Ok(demands)
}

impl Demand<'_> {
    pub fn unmet(&self, why: impl Into<Unfit>) -> Denial {
        Cause::Argument { name: self.name.to_owned(), why: why.into() }.by(self.rule)
    }

    fn meet(&self, inputs: Option<&Inputs>, text: &mut String) -> Result<(), Unfit> {
        let unknown = Inputs::default();
        let inputs = inputs.unwrap_or(&unknown);
        if let Some((safe, own, _)) = inputs.alias_of(self.name) {
            *text = arguments::renamed(text, own, safe)?;
        }
        let name = inputs.listed_name(self.name);
        if self.is_set {
            *text = arguments::set(text, &inputs.place_of(&name), &self.value.to_string())?;
            return Ok(());
        }
        let readings = arguments::readings(text, &name)?;
        // A reading that the tool ignores must not stand in for one that it may take.
        if readings.is_empty() || inputs.paths_of(&name).iter().any(|path| arguments::at(text, path).is_none()) {
            return Err(Unfit::Missing);
        }
        // A list in the config is the choices, and is not itself one of them.
        let whole = Some(self.value).filter(|value| self.is_claim || !value.is_array());
        let allowed = || self.value.as_array().into_iter().flatten().chain(whole);
        let is_allowed = |found: &String| allowed().any(|value| arguments::equals(found, value));
        if readings.iter().all(is_allowed) { Ok(()) } else { Err(Unfit::OtherValue) }
    }
}

fn is_renamed(target: &Target, object: &Resolved) -> bool {
    target.name() != object.own_name()
}

fn rename(params: &mut Object<'_>, method: Method, name: &str) {
    match params.object("ref").filter(|_| method == Method::Complete) {
        Some(mut reference) => {
            reference.set("name", quote(name));
            let reference = reference.to_string();
            params.set("ref", reference);
        }
        None => params.set("name", quote(name)),
    }
}

/// A backend may take an empty value for "no filter". An integer past 64 bits was rounded when the
/// token was read, and may now be somebody else's.
fn names_something(claim: &Value) -> bool {
    match claim {
        Value::Null => false,
        Value::Bool(_) => true,
        Value::String(text) => !text.is_empty(),
        Value::Number(number) => !number.is_f64() || number.as_f64().is_some_and(|float| float.abs() < EXACT),
        Value::Array(items) => !items.is_empty() && items.iter().all(names_something),
        Value::Object(members) => !members.is_empty(),
    }
}
