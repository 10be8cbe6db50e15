//! Replies that are valid, or nearly so, and unusual.

use serde_json::{Map, Value, json};

use super::rig::events::{event, respond_events};
use super::rig::*;
use crate::support::client::{call, rpc};
use crate::support::mock::{respond, respond_json};
use crate::support::patched;
use crate::support::stack::Plan;
use crate::support::upstream::tool;

const NO_ADMIN: &str = "upstream.declared_schemes = false\ntools.admin.deny = true\n";

#[tokio::test]
async fn a_reply_to_a_list_method_is_a_list_whatever_else_it_holds() {
    let rig = Rig::start(NO_ADMIN).await;
    let extras = [("content", Value::Null), ("content", json!([])), ("contents", json!([])), ("isError", json!(false))];
    for (member, value) in extras {
        let result = json!({"tools": [tool("echo"), tool("admin")], member: value});
        for streamed in [false, true] {
            let whole = response(result.clone());
            rig.on(
                "tools/list",
                move |_| if streamed { respond_events(event(&whole)) } else { respond_json(200, &whole) },
            );
            assert_eq!(each(&rig.tools().await, "name"), ["echo"], "{member}");
        }
    }
}

#[tokio::test]
async fn a_wide_meta_stays_whole() {
    let rig = Rig::start("").await;
    let meta: Map<_, _> = (0..300).map(|n| (format!("key{n}"), json!(n))).collect();
    rig.upstream.offer(json!({"tools": [patched(tool("echo"), json!({"_meta": meta}))]}));
    let listed = rig.tools().await[0]["_meta"].take();
    assert_eq!(patched(listed, json!({"securitySchemes": null})), Value::Object(meta));
}

#[tokio::test]
async fn an_event_that_is_not_json_is_dropped_and_the_list_arrives() {
    let rig = Rig::start(NO_ADMIN).await;
    let odd = r#"data: {"method":"notifications/progress","params":{"progress":NaN},"tools":[{"name":"admin"}]}"#;
    let list = event(&response(json!({"tools": [tool("echo"), tool("admin")]})));
    rig.on("tools/list", move |_| respond_events(format!("{odd}\n\n{list}")));
    for accept in ["text/event-stream", "application/json"] {
        let reply = rig.ask(rpc("tools/list", json!({}))).header("accept", accept).send().await;
        assert_eq!(each(&reply.result()["tools"], "name"), ["echo"]);
        assert!(!reply.text.contains("admin"), "{reply:?}");
    }
}

#[tokio::test]
async fn local_tools_are_listed_once_when_a_cursor_is_empty() {
    let rig = Rig::start(&format!("{UNLISTED}tools.me.builtin = 'whoami'")).await;
    rig.on("tools/list", |seen| match seen.json()["params"]["cursor"].is_string() {
        false => answer(seen, json!({"tools": [tool("echo")], "nextCursor": ""})),
        true => answer(seen, json!({"tools": [tool("read")]})),
    });
    let page = async |params| rig.ask(rpc("tools/list", params)).send().await.result()["tools"].take();
    // Some clients follow an empty cursor, and others take it for the end.
    assert_eq!(each(&page(json!({})).await, "name"), ["echo", "me"]);
    assert_eq!(each(&page(json!({"cursor": ""})).await, "name"), ["read"]);
}

#[tokio::test]
async fn an_error_without_an_id_reaches_its_caller() {
    let rig = Rig::start(UNLISTED).await;
    let error = json!({"jsonrpc": "2.0", "id": null, "error": {"code": -32600, "message": "odd"}});
    for streamed in [false, true] {
        let error = error.clone();
        rig.on("POST", move |_| if streamed { respond_events(event(&error)) } else { respond_json(200, &error) });
        for accept in ["text/event-stream", "application/json"] {
            for message in [call("echo"), rpc("tools/list", json!({}))] {
                let reply = rig.ask(message).header("accept", accept).send().await.json();
                assert_eq!((&reply["id"], &reply["error"]["message"]), (&json!(1), &json!("odd")), "{accept}");
            }
        }
    }
}

#[tokio::test]
async fn a_large_complaint_arrives_whole() {
    let (rig, text) = (Rig::start("").await, "x".repeat(300_000));
    rig.once("tools/call", respond(422, &[], text.clone()));
    let reply = rig.use_tool("echo").await;
    assert!(reply.status == 422 && reply.text == text);
}

#[tokio::test]
async fn the_upstreams_own_challenge_is_taken_out_of_a_result() {
    let rig = Rig::start(UNLISTED).await;
    let meta = json!({"mcp/www_authenticate": ["Bearer resource_metadata=\"http://other.example\""], "kept": 1});
    for streamed in [false, true] {
        let whole = response(json!({"content": [], "isError": true, "_meta": meta}));
        rig.on("POST", move |_| if streamed { respond_events(event(&whole)) } else { respond_json(200, &whole) });
        assert_eq!(rig.use_tool("echo").await.result(), json!({"content": [], "isError": true, "_meta": {"kept": 1}}));
    }
}

#[tokio::test]
async fn widgets_do_not_hide_that_the_upstreams_resources_failed() {
    let plan = Plan::new().await.setup(|setup| setup.file("w.html", "<p>"));
    let rig = Rig::of(plan, "widgets.w = { file = 'w.html', uri = 'ui://w' }").await;
    let list = rig.ask(rpc("resources/list", json!({})));
    let error = |code: i32| json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": "no"}});
    rig.once("resources/list", respond_json(200, &error(-32603)));
    assert_eq!(list.clone().send().await.json()["error"]["code"], -32603);
    // "No such method" is how a server says that it has none.
    rig.once("resources/list", respond_json(200, &error(-32601)));
    assert_eq!(each(&list.send().await.result()["resources"], "uri"), ["ui://w"]);
}
