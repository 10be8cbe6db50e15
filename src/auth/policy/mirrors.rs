//! Keeps `Mcp-Param-*` headers in step with the arguments that a rule names. A balancer routes on
//! them, so one that said something else would take a call to another customer's server.

use http::{HeaderMap, HeaderName};

use super::arguments::Demand;
use super::denial::{Denial, Unfit};
use crate::protocol::mcp::header::{self, PARAM_PREFIX};
use crate::protocol::mcp::{Call, Inputs, arguments};
use crate::protocol::names::resembles;

/// The revision that has batches has no such headers.
pub(super) fn are_in_use(call: &Call) -> bool {
    !call.is_batch() && (call.is_stateless() || call.headers().keys().any(is_mirror))
}

/// Whether a server would have a header to check against the arguments.
pub(super) fn are_sent(call: &Call) -> bool {
    call.is_stateless() && call.headers().keys().any(is_mirror)
}

/// `inputs` is `None` if nobody knows what these headers stand for. Then none is sent.
pub(super) fn align(
    headers: &mut HeaderMap,
    call: &Call,
    inputs: Option<&Inputs>,
    demands: &[Demand<'_>],
    text: &str,
) -> Result<(), Denial> {
    let Some(inputs) = inputs.filter(|_| are_in_use(call)) else {
        remove(headers, is_mirror);
        return Ok(());
    };
    for demand in demands {
        for mirror in inputs.mirrors.iter().filter(|mirror| is_within(&mirror.path.join("."), demand.name)) {
            let path: Vec<_> = mirror.path.iter().map(String::as_str).collect();
            let value = arguments::at(text, &path);
            hold(headers, mirror.header.as_str(), demand, value.as_deref())?;
            if demand.is_set {
                headers
                    .extend(value.as_deref().and_then(header::mirror_of).map(|value| (mirror.header.clone(), value)));
            }
        }
        // A header that is named after the argument passes for its mirror, unless the schema says whose it is.
        let named = format!("{PARAM_PREFIX}{}", demand.name);
        if !inputs.mirrors.iter().any(|mirror| is_alike(&mirror.header, &named)) {
            let value = arguments::readings(text, demand.name).unwrap_or_default().pop();
            hold(headers, &named, demand, value.as_deref())?;
        }
    }
    Ok(())
}

/// Of the client's headers that pass for `name`, those of a set argument go, and the others must say `value`.
fn hold(headers: &mut HeaderMap, name: &str, demand: &Demand<'_>, value: Option<&str>) -> Result<(), Denial> {
    if demand.is_set {
        remove(headers, |sent| is_alike(sent, name));
    }
    let mut sent = headers.iter().filter(|(sent, _)| is_alike(sent, name));
    match sent.all(|(_, sent)| value.is_some_and(|value| header::mirrors(sent, value))) {
        true => Ok(()),
        false => Err(demand.unmet(Unfit::OtherHeader)),
    }
}

fn is_mirror(name: &HeaderName) -> bool {
    name.as_str().starts_with(PARAM_PREFIX)
}

fn is_alike(header: &HeaderName, name: &str) -> bool {
    is_mirror(header) && resembles(header.as_str(), name)
}

fn is_within(name: &str, outer: &str) -> bool {
    name.strip_prefix(outer).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

fn remove(headers: &mut HeaderMap, goes: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = headers.keys().filter(|name| goes(name)).cloned().collect();
    for name in names {
        headers.remove(name);
    }
}
