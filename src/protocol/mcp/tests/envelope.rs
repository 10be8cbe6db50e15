use bytes::Bytes;
use http::HeaderMap;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::{Value, json};

use super::seeded;
use crate::protocol::mcp::json::deeper_than;
use crate::protocol::mcp::{Call, Malformed};

/// JSON as it is sent: keys in any order, and perhaps repeated.
#[derive(Clone, Debug)]
enum Json {
    Text(String),
    Raw(&'static str),
    List(Vec<Json>),
    Object(Vec<(String, Json)>),
}

impl Json {
    /// `noise` decides where white space goes, and which characters are escaped.
    fn write(&self, noise: &mut impl Iterator<Item = u8>) -> String {
        let written = match self {
            Self::Raw(raw) => (*raw).to_owned(),
            Self::Text(text) => {
                let spell = |c: char| match noise.next() {
                    Some(32..) if c >= ' ' && c != '"' && c != '\\' => c.to_string(),
                    _ => c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")).collect(),
                };
                format!("\"{}\"", text.chars().map(spell).collect::<String>())
            }
            Self::List(items) => format!("[{}]", items.iter().map(|it| it.write(noise)).collect::<Vec<_>>().join(",")),
            Self::Object(members) => {
                let member =
                    |(key, value): &(String, Self)| format!("{}:{}", text(key).write(noise), value.write(noise));
                format!("{{{}}}", members.iter().map(member).collect::<Vec<_>>().join(","))
            }
        };
        format!("{}{written}", ["", "", " ", "\r\n\t"][usize::from(noise.next().unwrap_or(0) % 4)])
    }

    /// As a server reads it that folds the case of keys, and keeps the first or the last of two.
    fn read_leniently(&self, keeps_first: bool) -> Value {
        match self {
            Self::Raw(raw) => serde_json::from_str(raw).unwrap(),
            Self::Text(text) => json!(text),
            Self::List(items) => items.iter().map(|it| it.read_leniently(keeps_first)).collect(),
            Self::Object(members) => {
                let fold = |key: &str| key.to_uppercase().to_lowercase().replace("subscriptions", "Subscriptions");
                let read = members.iter().map(|(key, value)| (fold(key), value.read_leniently(keeps_first)));
                if keeps_first { read.rev().collect() } else { read.collect() }
            }
        }
    }
}

fn text(text: &str) -> Json {
    Json::Text(text.to_owned())
}

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        select(&["null", "true", "-0.5e3", "12345678901234567890123"][..]).prop_map(Json::Raw),
        "[a-c\"\\\\\\[{}:,é😀]{0,5}".prop_map(Json::Text),
    ];
    leaf.prop_recursive(3, 8, 3, |inner| {
        let members = prop::collection::vec(("name|method|uri|x", inner.clone()), 0..3);
        prop_oneof![prop::collection::vec(inner, 0..3).prop_map(Json::List), members.prop_map(Json::Object)]
    })
}

/// An object of these members in any order. With `twins`, some come again in another spelling.
fn object(members: Vec<(&'static str, BoxedStrategy<Json>)>, twins: bool) -> BoxedStrategy<Json> {
    let member = |(key, value): (&'static str, BoxedStrategy<Json>)| {
        let spellings = vec![key.to_owned(), key.to_uppercase(), key.replace('s', "ſ")];
        let twin = prop::option::weighted(0.08, (select(spellings), value.clone()));
        (value, twin).prop_map(move |(value, twin)| [Some((key.to_owned(), value)), twin.filter(|_| twins)])
    };
    let members: Vec<_> = members.into_iter().map(member).collect();
    let flat = members.prop_map(|all| all.into_iter().flatten().flatten().collect::<Vec<_>>());
    flat.prop_shuffle().prop_map(Json::Object).boxed()
}

fn message(twins: bool) -> BoxedStrategy<Json> {
    let one_of = |pattern: &'static str| pattern.prop_map(Json::Text).boxed();
    let (name, uri) = (one_of("[ab\"\\\\é😀]{1,3}"), one_of("file:///[abé]{1,3}"));
    let reference = prop_oneof![
        object(vec![("type", one_of("ref/prompt")), ("name", name.clone())], twins),
        object(vec![("type", one_of("ref/resource")), ("uri", uri.clone())], twins),
    ];
    let subscriptions = prop::collection::vec(uri.clone(), 0..3).prop_map(Json::List).boxed();
    let params = vec![
        ("name", name),
        ("uri", uri),
        ("ref", reference.boxed()),
        ("notifications", object(vec![("resourceSubscriptions", subscriptions)], twins)),
        ("arguments", any_json().boxed()),
    ];
    let methods = "tools/call|prompts/get|resources/(read|subscribe|unsubscribe)|completion/complete|\
                   subscriptions/listen|ping|vendor/run";
    let id = prop_oneof![Just(Json::Raw("7")), one_of("[a\"]{0,2}")].boxed();
    object(
        vec![("jsonrpc", one_of("2\\.0")), ("id", id), ("method", one_of(methods)), ("params", object(params, twins))],
        twins,
    )
}

fn noise() -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(any::<u8>(), 1..24)
}

/// The method of a message, and the objects that it names.
type Meaning = (String, Vec<String>);

