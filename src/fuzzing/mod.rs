//! What must hold of each parser, for any input. `.fuzz/run` drives these.

mod apis;
mod child;
pub use apis::{openapi, template};
use base64::Engine;
use bytes::Bytes;
pub use child::child;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde_json::Value;

use crate::cli::mcp_json;
use crate::config;
use crate::gateway::server::forwarded;
use crate::protocol::mcp::sse::{Event, Framer, Piece};
use crate::protocol::{jose, mcp};

/// Header lines, a NUL, then a body. A full JSON parse must find the same method and object.
pub fn call(input: &[u8]) {
    let (head, body) = input.split_at(input.iter().position(|byte| *byte == 0).map_or(0, |at| at + 1));
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(&value[1..]).ok()?))
    };
    let headers: HeaderMap = head.split(|byte| matches!(byte, b'\n' | 0)).filter_map(header).collect();
    mcp::header::Accept::of(&headers);
    mcp::header::is_plain_utf8(&headers);
    forwarded::client([10, 0, 0, 1].into(), &headers, &["10.0.0.0/8".parse().expect("a network")]);

    let Ok(call) = mcp::Call::post(headers, Bytes::copy_from_slice(body)) else { return };
    // It refuses numbers out of range and lone surrogates, which may stand in arguments.
    let Ok(whole) = serde_json::from_slice::<Value>(body) else { return };
    let members = whole.as_array().map_or(std::slice::from_ref(&whole), Vec::as_slice);
    assert_eq!(members.len(), call.messages().len());
    for (member, message) in members.iter().zip(call.messages()) {
        assert_eq!(member["method"].as_str().unwrap_or("response"), message.method_name());
        let named = match member["method"].as_str() {
            Some("tools/call" | "prompts/get") => &member["params"]["name"],
            Some("resources/read" | "resources/subscribe" | "resources/unsubscribe") => &member["params"]["uri"],
            _ => continue,
        };
        assert_eq!(named.as_str(), message.targets.first().map(mcp::Target::name));
        assert_eq!(call.params(message).keys().count(), member["params"].as_object().map_or(0, |params| params.len()));
    }
}

/// A chunk size, then a stream. Chunking changes neither its bytes nor its events.
pub fn events(input: &[u8]) {
    let Some((size, stream)) = input.split_first() else { return };
    let frame = |size: usize| {
        let (mut framer, mut events) = (Framer::new(usize::MAX), Vec::new());
        for chunk in stream.chunks(size) {
            framer.push(Bytes::copy_from_slice(chunk));
            while let Some(piece) = framer.next_piece() {
                let Piece::Event(event) = piece else { panic!("there is no limit") };
                events.push(event);
            }
        }
        events.extend(framer.rest());
        for event in &events {
            assert_eq!(event.with_data("{}").data(), "{}");
        }
        let data: Vec<_> =
            events.iter().map(|event| event.data().into_owned()).filter(|data| !data.is_empty()).collect();
        assert_eq!(events.into_iter().flat_map(Event::into_bytes).collect::<Vec<_>>(), stream);
        data
    };
    assert_eq!(frame(usize::from(*size) + 1), frame(usize::MAX));
}

/// Lines: a key set, then a token's header, claims and signature. No such signature is ever good
/// under a key that the fuzzer did not make up.
pub fn token(input: &[u8]) {
    // The curve's base point, as a public key.
    const KEYS: &str = r#"{"keys":[{"kty":"EC","crv":"P-256","kid":"k",
        "x":"axfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpY","y":"T-NC4v4af5uO5-tKfA-eFivOM1drMV7Oy7ZAaDe_UfU"}]}"#;
    let text = String::from_utf8_lossy(input);
    let _ = (jose::Jws::parse(&text), jose::KeySet::from_pem(&text));
    let mut lines = input.splitn(4, |byte| *byte == b'\n');
    let made_up = lines.next().and_then(|keys| jose::KeySet::from_jwks(keys).ok()?.0);
    let compact = lines.map(|part| jose::BASE64URL.encode(part)).collect::<Vec<_>>().join(".");
    let Ok(token) = jose::Compact::parse(&compact) else { return };
    let _ = (token.issuer(), token.claims());
    let Some(algorithm) = jose::Algorithm::parse(&token.header.alg) else { return };
    let _ = made_up.map(|keys| keys.verify(&token, algorithm));
    let known = jose::KeySet::from_jwks(KEYS.as_bytes()).ok().and_then(|(keys, _)| keys).expect("a usable key");
    assert!(known.verify(&token, algorithm).is_err());
}

/// A config is either taken, or refused with a reason.
pub fn config(input: &[u8]) {
    let Ok(text) = config::decode(input) else { return };
    // The fuzzer is to read no file and no URL: these are all the keys that name one, and escapes could spell them.
    if ["file", "_dir", "_schema", "openapi", "\\"].iter().any(|word| text.contains(word)) {
        return;
    }
    if let Err(invalid) = config::load(&config::Source::from_text("config.toml".as_ref(), &text)) {
        assert!(!invalid.errors.is_empty());
    }
}

/// An `mcp.json` is refused, or becomes TOML whose `env` and `headers` hold only variables, short words and paths.
pub fn mcp_json(input: &[u8]) {
    let Ok(text) = config::decode(input) else { return };
    let (workspace, data) = ("/workspace".as_ref(), "/data".as_ref());
    let Ok(imported) = mcp_json::convert(&text, workspace, data, mcp_json::Values::Referenced) else { return };
    let config: Value = toml::from_str(&imported.tables).expect("the tables are TOML");
    for server in config["endpoints"]["main"]["upstreams"].as_object().expect("a server").values() {
        assert!(server["url"].is_string() != server["command"].is_array());
        let values = ["env", "headers"].into_iter().filter_map(|table| server[table].as_object()).flatten();
        for (_, value) in values {
            let is_plain = |text: &str| text.len() <= "development".len() || text.starts_with('/');
            assert!(value["env"].is_string() || value.as_str().is_some_and(is_plain), "{value}");
        }
    }
}
