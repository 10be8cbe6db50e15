//! The query parameters that `forward_query` passes on.

use std::borrow::Cow;
use std::io;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::base::net::{HttpUrl, NetError};
use crate::protocol::names::fold;

/// Common servers take a request line of 8 KiB.
pub const MAX_SIZE: usize = 4096;
/// A comma is left, since some servers split a list before they decode it.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b',');

/// Those of the client's parameters that are among `names`, or `None` if they are too large. They
/// are encoded anew, so that a server which splits at `;` finds no other name in a value.
pub fn select(sent: &str, names: &[String]) -> Option<String> {
    let mut selected = String::new();
    if names.is_empty() {
        return Some(selected);
    }
    for pair in sent.split('&') {
        let (name, value) = split(pair);
        if !names.iter().any(|wanted| wanted.as_bytes() == name) {
            continue;
        }
        selected.extend((!selected.is_empty()).then_some('&'));
        selected.extend(percent_encode(&name, ESCAPED));
        if let Some(value) = value {
            selected.push('=');
            push_value(&mut selected, value);
        }
        if selected.len() > MAX_SIZE {
            return None;
        }
    }
    Some(selected)
}

/// `target` with the `selected` parameters, but for those whose name it has already, or that are `closed`.
pub fn join<'a>(target: &'a HttpUrl, selected: &str, closed: &[String]) -> Result<Cow<'a, HttpUrl>, NetError> {
    if selected.is_empty() {
        return Ok(Cow::Borrowed(target));
    }
    let own = target.url().query_pairs().map(|(name, _)| fold(&name));
    let taken: Vec<_> = own.chain(closed.iter().map(|name| fold(name))).collect();
    let is_free = |pair: &&str| !taken.contains(&fold(&String::from_utf8_lossy(&split(pair).0)));
    let free: Vec<_> = selected.split('&').filter(is_free).collect();
    if free.is_empty() {
        return Ok(Cow::Borrowed(target));
    }
    let too_long = || NetError::Connect(io::Error::other("with the forwarded query, its URL is too long"));
    target.with_query(&free.join("&")).map(Cow::Owned).ok_or_else(too_long)
}

/// The name is decoded, and the value is not.
fn split(pair: &str) -> (Vec<u8>, Option<&str>) {
    let (name, value) = pair.split_once('=').map_or((pair, None), |(name, value)| (name, Some(value)));
    (decode(name), value)
}

/// `a,b` and `a%2Cb` stay apart.
fn push_value(out: &mut String, sent: &str) {
    let items = sent.split(',').map(|item| percent_encode(&decode(item), ESCAPED).to_string().replace(',', "%2C"));
    out.push_str(&items.collect::<Vec<_>>().join(","));
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(&text.replace('+', " ")).collect()
}
