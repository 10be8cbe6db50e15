//! Rate limits, and whom they are counted against.

use std::net::IpAddr;

use super::refusal::Fault;
use super::route::Route;
use crate::auth::identity::Caller;
use crate::auth::rate::Rate;
use crate::base::crypto::{Digest, digest};

/// The user, or else the address. One IPv6 client has a whole /64.
pub fn counted_as(caller: &Caller, address: IpAddr) -> Digest {
    match (caller.identity(), address) {
        (Some(identity), _) => identity.user,
        (None, IpAddr::V4(address)) => digest(&address.octets()),
        (None, IpAddr::V6(address)) => digest(&address.octets()[..8]),
    }
}

/// Counts `calls` against the limit of `rule`.
pub async fn count(route: &Route, who: Digest, rule: &str, rate: Rate, calls: u32) -> Result<(), Fault> {
    // With the rate in its key, a changed limit starts from a full bucket.
    let limit = format!("{}\0{rule}\0{rate}", route.resource.endpoint.resource);
    let key = digest(&[&who, limit.as_bytes()].concat());
    let taken = route.service.limiter.take(&key, rate, calls).await;
    taken.map_err(|wait| Fault::Rate { rate, rule: rule.to_owned(), wait })
}
