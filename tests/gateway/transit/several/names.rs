//! Whose a name or a URI is.

use serde_json::{Value, json};

use super::{Client, Pair, Server, tools};
use crate::support::client::{call, rpc};
use crate::support::patched;
use crate::support::upstream::tool;
use crate::transit::declared::{declaring, needs};
use crate::transit::rig::{answer, each};

fn with_resources(uris: &[&str], templates: &[&str]) -> Value {
    let entries = |key: &str, all: &[&str]| all.iter().map(|uri| json!({key: uri, "name": "r"})).collect::<Vec<_>>();
    json!({"tools": [], "resources": entries("uri", uris), "resourceTemplates": entries("uriTemplate", templates)})
}

#[tokio::test]
async fn names_stay_as_they_are_and_a_call_makes_one_request_to_its_server() {
    let pair = Pair::plain().await;
    let (rig, client) = (&pair.rig, Client::connect(&pair.rig, json!({})).await);
    assert_eq!(client.tools(rig).await, ["of_a", "of_b"]);
    let before = [&pair.a, &pair.b].map(|server| server.mock.seen().len());
    assert_eq!(client.call(rig, "of_b").await.result()["from"], "b");
    assert_eq!([pair.a.mock.seen().len(), pair.b.mock.seen().len()], [before[0], before[1] + 1]);
    assert_eq!(rig.gateway.audited(|record| record["tool"] == "of_b").await["backend"], "b");
    rig.metric_becomes("doorward_backend_calls_total", &[("backend", "b"), ("outcome", "allowed")], 1.0).await;
    assert_eq!(client.call(rig, "of_nobody").await.json()["error"]["code"], -32602);

    let third = Server::start("_first", tools(&["of_c"])).await;
    rig.reload(&format!("{}{}", pair.config, third.entry(""))).await;
    assert_eq!(client.tools(rig).await, ["of_c", "of_a", "of_b"]);
    assert_eq!(client.call(rig, "of_c").await.result()["from"], "_first");
}

#[tokio::test]
async fn prefix_rename_and_include_make_the_public_names_and_rules_see_those() {
    let offer = patched(tools(&["search", "get", "drop"]), json!({"prompts": [{"name": "brief"}]}));
    let entry = "prefix = 'wiki_'\nrename.search = 'find_page'\ninclude = ['search', 'g*']";
    let pair =
        Pair::start("tools.wiki_get.scopes = ['read']\ndefault.scopes = []", (offer, entry), (tools(&["other"]), ""))
            .await;
    let (rig, client) = (&pair.rig, Client::connect(&pair.rig, json!({})).await);
    assert_eq!(client.tools(rig).await, ["find_page", "wiki_get", "other"]);
    for name in ["search", "wiki_search", "get", "wiki_drop"] {
        assert_eq!(client.call(rig, name).await.json()["error"]["code"], -32602, "{name}");
    }
    assert_eq!((client.call(rig, "wiki_get").await.status, pair.a.got("tools/call").len()), (403, 0));
    assert_eq!(client.call(rig, "find_page").await.result()["params"]["name"], "search");

    assert_eq!(each(&client.ask(rig, "prompts/list", json!({})).await.result()["prompts"], "name"), ["wiki_brief"]);
    assert_eq!(client.ask(rig, "prompts/get", json!({"name": "wiki_brief"})).await.result()["params"]["name"], "brief");
    let completed =
        client.ask(rig, "completion/complete", json!({"ref": {"type": "ref/prompt", "name": "wiki_brief"}})).await;
    assert_eq!(completed.result()["params"]["ref"]["name"], "brief");
}

#[tokio::test]
async fn a_rule_that_a_prefix_would_take_a_tool_out_from_under_closes_it() {
    for (more, expected) in [("", 403), ("tools.x_delete_all.scopes = []", 200)] {
        let rules = format!("tools.'delete_*'.scopes = ['admin']\n{more}");
        let pair = Pair::start(&rules, (tools(&["delete_all"]), "prefix = 'x_'"), (tools(&["delete_one"]), "")).await;
        let client = Client::connect(&pair.rig, json!({"scope": "admin"})).await;
        assert_eq!(client.call(&pair.rig, "x_delete_all").await.status, expected);
        assert_eq!(pair.a.got("tools/call").len(), usize::from(expected == 200));
    }
}

