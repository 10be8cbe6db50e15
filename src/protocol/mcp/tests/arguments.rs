//! Finding and setting an argument in its text, against the same on parsed values.

use http::HeaderMap;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use super::seeded;
use crate::protocol::mcp::{Call, arguments};

const KEYS: [&str; 9] = ["a", "b", "c", "a.b", "b.c", "a.b.c", "x", "\"y\"", "é"];
const NAMES: [&str; 4] = ["a", "a.b", "a.b.c", "\"y\""];

fn object() -> impl Strategy<Value = Value> {
    let leaf = select(vec![json!(1), json!(u64::MAX), json!("s"), json!("{\"b\":1}"), json!(null), json!([{"b": 1}])]);
    let members = |inner| prop::collection::btree_map(select(&KEYS[..]), inner, 0..4).prop_map(Value::from_iter);
    members(leaf.prop_recursive(3, 24, 4, members).boxed())
}

/// Each value under the keys that lead to it.
fn flatten(value: &Value, path: &[String], found: &mut Vec<(Vec<String>, Value)>) {
    for (key, member) in value.as_object().into_iter().flatten() {
        let path = [path, std::slice::from_ref(key)].concat();
        flatten(member, &path, found);
        found.push((path, member.clone()));
    }
}

fn all_of(value: &Value, keep: impl Fn(&str, &Value) -> bool) -> Vec<(Vec<String>, String)> {
    let mut found = Vec::new();
    flatten(value, &[], &mut found);
    let kept = found.into_iter().filter(|(path, value)| keep(&path.join("."), value));
    let mut kept: Vec<_> = kept.map(|(path, value)| (path, value.to_string())).collect();
    kept.sort();
    kept
}

fn is_above(outer: &str, name: &str) -> bool {
    name.starts_with(&format!("{outer}."))
}

proptest! {
    #![proptest_config(seeded(2000))]

    #[test]
    fn every_reading_is_found_and_setting_leaves_one(value in object(), name in select(&NAMES[..]), whole: bool) {
        let (text, path) = (format!("{value:#}"), if whole { vec![name] } else { name.split('.').collect() });
        let (found, set) = (arguments::readings(&text, name), arguments::set(&text, &path, "7"));
        let blocked = all_of(&value, |at, value| is_above(at, name) && !value.is_object() && !value.is_null());
        prop_assert_eq!((found.is_ok(), set.is_ok()), (blocked.is_empty(), blocked.is_empty()));
        let (Ok(found), Ok(set)) = (found, set) else { return Ok(()) };

        let mut found: Vec<_> = found.iter().map(|it| it.parse::<Value>().unwrap().to_string()).collect();
        let mut expected: Vec<_> = all_of(&value, |at, _| at == name).into_iter().map(|(_, value)| value).collect();
        found.sort();
        expected.sort();
        prop_assert_eq!(found, expected);

        let set: Value = set.parse().unwrap();
        let only = (path.iter().map(|it| it.to_string()).collect(), "7".to_owned());
        prop_assert_eq!(all_of(&set, |at, _| at == name), [only]);
        let is_apart = |at: &str, _: &Value| at != name && !is_above(at, name) && !is_above(name, at);
        prop_assert_eq!(all_of(&set, is_apart), all_of(&value, is_apart));
    }

    #[test]
    fn a_call_with_other_params_is_what_its_body_parses_to(
        members in prop::collection::vec(prop::option::of((object(), prop::option::of(object()))), 1..5),
    ) {
        let params = |arguments: &Value| json!({"name": "t", "arguments": arguments});
        let message = |arguments: Option<&Value>| match arguments {
            Some(it) => json!({"jsonrpc": "2.0", "params": params(it), "id": 1, "method": "tools/call"}),
            None => json!({"jsonrpc": "2.0", "id": 1, "method": "ping"}),
        };
        let before: Value = members.iter().map(|it| message(it.as_ref().map(|(old, _)| old))).collect();
        let after: Value = members.iter().map(|it| message(it.as_ref().map(|(old, new)| new.as_ref().unwrap_or(old)))).collect();
        let changes = members.iter().map(|it| Some(params(it.as_ref()?.1.as_ref()?).to_string())).collect();
        let call = Call::post(HeaderMap::new(), format!("{before:#}").into()).unwrap().with_params(changes).unwrap();

        prop_assert_eq!(serde_json::from_slice::<Value>(call.body()).unwrap(), after);
        let parsed = Call::post(HeaderMap::new(), call.body().clone()).unwrap();
        prop_assert_eq!(format!("{:?}", call.messages()), format!("{:?}", parsed.messages()));
    }
}
