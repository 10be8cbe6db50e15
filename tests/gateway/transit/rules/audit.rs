//! What the audit says of backends, claims and arguments, and that its outcome is what happened.

use std::future::ready;

use serde_json::{Value, json};

use super::{API, serve_shop, shop_plan};
use crate::support::client::{call, rpc};
use crate::support::mock::{respond, respond_json};
use crate::support::patched;
use crate::transit::rig::events::{event, respond_events};
use crate::transit::rig::{Rig, call_with, response};
use crate::transit::templates::Served;

fn fields(record: &Value, names: &[&str]) -> Value {
    names.iter().map(|name| record[name].clone()).collect()
}

#[tokio::test]
async fn a_record_names_the_backend_its_status_and_a_tool_error() {
    let served = Served::start(shop_plan().await, &format!("tools.admin.deny = true\n{API}")).await;
    let rig = &served.rig;
    served.api.answer(|_| ready(respond(404, &[], "none")));
    rig.use_tool("list_items").await;
    rig.tools().await;
    rig.on("tools/call", |_| respond_json(200, &response(json!({"content": [], "isError": true}))));
    rig.use_tool("echo").await;
    let names = ["backend", "backend_status", "tool_error", "hidden", "outcome"];
    for (member, value, expected) in [
        ("tool", "list_items", json!(["shop", 404, true, null, "allowed"])),
        ("tool", "echo", json!(["upstream", null, true, null, "allowed"])),
        ("method", "tools/list", json!(["upstream", null, null, 1, "allowed"])),
    ] {
        assert_eq!(fields(&rig.gateway.audited(|record| record[member] == value).await, &names), expected);
    }
}

#[tokio::test]
async fn only_the_claims_and_arguments_that_the_config_names_are_recorded_and_they_are_cut() {
    let served = Served::start(
        shop_plan().await.server("audit_claims = ['email', 'absent']"),
        "tools.echo.audit_arguments = ['id', 'note', 'filter.org']",
    )
    .await;
    let token = served.rig.token_with(json!({"email": "a@example.com", "phone": "555-0100"}));
    let arguments = json!({"id": 7, "note": "é".repeat(500), "filter": {"org": "acme"}, "password": "hunter2"});
    for tool in ["echo", "read"] {
        served.rig.post(call_with(tool, arguments.clone())).bearer(&token).send().await.result();
    }
    let record = served.rig.gateway.audited(|record| record["tool"] == "echo").await;
    assert_eq!(record["claims"], json!({"email": "a@example.com"}));
    assert_eq!(record["arguments"], json!({"id": 7, "note": "é".repeat(128), "filter.org": "acme"}));
    assert_eq!(served.rig.gateway.audited(|record| record["tool"] == "read").await["arguments"], Value::Null);
}

#[tokio::test]
async fn what_doorward_itself_stops_is_refused() {
    let served = serve_shop("", "").await;
    for (id, reason) in [(json!(".."), "guard"), (json!({}), "invalid_arguments")] {
        served.rig.ask(call_with("items_delete", json!({ "id": id }))).send().await;
        assert_eq!(served.rig.gateway.audited(|record| record["reason"] == reason).await["outcome"], "refused");
    }
    assert!(served.api.seen().is_empty());
}

#[tokio::test]
async fn an_answer_to_another_id_or_to_none_has_failed() {
    let other = patched(response(json!({})), json!({"id": 2}));
    let rig = Rig::start("").await;
    for (tool, answer, is_stream) in
        [("echo", other.clone(), false), ("read", json!({}), false), ("write", other, true)]
    {
        rig.on(
            "tools/call",
            move |_| if is_stream { respond_events(event(&answer)) } else { respond_json(200, &answer) },
        );
        rig.use_tool(tool).await;
        assert_eq!(rig.gateway.audited(|record| record["tool"] == tool).await["outcome"], "failed", "{tool}");
    }
}

#[tokio::test]
async fn each_call_of_a_batch_has_its_own_outcome() {
    let served = Served::start(shop_plan().await, API).await;
    let rig = &served.rig;
    served.api.answer(|seen| ready(respond(if seen.method == "POST" { 500 } else { 200 }, &[], "")));
    rig.upstream.mock.answer(|seen| {
        let error = json!({"jsonrpc": "2.0", "id": 2, "error": {"code": -32603, "message": "broken"}});
        ready(if seen.json().is_array() {
            respond_json(200, &json!([error, response(json!({}))]))
        } else {
            crate::support::upstream::usual_answer(&seen)
        })
    });
    for [good, bad] in [["list_items", "add_item"], ["echo", "read"]] {
        rig.ask(json!([call(good), patched(call(bad), json!({"id": 2}))])).send().await;
        for (tool, outcome) in [(good, "allowed"), (bad, "failed")] {
            assert_eq!(rig.gateway.audited(|record| record["tool"] == tool).await["outcome"], outcome, "{tool}");
        }
    }
}

#[tokio::test]
async fn a_refusal_has_its_rules_message_and_ends_with_the_request_id() {
    let rig = Rig::start("default.message = 'Ask #it.'\ntools.admin = { claims.team = 'ops', message = 'Ask \"ops\" for access' }\nprompts.p.deny = true").await;
    for (request, words) in
        [(call("admin"), "Ask \"ops\" for access"), (rpc("prompts/get", json!({"name": "p"})), "Ask #it")]
    {
        let reply = rig.ask(request).send().await;
        let (text, id) =
            (reply.json()["error"]["message"].as_str().unwrap().to_owned(), reply.header("x-request-id").unwrap());
        assert!(reply.status == 403 && text.contains(words) && text.ends_with(id), "{text}");
        rig.gateway.audited(|record| record["request_id"] == id).await;
    }
}
