//! Lists are the one thing rewritten, and only as far as the rules and local entries need.

use std::future::ready;

use serde_json::{Value, json};

use super::rig::events::{event, respond_events};
use super::rig::*;
use crate::support::client::{call, initialize, rpc};
use crate::support::mock::{Response, Seen, respond, respond_json};
use crate::support::stack::Plan;
use crate::support::upstream::{tool, usual_answer};

const HIDING: &str = "hide_forbidden = true\ntools.admin.scopes = ['admin']\n";

fn list(cursor: Option<&str>) -> Value {
    rpc("tools/list", cursor.map_or(json!({}), |cursor| json!({"cursor": cursor})))
}

fn two_tools() -> Value {
    response(json!({"tools": [tool("echo"), tool("admin")]}))
}

fn two_pages(seen: &Seen) -> Response {
    match (seen.json()["method"].as_str(), seen.json()["params"]["cursor"].as_str()) {
        (Some("tools/list"), None) => answer(seen, json!({"tools": [tool("echo"), tool("me")], "nextCursor": "p/2"})),
        (Some("tools/list"), Some("p/2")) => answer(seen, json!({"tools": [tool("write"), tool("admin")]})),
        _ => usual_answer(seen),
    }
}

#[tokio::test]
async fn a_listed_tool_keeps_all_that_the_gateway_does_not_know() {
    const MEMBERS: [&str; 5] = [
        r#""icons":[{"src":"data:image/png;base64,AA=="}]"#,
        r#""invented":{"big":123456789012345678901234567890,"exact":1.10}"#,
        r#""inputSchema":{"type":"object","properties":{"z":{},"a":{"maximum":1e400}}}"#,
        r#""description":"cut in the middle of \ud83d""#,
        r#""_meta":{"vendor/key":[1.0]"#,
    ];
    let rig = Rig::start("tools.echo.scopes = ['read']").await;
    rig.on("tools/list", |seen| {
        let (id, members) = (&seen.json()["id"], MEMBERS.join(","));
        let body = format!(
            r#"{{"jsonrpc":"2.0","id":{id},"result":{{"more":1.50,"tools":[{{"name":"echo",{members}}}}}]}}}}"#
        );
        respond(200, &[("content-type", "application/json")], body)
    });
    let text = rig.ask(list(None)).send().await.text;
    for member in MEMBERS.iter().chain(&[r#""more":1.50"#]) {
        assert!(text.contains(member), "{member} in {text}");
    }
    assert_eq!(text.matches(r#""securitySchemes":[{"type":"oauth2","scopes":["read"]}]"#).count(), 2, "{text}");
}

#[tokio::test]
async fn a_skill_is_listed_whole_or_not_at_all_and_a_folder_entry_by_entry() {
    let skill = |name: &str, file: &str| json!({"uri": format!("skill://{name}/SKILL.md"), "resources": [{"uri": format!("skill://{name}/{file}")}]});
    let [open, secret, mixed] = [skill("open", "a"), skill("secret", "a"), skill("mixed", "key")];
    let (skills, files) = (json!([open, secret, mixed]), json!([{"uri": "skill://mixed/a"}, mixed["resources"][0]]));
    let rules = "resources = { 'skill://secret/*'.deny = true, 'skill://mixed/key'.deny = true }
        widgets.card.file = 'card.html'";
    let rig = Rig::of(Plan::new().await.setup(|setup| setup.file("card.html", "<p>card</p>")), rules).await;
    rig.on("skills/list", move |seen| answer(seen, json!({"skills": skills})));
    assert_eq!(rig.ask(rpc("skills/list", json!({}))).send().await.result()["skills"], json!([open]));

    rig.on("resources/directory/read", move |seen| answer(seen, json!({"resources": files})));
    let folder = rig.ask(rpc("resources/directory/read", json!({"uri": "skill://mixed"}))).send().await.result();
    assert_eq!(each(&folder["resources"], "uri"), ["skill://mixed/a"], "no denied entry, and no local widget");
}

#[tokio::test]
async fn rules_hold_on_every_page_and_local_tools_come_once() {
    let plan = Plan::new().await;
    plan.upstream.mock.answer(|seen| ready(two_pages(&seen)));
    let rig = Rig::of(plan, "tools = { admin.deny = true, write.scopes = ['write'], me.builtin = 'whoami' }").await;
    let first = rig.ask(list(None)).send().await.result();
    assert_eq!((each(&first["tools"], "name"), first["nextCursor"].as_str()), (vec!["echo"], Some("p/2")));

    let second = rig.ask(list(Some("p/2"))).send().await.result();
    assert_eq!((each(&second["tools"], "name"), second.get("nextCursor")), (vec!["write", "me"], None));
    assert_eq!(second["tools"][0]["securitySchemes"], json!([{"type": "oauth2", "scopes": ["write"]}]));

    assert_eq!(rig.use_tool("me").await.result()["structuredContent"]["userId"], "alice");
    assert!(rig.upstream.calls().is_empty(), "the local name wins");
    rig.gateway.logged(&["WARN", "me", "upstream"]).await;
}

#[tokio::test]
async fn a_streamed_list_is_filtered_under_any_line_ending_and_chunking() {
    let rig = Rig::start(&format!("{UNLISTED}{HIDING}")).await;
    let data: String = format!("{:#}", two_tools()).lines().map(|line| format!("data: {line}\n")).collect();
    let stream = format!("\u{feff}{}id: 7\n: note\nretry: 9\n{data}\n", event(&notification("notifications/message")));
    for ending in ["\n", "\r\n", "\r"] {
        for size in [1, 2, stream.len() * 2] {
            let (feed, mut events) = rig.stream("tools/list", rig.ask(list(None))).await;
            for piece in stream.replace('\n', ending).as_bytes().chunks(size) {
                feed.write(piece.to_vec()).await;
            }
            assert_eq!(events.message().await, notification("notifications/message"));
            let listed = events.next().await.unwrap();
            assert_eq!(each(&listed.json()["result"]["tools"], "name"), ["echo"], "{ending:?} by {size}");
            assert_eq!((listed.id.as_deref(), listed.retry.as_deref()), (Some("7"), Some("9")));
        }
    }
}

#[tokio::test]
async fn a_hidden_entry_stays_hidden_however_its_list_arrives() {
    let rules = "prompts.admin.deny = true\nresources.'file:///admin*'.scopes = ['admin']";
    let rig = Rig::start(&format!("{UNLISTED}{HIDING}{rules}")).await;
    let entries = |key: &str, start: &str| json!([{key: format!("{start}echo")}, {key: format!("{start}admin")}]);
    let lists = [
        ("tools/list", json!({"tools": entries("name", "")})),
        ("prompts/list", json!({"prompts": entries("name", "")})),
        ("resources/list", json!({"resources": entries("uri", "file:///")})),
        ("resources/templates/list", json!({"resourceTemplates": entries("uriTemplate", "file:///")})),
    ];
    for (method, result) in lists {
        let (message, listed) = (rpc(method, json!({})), response(result));
        let cases = [
            ("resumed", rig.listen().header("last-event-id", "1"), event(&listed)),
            ("resumed in a batch", rig.listen().header("last-event-id", "1"), event(&json!([listed]))),
            ("on the listening stream", rig.listen(), event(&listed)),
            ("in a batch", rig.ask(json!([message])), event(&listed)),
            ("for a JSON client", rig.ask(&message).header("accept", "application/json"), event(&listed)),
        ];
        for (how, request, stream) in cases {
            rig.upstream.mock.answer(move |_| ready(respond_events(stream.clone())));
            let text = request.send().await.text;
            assert!(text.contains("echo") && !text.contains("admin"), "{method} {how}: {text}");
        }
    }

    rig.on("GET", |_| respond_events(event(&two_tools())));
    let permitted = rig.listen().header("last-event-id", "1").bearer(&rig.token("admin")).send().await;
    assert_eq!(each(&permitted.result()["tools"], "name"), ["echo", "admin"]);
}

#[tokio::test]
async fn a_list_that_cannot_be_filtered_is_not_passed_on() {
    let rig = Rig::start(&format!("{UNLISTED}{HIDING}")).await;
    let whole = two_tools().to_string();
    let cases = [
        ("text/plain", whole.clone()),
        ("application/json", whole[..whole.len() - 1].to_owned()),
        ("application/json", format!("\u{feff}{whole}")),
        ("application/json", whole.replace(r#""result":{"#, r#""result":{"tools":[],"#)),
        ("application/json", format!("{}\n{whole}", notification("notifications/message"))),
        ("application/json", format!("[]\n{whole}")),
        ("text/event-stream", format!("data: {whole}")),
    ];
    for (media_type, body) in cases {
        let sent = body.clone();
        rig.on("tools/list", move |_| respond(200, &[("content-type", media_type)], sent.clone()));
        let reply = rig.ask(list(None)).send().await;
        assert!(!reply.text.contains("admin"), "{media_type} {body}: {reply:?}");
    }
}

#[tokio::test]
async fn a_result_that_only_looks_like_a_list_is_untouched() {
    let rig = Rig::start(HIDING).await;
    let result = json!({"content": [], "structuredContent": {"tools": [tool("admin")]}});
    let stream = event(&response(result.clone()));
    rig.upstream.mock.answer(move |seen| {
        ready(if seen.json()["method"] == "tools/list" { usual_answer(&seen) } else { respond_events(stream.clone()) })
    });
    for request in [rig.post(call("admin")).bearer(&rig.token("admin")), rig.listen().header("last-event-id", "1")] {
        assert_eq!(request.send().await.result(), result);
    }
}

#[tokio::test]
async fn no_cache_may_share_what_a_token_opened() {
    let rig = Rig::start(&format!("{UNLISTED}{HIDING}")).await;
    let result = json!({"resultType": "complete", "ttlMs": 5000, "cacheScope": "public", "tools": [], "contents": []});
    rig.on("POST", move |seen| answer(seen, result.clone()));
    for message in [list(None), rpc("resources/read", json!({"uri": "file:///a"})), rpc("server/discover", json!({}))] {
        let result = rig.ask_stateless(message.clone()).send().await.result();
        assert_eq!((&result["cacheScope"], &result["ttlMs"]), (&json!("private"), &json!(5000)), "{message}");
    }
}

#[tokio::test]
async fn local_entries_extend_an_upstream_that_has_none_of_their_kind() {
    let plan = Plan::new().await.setup(|setup| setup.file("card.html", "<p>"));
    plan.upstream.mock.answer(|seen| {
        let unknown = json!({"jsonrpc": "2.0", "id": seen.json()["id"], "error": {"code": -32601, "message": "no"}});
        let status = if seen.header("mcp-protocol-version") == Some(STATELESS) { 404 } else { 200 };
        ready(match seen.json()["method"].as_str() {
            Some("initialize" | "server/discover") => answer(
                &seen,
                json!({"capabilities": {"prompts": {"listChanged": true}}, "supportedVersions": [STATELESS]}),
            ),
            _ => respond_json(status, &unknown),
        })
    });
    let rig =
        Rig::of(plan, "tools.me = { builtin = 'whoami', widget = 'card' }\nwidgets.card.file = 'card.html'").await;
    for request in [rig.ask(initialize()), rig.ask_stateless(rpc("server/discover", json!({})))] {
        let extensions = json!({"io.modelcontextprotocol/ui": {"mimeTypes": ["text/html;profile=mcp-app"]}});
        let expected =
            json!({"prompts": {"listChanged": true}, "tools": {}, "resources": {}, "extensions": extensions});
        assert_eq!(request.send().await.result()["capabilities"], expected);
    }
    for (method, member, names) in [
        ("tools/list", "tools", vec!["me"]),
        ("resources/list", "resources", vec!["card"]),
        ("resources/templates/list", "resourceTemplates", vec![]),
    ] {
        for request in [rig.ask(rpc(method, json!({}))), rig.ask_stateless(rpc(method, json!({})))] {
            assert_eq!(each(&request.send().await.result()[member], "name"), names, "{method}");
        }
    }
}
