//! Names that the rules do not know, aliases, arguments that a schema does not settle, and what a reload tightens.

use std::future::{pending, ready};

use serde_json::{Value, json};

use crate::support::client::{Reply, call, rpc};
use crate::support::mock::respond;
use crate::support::patched;
use crate::support::stack::Plan;
use crate::support::upstream::{tool, usual_answer};
use crate::transit::declared::{declaring, listing, needs, start};
use crate::transit::rig::events::respond_events;
use crate::transit::rig::{Rig, UNLISTED, call_with, each, notification, response};

const ALIAS: &str = "__34f9bd55a31e_wipe";

fn is_unknown(reply: &Reply) -> bool {
    reply.json()["error"]["code"] == -32602
}

async fn offering(tools: Value, server: &str, endpoint: &str) -> Rig {
    let plan = Plan::new().await.server(server);
    plan.upstream.offer(json!({ "tools": tools }));
    Rig::of(plan, endpoint).await
}

fn taking(name: &str, schema: Value) -> Value {
    json!({"name": name, "inputSchema": schema})
}

#[tokio::test]
async fn under_strict_a_name_that_nothing_lists_is_unknown_whatever_default_says() {
    for listed in ["", UNLISTED] {
        let rules = format!("{listed}default.scopes = []\ntools = {{ 'e*'.scopes = [], named.scopes = [] }}");
        let rig = offering(json!([tool("echo"), tool("other")]), "strict = true", &rules).await;
        for (name, is_allowed) in
            [("echo", true), ("other", true), ("named", true), ("extra", false), ("hidden", false)]
        {
            assert_eq!(is_unknown(&rig.use_tool(name).await), !is_allowed, "{name}");
        }
        assert_eq!(rig.upstream.calls().len(), 3);
    }
}

#[tokio::test]
async fn an_alias_of_fastmcp_is_judged_and_sent_as_the_tool_that_its_hash_names() {
    let hashed = |name, hash: &str| patched(tool(name), json!({"_meta": {"fastmcp": {"tool_hash": hash}}}));
    for listed in ["", UNLISTED] {
        let tools = json!([hashed("wipe", "34f9bd55a31e"), hashed("show", "000000000000")]);
        let rig = offering(tools, "", &format!("{listed}default.scopes = []\ntools.wipe.deny = true")).await;
        for alias in [ALIAS, "34f9bd55a31e_wipe", "__34f9bd55a31e_show"] {
            assert_eq!(rig.use_tool(alias).await.status, 403, "{alias}");
        }
        assert!(is_unknown(&rig.use_tool("__ffffffffffff_wipe").await));
        assert!(rig.upstream.calls().is_empty());

        rig.ask_stateless(call("__000000000000_wipe")).send().await.result();
        let sent = rig.upstream.last_call();
        assert_eq!((&sent.json()["params"]["name"], sent.header("mcp-name")), (&json!("show"), Some("show")));
        rig.gateway.audited(|record| record["tool"] == "show" && record["outcome"] == "allowed").await;
    }
}

#[tokio::test]
async fn a_misspelt_rule_or_argument_is_logged_and_counted_once_a_list_has_passed() {
    let tools = json!([taking("orders", json!({"properties": {"user_id": {}}}))]);
    let rules = "tools = { odrers.deny = true, orders.set_arguments.customer_id = 'x', rare = { deny = true, optional = true } }";
    for listed in ["", UNLISTED] {
        let rig = offering(tools.clone(), "", &format!("{listed}{rules}")).await;
        rig.tools().await;
        rig.gateway.logged(&["no tool matches tools.odrers (did you mean orders?)", "`customer_id`"]).await;
        rig.metric_becomes("doorward_idle_rules", &[("endpoint", "main")], 2.0).await;
    }
}

#[tokio::test]
async fn a_name_with_dots_passes_on_no_guess() {
    let nested = json!({"properties": {"filter": {"properties": {"org_id": {}}}}});
    let tools = json!([
        taking("by_ref", json!({"$ref": "#/$defs/a", "$defs": {"a": nested}})),
        taking("by_all", json!({"allOf": [nested]})),
        taking("by_any", json!({"anyOf": [nested, {"type": "null"}]})),
        tool("opaque"),
    ]);
    let rig = offering(tools, "", "default.arguments.'filter.org_id' = 'acme'").await;
    for name in ["by_ref", "by_all", "by_any", "opaque"] {
        let flat = rig.ask(call_with(name, json!({"filter": {}, "filter.org_id": "acme"}))).send().await;
        let within = rig.ask(call_with(name, json!({"filter": {"org_id": "acme"}}))).send().await;
        assert_eq!([flat.status, within.status], [403, if name == "opaque" { 403 } else { 200 }], "{name}");
    }
    assert_eq!(rig.upstream.calls().len(), 3);
}

#[tokio::test]
async fn a_list_of_choices_is_not_itself_a_choice() {
    let rig = Rig::start("tools.echo.arguments.mode = ['read', 'list']").await;
    for (mode, expected) in [(json!(["read", "list"]), 403), (json!("list"), 200)] {
        assert_eq!(rig.ask(call_with("echo", json!({ "mode": mode }))).send().await.status, expected);
    }
    assert_eq!(rig.upstream.calls().len(), 1);
}

