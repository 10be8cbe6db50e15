//! The tools that answer from the caller's token alone.

use std::time::SystemTime;

use serde_json::{Value, json};

use crate::auth::identity::Identity;
use crate::base::crypto::{digest, hex};

pub fn whoami(caller: Option<&Identity>) -> Value {
    json!({
        "userId": caller.map(|it| &it.subject),
        "userEmail": caller.and_then(|it| it.email.as_ref()),
        "sessionId": caller.and_then(|it| it.session.as_ref()),
        "scopes": caller.map_or(&[][..], |it| &it.scopes),
        "timestamp": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
    })
}

/// ChatGPT's profile. Its `id` must hold no name or address, which some providers' `sub` does.
pub fn profile(caller: &Identity) -> Value {
    let mut profile = json!({ "id": hex(&digest(&[b"profile\0", &caller.user[..]].concat())[..16]) });
    let claim = |name| caller.claim(name)?.as_str().filter(|text| !text.is_empty());
    let known = [("name", claim("name")), ("email", caller.email.as_deref()), ("nickname", claim("nickname"))];
    for (member, text) in known {
        if let Some(text) = text {
            profile[member] = text.into();
        }
    }
    profile
}