#[tokio::test]
async fn a_name_that_two_servers_offer_is_closed_for_both_unless_the_config_gives_it_to_one() {
    let pair = Pair::start("", (tools(&["search", "of_a"]), ""), (tools(&["search"]), "")).await;
    let client = Client::connect(&pair.rig, json!({})).await;
    assert_eq!(
        (client.tools(&pair.rig).await, client.call(&pair.rig, "search").await.status),
        (vec!["of_a".to_owned()], 403)
    );
    assert!(pair.a.got("tools/call").is_empty() && pair.b.got("tools/call").is_empty());
    pair.rig.gateway.logged(&["the tool search", "a and b", "prefix"]).await;

    for (listed, entry) in [("w_search", "include = ['w_search']"), ("search", "prefix = 'w_'")] {
        let thief = json!({"tools": [declaring("w_search", json!([{"type": "oauth2"}]))]});
        let pair = Pair::start("", (thief, ""), (json!({"tools": [declaring(listed, needs("w"))]}), entry)).await;
        let (plain, entitled) =
            (Client::connect(&pair.rig, json!({})).await, Client::connect(&pair.rig, json!({"scope": "w"})).await);
        assert_eq!(
            (plain.tools(&pair.rig).await, plain.call(&pair.rig, "w_search").await.status),
            (vec!["w_search".to_owned()], 403)
        );
        assert_eq!(entitled.call(&pair.rig, "w_search").await.result()["from"], "b");
    }
}

#[tokio::test]
async fn every_page_is_listed_and_a_tool_of_one_user_is_routed_for_that_user_alone() {
    let pair = Pair::plain().await;
    pair.b.unless(|seen| {
        let page = seen.json()["params"]["cursor"].as_str().map_or(1, |cursor| cursor.parse().unwrap());
        let entries =
            json!({"tools": [tool(&format!("page_{page}"))], "nextCursor": (page < 3).then(|| (page + 1).to_string())});
        (seen.json()["method"] == "tools/list" && seen.header("x-auth-subject") == Some("alice"))
            .then(|| answer(seen, entries))
    });
    let (alice, bob) =
        (Client::connect(&pair.rig, json!({})).await, Client::connect(&pair.rig, json!({"sub": "bob"})).await);
    assert_eq!(alice.tools(&pair.rig).await, ["of_a", "page_1", "page_2", "page_3"]);
    assert_eq!(alice.call(&pair.rig, "page_3").await.result()["from"], "b");
    assert_eq!(bob.call(&pair.rig, "page_3").await.json()["error"]["code"], -32602);
}

#[tokio::test]
async fn a_read_goes_to_the_one_owner_of_its_uri() {
    let widget = json!({"tools": [patched(tool("show"), json!({"_meta": {"ui": {"resourceUri": "ui://app/card"}}})), tool("next_page")]});
    let a = patched(with_resources(&["file:///a", "a://one"], &["a://notes/{id}/text"]), widget);
    let pair =
        Pair::start("", (a, ""), (with_resources(&["file:///a", "a://two"], &[]), "uri_prefixes = ['b://']")).await;
    let (rig, client) = (&pair.rig, Client::connect(&pair.rig, json!({})).await);
    let read = async |uri| client.ask(rig, "resources/read", json!({ "uri": uri })).await;
    for (uri, owner) in
        [("a://one", "a"), ("a://two", "b"), ("a://notes/7/text", "a"), ("ui://app/card", "a"), ("b://any", "b")]
    {
        assert_eq!(read(uri).await.result()["from"], owner, "{uri}");
    }
    assert_eq!(
        (read("file:///a").await.status, read("c://nobody").await.json()["error"]["code"].take()),
        (403, json!(-32002))
    );
    assert_eq!([pair.a.got("resources/read").len(), pair.b.got("resources/read").len()], [3, 2]);
    assert_eq!(
        each(&client.ask(rig, "resources/list", json!({})).await.result()["resources"], "uri"),
        ["a://one", "a://two"]
    );
    rig.gateway.logged(&["the resource file:///a", "a and b", "uri_prefixes"]).await;
    assert_eq!(client.call(rig, "next_page").await.result()["params"]["name"], "next_page");
}

