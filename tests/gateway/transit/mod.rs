//! What happens to a call once it is allowed, and how the gateway behaves as a running service.

mod apis;
mod arguments;
mod assets;
mod budget;
mod declared;
mod drain;
mod exchange;
mod faults;
mod forwarding;
mod handlers;
mod headers;
mod idle_rules;
mod lease;
mod limits;
mod lines;
mod listing;
mod lists;
mod lookups;
mod memory;
mod metrics;
mod mirrors;
mod networks;
mod oddities;
mod outbound;
mod rate;
mod records;
mod relay;
mod reload;
#[cfg(target_os = "linux")]
mod reload_faults;
mod revocation;
mod rig;
mod rules;
mod sdk;
mod secrets;
mod sessions;
mod several;
mod standalone;
mod sticky;
mod streams;
mod templates;
mod third_parties;

#[cfg(feature = "traces")]
mod traces;
mod validation;
mod views;
mod widgets;
mod wording;