#[tokio::test]
async fn a_reload_that_turns_on_declared_schemes_ends_only_the_calls_that_they_refuse() {
    let rig = Rig::start(UNLISTED).await;
    let (release, released) = tokio::sync::watch::channel(false);
    rig.upstream.mock.answer(move |seen| {
        let mut released = released.clone();
        async move {
            if seen.json()["method"] == "tools/call" {
                released.wait_for(|released| *released).await.ok();
            }
            listing(&seen, json!([tool("echo"), declaring("wipe", needs("admin"))]))
        }
    });
    let [echo, wipe] = ["echo", "wipe"].map(|name| tokio::spawn(rig.ask(call(name)).send()));
    crate::support::eventually("both run", async || rig.upstream.calls().len() == 2).await;
    rig.reload("").await;
    assert_eq!(wipe.await.unwrap().status, 403);
    release.send_replace(true);
    echo.await.unwrap().result();
}

#[tokio::test]
async fn a_reload_that_tightens_scopes_ends_a_call_although_the_list_is_unreadable() {
    let rig = Rig::start("").await;
    rig.use_tool("echo").await.result();
    rig.upstream.mock.answer(async |seen| {
        if seen.json()["method"] == "tools/call" { pending().await } else { respond(500, &[], "") }
    });
    let running = tokio::spawn(rig.ask(call("echo")).send());
    crate::support::eventually("it runs", async || rig.upstream.calls().len() == 2).await;
    rig.reload("scopes = ['more']\nupstream.timeout = '59s'").await;
    assert_eq!(running.await.unwrap().status, 403);
}

#[tokio::test]
async fn a_reload_that_denies_a_subscribed_resource_ends_its_updates() {
    let rig = Rig::start("").await;
    let (feed, mut events) = rig.stream("GET", rig.listen()).await;
    let updated = |uri: &str| patched(notification("notifications/resources/updated"), json!({"params": {"uri": uri}}));
    feed.send(&updated("file:///secret")).await;
    assert_eq!(events.message().await, updated("file:///secret"));
    rig.reload("resources.'file:///secret'.deny = true").await;
    feed.send(&updated("file:///secret")).await;
    feed.send(&updated("file:///open")).await;
    assert_eq!(events.message().await, updated("file:///open"));
}

#[tokio::test]
async fn json_that_is_labelled_as_events_is_never_relayed_as_a_list() {
    let rig = Rig::start(&format!("{UNLISTED}tools.secret.deny = true")).await;
    let list = response(json!({"tools": [tool("secret")]}));
    for text in [list.to_string(), format!("{list:#}\n\n")] {
        rig.on("tools/list", move |_| respond_events(text.clone()));
        let reply = rig.ask(rpc("tools/list", json!({}))).send().await;
        assert!(!reply.text.contains("secret") && reply.json()["error"].is_object(), "{reply:?}");
    }
}

#[tokio::test]
async fn a_caller_over_the_rate_limit_causes_no_listing() {
    for limit in ["rate_limit = '1/h'", "default.rate_limit = '1/h'"] {
        let rig = Rig::start(limit).await;
        rig.use_tool("echo").await.result();
        let before = rig.upstream.received("tools/list").len();
        for number in 0..5 {
            assert_eq!(rig.use_tool(&format!("made_up_{number}")).await.status, 429);
        }
        assert_eq!(rig.upstream.received("tools/list").len(), before);
    }
}

#[tokio::test]
async fn made_up_names_in_turn_cost_few_listings_and_never_fall_to_the_default_unseen() {
    for default in ["", "default.scopes = []"] {
        let rig = start(default, usual_answer).await;
        let began = std::time::Instant::now();
        for number in 0..200 {
            rig.use_tool(&format!("made_up_{number}")).await;
        }
        let listings = rig.upstream.received("tools/list").len() as u64;
        assert!(listings <= 7 + began.elapsed().as_secs(), "{listings} listings");
        assert!(rig.upstream.calls().len() as u64 <= if default.is_empty() { 0 } else { listings });

        rig.upstream.offer(json!({"tools": [declaring("new", needs("a"))]}));
        let before = rig.upstream.calls().len();
        crate::support::eventually("it is found", async || rig.use_tool("new").await.status == 403).await;
        assert_eq!(rig.upstream.calls().len(), before);
    }
}

#[tokio::test]
async fn one_users_notice_makes_only_that_user_wait_for_a_list() {
    let rig = Rig::start("").await;
    rig.use_tool("echo").await.result();
    let (feed, mut events) = rig.stream("GET", rig.listen()).await;
    rig.upstream.mock.answer(async |seen| {
        if seen.json()["method"] == "tools/list" { pending().await } else { ready(usual_answer(&seen)).await }
    });
    feed.send(&notification("notifications/tools/list_changed")).await;
    events.message().await;

    let alices = tokio::spawn(rig.ask(call("echo")).send());
    let lists_as =
        |subject| rig.upstream.received("tools/list").iter().any(|seen| seen.header("x-auth-subject") == Some(subject));
    crate::support::eventually("her list is asked for", async || lists_as("alice")).await;
    rig.call("echo").bearer(&rig.token_of("bob")).send().await.result();
    assert!(!alices.is_finished() && !lists_as("bob"));
}

#[tokio::test]
async fn a_renamed_tool_of_one_upstream_has_only_its_public_name() {
    let rig = Rig::start(
        "upstream.rename = { echo = 'repeat', write = 'store' }\ntools.'wr*'.scopes = ['w']\ndefault.scopes = []",
    )
    .await;
    assert_eq!(each(&rig.tools().await, "name"), ["repeat", "public", "read", "admin"]);
    assert!(is_unknown(&rig.use_tool("echo").await));
    assert_eq!(rig.call("store").bearer(&rig.token("w")).send().await.status, 403);
    assert!(rig.upstream.calls().is_empty());
    rig.use_tool("repeat").await.result();
    assert_eq!(rig.upstream.last_call().json()["params"]["name"], "echo");
}