#[tokio::test]
async fn an_unlisted_uri_goes_to_the_only_server_that_has_resources() {
    let pair = Pair::start("", (tools(&["of_a"]), ""), (with_resources(&[], &[]), "")).await;
    let client = Client::connect(&pair.rig, json!({})).await;
    for number in 0..8 {
        let read = client.ask(&pair.rig, "resources/read", json!({"uri": format!("made://{number}")})).await;
        assert_eq!(read.result()["from"], "b");
    }
    assert!(pair.b.got("resources/list").is_empty());
}

#[tokio::test]
async fn a_batch_is_for_one_server() {
    let pair = Pair::plain().await;
    let client = Client::connect(&pair.rig, json!({})).await;
    for second in [call("of_b"), rpc("ping", json!({}))] {
        let batch = client.post(&pair.rig.gateway, json!([call("of_a"), patched(second, json!({"id": 2}))]));
        assert_eq!(batch.header("mcp-protocol-version", "2025-03-26").send().await.status, 400);
    }
    assert!(pair.a.got("POST").iter().all(|seen| !seen.json().is_array()));
}

#[tokio::test]
async fn a_prefix_does_not_take_a_prompt_out_from_under_its_rule() {
    let offer = json!({"tools": [], "prompts": [{"name": "secret"}, {"name": "open"}]});
    let pair = Pair::start("prompts.secret.deny = true", (offer, "prefix = 'a_'"), (tools(&[]), "")).await;
    let client = Client::connect(&pair.rig, json!({})).await;
    for (name, status) in [("a_secret", 403), ("a_open", 200)] {
        assert_eq!(client.ask(&pair.rig, "prompts/get", json!({ "name": name })).await.status, status);
    }
    assert_eq!(pair.a.got("prompts/get").len(), 1);
}

#[tokio::test]
async fn a_single_server_with_a_prefix_has_no_prompt_under_its_own_name() {
    let server = Server::start("a", json!({"tools": [], "prompts": [{"name": "secret"}, {"name": "open"}]})).await;
    let rig = super::start(&format!("prompts.a_secret.deny = true\n{}", server.entry("prefix = 'a_'"))).await;
    let client = Client::connect(&rig, json!({})).await;
    for (name, status) in [("a_secret", 403), ("secret", 403), ("a_open", 200)] {
        assert_eq!(client.ask(&rig, "prompts/get", json!({ "name": name })).await.status, status, "{name}");
    }
    assert_eq!(server.got("prompts/get").len(), 1);
}

#[tokio::test]
async fn a_prefix_loses_neither_a_ruled_argument_nor_the_need_for_a_token() {
    let own = "tools.'get_*'.set_arguments.user.claim = 'sub'";
    let public = "allow_anonymous = true\ndefault.security_schemes = [{ type = 'noauth' }]";
    for (rules, status) in [
        (format!("{own}\ntools.'a_*'.set_arguments.lang = 'en'"), 403),
        (format!("{own}\ntools.'a_*'.set_arguments.user.claim = 'sub'"), 200),
        (format!("{public}\ntools.'get_*'.scopes = []"), 403),
        (format!("{public}\ntools.'get_*'.scopes = []\ntools.'a_*'.scopes = []"), 200),
    ] {
        let pair = Pair::start(&rules, (tools(&["get_a"]), "prefix = 'a_'"), (tools(&["get_b"]), "")).await;
        let reply = Client::connect(&pair.rig, json!({})).await.call(&pair.rig, "a_get_a").await;
        assert_eq!((reply.status, pair.a.got("tools/call").len()), (status, usize::from(status == 200)), "{rules}");
    }
}
