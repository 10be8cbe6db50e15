//! Whether a token is an access token.

use serde_json::{Map, Value};

use super::{Kind, Provider};
use crate::base::problem::Problem;
use crate::base::telemetry::clip;

const IF_ID_TOKEN: &str = "send the access token, or if this is one, set the provider's accept_id_tokens = true";

/// A provider signs all its tokens with one key, so only their content tells the kinds apart
/// (RFC 8725, sections 3.11 and 3.12).
pub fn check(typ: Option<&str>, claims: &Map<String, Value>, provider: &Provider) -> Result<(), Problem> {
    let takes_id_tokens = provider.shape.accept_id_tokens;
    let typ = typ.unwrap_or("jwt").to_ascii_lowercase();
    let typed_as_access = match typ.strip_prefix("application/").unwrap_or(&typ) {
        "at+jwt" => true,
        "jwt" | "jose" | "jws" => false,
        "id_token+jwt" if takes_id_tokens => false,
        _ => return Err(Problem::new(format!("expected `typ` JWT or at+jwt, found {}", clip(&typ)), "")),
    };
    let has = |name: &str| claims.contains_key(name);
    let says = |name: &str, kinds: &[&str]| {
        let found = claims.get(name).and_then(Value::as_str);
        found.is_some_and(|found| kinds.iter().any(|kind| kind.eq_ignore_ascii_case(found)))
    };
    let granted = typed_as_access || provider.scope_claims.iter().any(|name| has(name));
    // An ID token may have an app's own `events`. Those of a logout token are named by URI (RFC 8417).
    let is_event = |events: &Map<String, Value>| !takes_id_tokens || events.keys().any(|name| name.contains(':'));
    let never = [
        ("events", claims.get("events").and_then(Value::as_object).is_some_and(is_event) && !granted),
        ("token_use", says("token_use", &["refresh", "refresh_token"])),
        ("typ", says("typ", &["Refresh", "Offline", "Logout"])),
        // Descope's.
        ("drn", says("drn", &["DSR"])),
    ];
    if let Some(claim) = first_marked(never) {
        let what = format!("its `{claim}` claim marks a refresh token, logout token or the like");
        return Err(Problem::new(what, "send the access token"));
    }
    if takes_id_tokens {
        return Ok(());
    }
    let of_id_tokens = [
        ("linked_accounts", has("linked_accounts") && (provider.kind == Kind::Privy || provider.issuer == "privy.io")),
        ("at_hash", has("at_hash")),
        ("c_hash", has("c_hash")),
        ("nonce", has("nonce") && !granted),
        ("token_use", says("token_use", &["id", "id_token"])),
        ("typ", says("typ", &["ID"])),
    ];
    if let Some(claim) = first_marked(of_id_tokens) {
        return Err(Problem::new(
            format!("its `{claim}` claim marks an ID token, identity token or the like"),
            IF_ID_TOKEN,
        ));
    }
    match provider.kind.preset().access_marker.filter(|marker| !granted && !has(marker)) {
        Some(marker) => {
            Err(Problem::new(format!("it lacks both scopes and `{marker}`, as an ID token does"), IF_ID_TOKEN))
        }
        None => Ok(()),
    }
}

fn first_marked(marks: impl IntoIterator<Item = (&'static str, bool)>) -> Option<&'static str> {
    marks.into_iter().find_map(|(claim, marked)| marked.then_some(claim))
}
