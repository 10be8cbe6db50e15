//! Holds a call to its tools' `arguments` and `set_arguments`.

use serde_json::{Value, json};

use super::argument_rule::{ArgumentRule, Demand, Kind};
use super::denial::{Cause, Denial, Unfit};
use super::lookup::Policy;
use super::mirrors;
use crate::auth::identity::Identity;
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::{Call, Inputs, Message, Target, arguments};

impl<'a> Policy<'a> {
    /// The call as it is to be sent.
    pub(super) fn with_ruled_arguments(&self, who: Option<&Identity>, call: Call) -> Result<Call, Denial> {
        // A call that has been sent has no arguments left to judge. `argument_grounds` stands in for them.
        if call.body().is_empty() || self.ruled_tools(&call).next().is_none() {
            return Ok(call);
        }
        let (mut headers, mut all_params) = (call.headers().clone(), Vec::new());
        for message in call.messages() {
            let Some((tool, rule)) = self.rule_of(message) else {
                all_params.push(None);
                continue;
            };
            let demands = rule.demands(who)?;
            let inputs = match needs_inputs(&call, rule) {
                true => self.inputs(tool).ok_or(Cause::NoCatalog)?,
                false => None,
            };
            let mut params = call.params(message);
            let mut arguments = params.table("arguments").unwrap_or("{}").to_owned();
            for demand in &demands {
                meet(demand, inputs, &mut arguments).map_err(|why| demand.unmet(why))?;
            }
            mirrors::align(&mut headers, &call, inputs, &demands, &arguments)?;
            params.set("arguments", arguments);
            all_params.push(rule.set.map(|_| params.to_string()));
        }
        let mut call = call.with_params(all_params);
        *call.headers_mut() = headers;
        Ok(call)
    }

    /// Stands for all that the call's arguments are held to. `None` if they are held to nothing.
    pub fn argument_grounds(&self, who: Option<&Identity>, call: &Call) -> Option<Digest> {
        let describe = |it: &Demand<'_>| json!([it.name, it.kind == Kind::Set, it.value]);
        let mut grounds = None;
        for (tool, rule) in self.ruled_tools(call) {
            let demands = rule.demands(who).ok().map(|all| Value::from_iter(all.iter().map(describe)));
            grounds = Some(digest(json!([grounds, tool, demands]).to_string().as_bytes()));
        }
        grounds
    }

    /// The most bytes that the body has once its arguments are set. 0 if it is sent as it came.
    pub fn rewritten_size(&self, who: Option<&Identity>, call: &Call) -> usize {
        // Each step of a name may need quotes and braces, and the call the member `arguments`.
        let growth = |it: &Demand<'_>| 16 + 6 * it.name.len() + it.value.to_string().len();
        let mut size = 0;
        for (_, rule) in self.ruled_tools(call).filter(|(_, rule)| rule.set.is_some()) {
            size = size.max(call.body().len());
            size += rule.demands(who).iter().flatten().filter(|it| it.kind == Kind::Set).map(growth).sum::<usize>();
        }
        size
    }

    /// Whether judging `call` reads its arguments.
    pub fn reads_arguments(&self, call: &Call) -> bool {
        self.ruled_tools(call).next().is_some()
    }

    /// Whether `call` needs the schema of `target`, and no list at hand has it.
    pub fn lacks_inputs(&self, call: &Call, target: &Target) -> bool {
        let Target::Tool(tool) = target else { return false };
        let rule = ArgumentRule::of(self.rules, tool);
        !rule.is_empty() && needs_inputs(call, rule) && self.inputs(tool).is_none()
    }

    fn ruled_tools<'c>(&self, call: &'c Call) -> impl Iterator<Item = (&'c str, ArgumentRule<'a>)> {
        call.messages().iter().filter_map(|message| self.rule_of(message))
    }

    fn rule_of<'m>(&self, message: &'m Message) -> Option<(&'m str, ArgumentRule<'a>)> {
        let Some(Target::Tool(tool)) = message.targets.first() else { return None };
        let rule = ArgumentRule::of(self.rules, tool);
        (!rule.is_empty()).then_some((tool, rule))
    }
}

/// Only the tool's schema says which header repeats an argument, and how a name with dots is read.
fn needs_inputs(call: &Call, rule: ArgumentRule<'_>) -> bool {
    mirrors::are_in_use(call) || rule.names().any(|name| name.contains('.'))
}

fn meet(demand: &Demand<'_>, inputs: Option<&Inputs>, text: &mut String) -> Result<(), Unfit> {
    let path = inputs.and_then(|inputs| inputs.path_of(demand.name));
    if demand.kind == Kind::Set {
        let path = path.unwrap_or_else(|| demand.name.split('.').collect());
        *text = arguments::set(text, &path, &demand.value.to_string())?;
        return Ok(());
    }
    let readings = arguments::readings(text, demand.name)?;
    // A reading that the tool ignores must not stand in for the one that it takes.
    if readings.is_empty() || path.is_some_and(|path| arguments::at(text, &path).is_none()) {
        return Err(Unfit::Missing);
    }
    let allowed = || demand.value.as_array().into_iter().flatten().chain([demand.value]);
    let is_allowed = |found: &String| allowed().any(|value| arguments::equals(found, value));
    if readings.iter().all(is_allowed) { Ok(()) } else { Err(Unfit::OtherValue) }
}
