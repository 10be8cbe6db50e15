//! The one check that no secret reached a gateway's output. It runs when the gateway has exited,
//! because lines are written by another thread, a moment after the reply.

use std::collections::{BTreeMap, HashSet};
use std::net::SocketAddr;
use std::sync::Mutex;

use http::HeaderMap;

/// A shorter part of a credential, such as `Bearer`, may well be a word of the log.
const MIN_PART: usize = 16;
const SECRET_KEYS: [&str; 2] = ["secret = '", "api_key = '"];

/// The parts of every credential that was sent to each gateway.
static SENT: Mutex<BTreeMap<SocketAddr, HashSet<String>>> = Mutex::new(BTreeMap::new());

pub fn note_request(gateway: SocketAddr, headers: &HeaderMap) {
    let credentials = ["authorization", "x-api-key", "cookie"].iter().flat_map(|name| headers.get_all(*name));
    for credential in credentials.filter_map(|value| value.to_str().ok()) {
        SENT.lock().unwrap().entry(gateway).or_default().extend(parts(credential).map(str::to_owned));
    }
}

/// A line of `output` that holds a JWT, a part of a credential sent to `gateway`, or a secret written in `config`.
pub fn find<'a>(output: &'a str, gateway: SocketAddr, config: &str) -> Option<&'a str> {
    let sent = SENT.lock().unwrap().remove(&gateway).unwrap_or_default();
    let values =
        SECRET_KEYS.iter().flat_map(|key| config.split(key).skip(1)).filter_map(|rest| rest.split('\'').next());
    let secrets: Vec<_> = values.filter(|value| value.len() >= 8).collect();
    output.lines().find(|line| {
        parts(line).any(|part| part.starts_with("eyJ") || sent.contains(part))
            || secrets.iter().any(|secret| line.contains(secret))
    })
}

fn parts(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-' && c != '_').filter(|part| part.len() >= MIN_PART)
}

#[test]
fn each_kind_of_secret_is_found_and_an_ordinary_line_is_not() {
    let (gateway, config) = (SocketAddr::from(([127, 0, 0, 1], 1)), "client_secret = 'open sesame'");
    let headers = HeaderMap::from_iter([(http::header::AUTHORIZATION, "Bearer a.0123456789abcdef".parse().unwrap())]);
    for (line, leaks) in [
        ("refused token=0123456789abcdef", true),
        ("sent \"eyJhbGciOiJFUzI1NiJ9.e30\"", true),
        ("said open sesame", true),
        ("refused a Bearer token, request_id=fedcba9876543210", false),
    ] {
        note_request(gateway, &headers);
        assert_eq!(find(line, gateway, config).is_some(), leaks, "{line}");
    }
}