fn meaning(message: &Value) -> Meaning {
    let (method, params) = (message["method"].as_str().unwrap_or("response"), &message["params"]);
    let named = match method {
        "tools/call" | "prompts/get" => vec![&params["name"]],
        "resources/read" | "resources/subscribe" | "resources/unsubscribe" => vec![&params["uri"]],
        "completion/complete" if params["ref"]["type"] == "ref/prompt" => vec![&params["ref"]["name"]],
        "completion/complete" => vec![&params["ref"]["uri"]],
        "subscriptions/listen" => {
            params["notifications"]["resourceSubscriptions"].as_array().into_iter().flatten().collect()
        }
        _ => Vec::new(),
    };
    (method.to_owned(), named.into_iter().map(|it| it.as_str().unwrap().to_owned()).collect())
}

fn parse(body: impl Into<Bytes>) -> Result<Vec<Meaning>, Malformed> {
    let call = Call::post(HeaderMap::new(), body.into())?;
    let named = |it: &crate::protocol::mcp::Message| it.targets.iter().map(|target| target.name().to_owned()).collect();
    Ok(call.messages().iter().map(|it| (it.method_name().to_owned(), named(it))).collect())
}

fn depth(value: &Json) -> usize {
    match value {
        Json::List(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Json::Object(members) => 1 + members.iter().map(|(_, it)| depth(it)).max().unwrap_or(0),
        _ => 0,
    }
}

proptest! {
    #![proptest_config(seeded(250))]

    #[test]
    fn a_sound_message_reads_as_a_full_parse_does(message in message(false), noise in noise()) {
        let body = message.write(&mut noise.into_iter().cycle());
        let whole: Value = serde_json::from_str(&body).unwrap();
        prop_assert_eq!(parse(body.clone()).unwrap(), [meaning(&whole)]);

        let call = Call::post(HeaderMap::new(), body.into()).unwrap();
        let read = |text: &str| serde_json::from_str::<Value>(text).unwrap();
        prop_assert_eq!(&read(call.id().unwrap()), &whole["id"]);
        prop_assert_eq!(&read(&call.params(&call.messages()[0]).to_string()), &whole["params"]);
    }

    #[test]
    fn what_is_accepted_means_the_same_to_lenient_parsers(
        batch in prop::collection::vec(message(true), 1..3),
        noise in noise(),
    ) {
        let sent = if let [one] = &batch[..] { one.clone() } else { Json::List(batch.clone()) };
        if let Ok(found) = parse(sent.write(&mut noise.into_iter().cycle())) {
            for keeps_first in [true, false] {
                let lenient: Vec<_> = batch.iter().map(|it| meaning(&it.read_leniently(keeps_first))).collect();
                prop_assert_eq!(&found, &lenient);
            }
        }
    }

    #[test]
    fn a_damaged_message_is_refused_or_reads_as_a_full_parse_does(
        message in message(false),
        at in any::<Index>(),
        cut in 0..2_usize,
        insert in select(vec![&b""[..], b"\"", b"\\", b",", b"}", b"]", b"{", b"x", b"\0", b"\xff"]),
    ) {
        let mut body = message.write(&mut std::iter::repeat(64)).into_bytes();
        let at = at.index(body.len());
        body.splice(at..at + cut, insert.iter().copied());
        if let Ok(found) = parse(body.clone()) {
            prop_assert_eq!(found, [meaning(&serde_json::from_slice(&body).unwrap())]);
        }
    }

    #[test]
    fn depth_is_counted_exactly(value in any_json(), noise in noise(), limit in 0..4_usize) {
        prop_assert_eq!(deeper_than(&value.write(&mut noise.into_iter().cycle()), limit), depth(&value) > limit);
    }
}

#[test]
fn depth_and_batch_size_are_limited_to_100() {
    let ping = |inner: &str| format!(r#"{{"jsonrpc":"2.0","id":1,"method":"ping","x":{inner}}}"#);
    for (size, fits) in [(100, true), (101, false)] {
        assert_eq!(parse(ping(&("[".repeat(size - 1) + &"]".repeat(size - 1)))).is_ok(), fits);
        assert_eq!(parse(format!("[{}]", vec![ping("0"); size].join(","))).is_ok(), fits);
    }
}

#[test]
fn each_part_of_a_message_has_a_size_limit() {
    let request = |method: &str, params: Value| json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let long = |size| "a".repeat(size);
    let subscribing = |count| json!({"notifications": {"resourceSubscriptions": vec!["a:b"; count]}});
    let parts: [(usize, &dyn Fn(usize) -> Value); 6] = [
        (1024, &|size| json!({"jsonrpc": "2.0", "id": long(size - 2), "method": "ping"})),
        (1024, &|size| request(&long(size), json!({}))),
        (1024, &|size| request("tools/call", json!({"name": long(size)}))),
        (8192, &|size| request("resources/read", json!({"uri": long(size)}))),
        (1000, &|count| request("subscriptions/listen", subscribing(count))),
        (256, &|count| request("ping", (0..count).map(|key| (key.to_string(), 0)).collect())),
    ];
    for (at, (limit, message)) in parts.into_iter().enumerate() {
        assert_eq!([limit, limit + 1].map(|size| parse(message(size).to_string()).is_ok()), [true, false], "part {at}");
    }
}
