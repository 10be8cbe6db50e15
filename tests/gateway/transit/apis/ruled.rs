//! The value that a rule has checked or set is the only one that goes out under its name.

use serde_json::{Value, json};

use super::super::arguments::forbidden;
use super::super::rig::*;
use super::super::templates::Served;
use super::{body, document, json_body, parameter, serve_with};
use crate::support::stack::Plan;

async fn serve(rules: &str) -> Served {
    let filter = json!({"in": "query", "name": "filter", "schema": {"type": "object"}});
    let record = json_body(json!({"type": "object", "properties": {"org_id": {}, "name": {}}}));
    let form = body("application/x-www-form-urlencoded", json!({"type": "string"}));
    let piped = json!({"in": "query", "name": "filter", "style": "pipeDelimited", "explode": false, "schema": {"type": "object"}});
    let paths = json!({
        "/orders": {"get": {"operationId": "list", "parameters": [parameter("query", "org_id"), filter]}},
        "/reports/{org_id}--{name}/{part}": {"get": {"operationId": "report"}},
        "/forms/{org_id}": {"post": {"operationId": "post", "requestBody": form}},
        "/piped": {"get": {"operationId": "piped", "parameters": [piped]}},
        "/orgs/{org_id}/all": {"put": {"operationId": "save_all", "requestBody": json_body(json!({"type": "array"}))}},
        "/orgs/{org_id}": {"put": {"operationId": "save", "parameters": [parameter("path", "org_id")], "requestBody": record}},
    });
    serve_with(Plan::new().await, &document(paths, json!({})), rules, "").await
}

#[tokio::test]
async fn nothing_else_goes_out_under_a_ruled_name() {
    for part in ["arguments", "set_arguments"] {
        let served = serve(&format!("tools.'*'.{part}.org_id.claim = 'sub'")).await;
        let listing = |filter: Value| json!({"org_id": "alice", "filter": filter});
        assert_eq!(served.sent("list", listing(json!({"state": "a"}))).await.path, "/orders?org_id=alice&state=a");
        for name in ["org_id", "ORG_ID", "org_id[]", "org.id", "orgId"] {
            served.refused("list", listing(json!({name: "other"}))).await;
        }
        let saving = |org: &str| json!({"org_id": "alice", "body": {"org_id": org}});
        let seen = served.sent("save", saving("alice")).await;
        assert_eq!((&*seen.path, seen.json()), ("/orgs/alice", json!({"org_id": "alice"})));
        served.refused("save", saving("other")).await;
        for name in ["ORG_ID", "org_id[]", "org.id", "orgId", "org-id"] {
            let told = served.refused("save", json!({"org_id": "alice", "body": {name: "other"}})).await;
            assert!(told.contains("given twice"), "{name}: {told}");
        }
    }
}

#[tokio::test]
async fn each_record_of_a_list_must_agree_with_a_ruled_name() {
    let served = serve("tools.save_all.arguments.org_id.claim = 'sub'").await;
    let saving = |last: &str| json!({"org_id": "alice", "body": [{"org_id": "alice"}, {"org_id": last}]});
    assert_eq!(served.sent("save_all", saving("alice")).await.json(), saving("alice")["body"]);
    assert!(served.refused("save_all", saving("other")).await.contains("given twice"));
}

#[tokio::test]
async fn a_neighbour_in_its_segment_cannot_change_a_ruled_value() {
    let served = serve("tools.report.set_arguments.org_id.claim = 'sub'").await;
    let seen = served.sent("report", json!({"name": "q-3", "part": "a--b"})).await;
    assert_eq!(seen.path, "/reports/alice--q-3/a--b");
    for name in ["eu--q3", "-q3"] {
        assert!(served.refused("report", json!({"name": name, "part": "a"})).await.contains("separates"), "{name}");
    }
}

#[tokio::test]
async fn no_text_of_the_callers_adds_a_ruled_member_or_field() {
    let rules = "tools.piped.set_arguments.filter.org_id.claim = 'sub'\ntools.post.set_arguments.org_id.claim = 'sub'";
    let served = serve(rules).await;
    assert!(served.sent("piped", json!({"filter": {"x": "1,2"}})).await.path.ends_with("org_id%7Calice"));
    for filter in [json!({"x": "1|org_id|bob"}), json!({"org_id|bob|x": 1})] {
        served.refused("piped", json!({"filter": filter})).await;
    }
    assert_eq!(served.sent("post", json!({"body": "a=1&a=2"})).await.body, "a=1&a=2");
    for form in ["a=1&org%5Fid=bob", "a=1;orgId=bob", "_method=DELETE"] {
        served.refused("post", json!({"body": form})).await;
    }
}

#[tokio::test]
async fn a_rule_reaches_into_the_body() {
    let served = serve("tools.save.set_arguments = { org_id.claim = 'sub', body.org_id.claim = 'sub' }").await;
    let tools = served.rig.tools().await;
    assert!(!named(&tools, "save")["inputSchema"].to_string().contains("org_id"), "{tools}");
    let seen = served.sent("save", json!({"org_id": "bob", "body": {"org_id": "bob", "name": "n"}})).await;
    assert_eq!((&*seen.path, seen.json()), ("/orgs/alice", json!({"org_id": "alice", "name": "n"})));

    let served = serve("tools.save.arguments.body.org_id.claim = 'sub'").await;
    served.sent("save", json!({"org_id": "alice", "body": {"org_id": "alice"}})).await;
    served.refused("save", json!({"org_id": "bob", "body": {"org_id": "alice"}})).await;
    let beside = json!({"org_id": "bob", "body": {}, "body.org_id": "alice"});
    forbidden(&served.rig, served.rig.ask(call_with("save", beside))).await;
    assert_eq!(served.api.seen().len(), 1);
}

#[tokio::test]
async fn a_rule_on_an_argument_that_the_operation_lacks_is_a_warning() {
    let served = serve("tools.list.arguments.orgid = 'a'").await;
    served.rig.gateway.logged(&["tools.list", "`orgid`", "did you mean `org_id`?"]).await;
}

#[tokio::test]
async fn a_ruled_member_has_one_value_in_the_query_and_the_body_at_any_depth() {
    let filter = |style: &str| json!({"in": "query", "name": "filter", "style": style, "explode": true, "schema": {}});
    let search = |id: &str, filter: Value| json!({"post": {"operationId": id, "parameters": [filter], "requestBody": json_body(json!({"type": "object"}))}});
    let paths = json!({"/deep": search("deep", filter("deepObject")), "/flat": search("flat", filter("form"))});
    let rules = "tools.deep.set_arguments.filter.by.org_id.claim = 'sub'\ntools.flat.set_arguments.body.filter.org_id.claim = 'sub'";
    let served = serve_with(Plan::new().await, &document(paths, json!({})), rules, "").await;
    for body in [json!({}), json!({"filter": {"by": {"org_id": "alice", "state": 1}}})] {
        assert_eq!(served.sent("deep", json!({"body": body})).await.path, "/deep?filter%5Bby%5D%5Borg_id%5D=alice");
    }
    let others = [
        json!({"filter": {"by": {"org_id": "bob"}}}),
        json!({"Filter": {"by": [{"orgId": "bob"}]}}),
        json!({"filter": {"by": "{\"org_id\":\"bob\"}"}}),
        json!({"filter[by][org_id]": "bob"}),
        json!({"filter.by": {"org_id": "bob"}}),
    ];
    for body in others {
        assert!(served.refused("deep", json!({"body": body})).await.contains("given twice"), "{body}");
    }
    assert_eq!(served.sent("flat", json!({"filter": {"org_id": "alice"}})).await.path, "/flat?org_id=alice");
    assert!(served.refused("flat", json!({"filter": {"org_id": "bob"}})).await.contains("given twice"));
}

#[tokio::test]
async fn a_rule_on_a_safe_name_or_on_the_old_one_holds_for_both() {
    let paths = json!({"/a": {"get": {"operationId": "a", "parameters": [parameter("query", "filter[org]")]}}});
    let served = serve_with(Plan::new().await, &document(paths, json!({})), "", "").await;
    let names = ["filter_org", "filter[org]"];
    for ruled in names {
        served.rig.reload(&format!("tools.a.arguments.'{ruled}'.claim = 'sub'\n{}", super::API)).await;
        for name in names {
            assert_eq!(served.sent("a", json!({name: "alice"})).await.path, "/a?filter%5Borg%5D=alice");
            let before = served.api.seen().len();
            forbidden(&served.rig, served.rig.ask(call_with("a", json!({name: "bob"})))).await;
            for (safe, old) in [("alice", "bob"), ("bob", "alice")] {
                served.rig.ask(call_with("a", json!({"filter_org": safe, "filter[org]": old}))).send().await;
            }
            assert_eq!(served.api.seen().len(), before);
        }

        served.rig.reload(&format!("tools.a.set_arguments.'{ruled}'.claim = 'sub'\n{}", super::API)).await;
        assert_eq!(named(&served.rig.tools().await, "a")["inputSchema"]["properties"], json!({}));
        for arguments in
            [json!({}), json!({"filter_org": "bob"}), json!({"filter[org]": "bob"}), json!({"filter_org": null})]
        {
            assert_eq!(served.sent("a", arguments).await.path, "/a?filter%5Borg%5D=alice");
        }
        forbidden(&served.rig, served.rig.ask(call_with("a", json!({"filter_org": "bob", "filter[org]": "bob"}))))
            .await;
    }
}

#[tokio::test]
async fn neither_a_default_nor_null_nor_skipped_validation_gets_round_a_rule() {
    let org = |place: &str| json!({"in": place, "name": "org", "required": true, "schema": {"type": "string", "default": "all"}});
    let paths = json!({
        "/a": {"get": {"operationId": "checked", "parameters": [org("query")]}},
        "/b": {"get": {"operationId": "set", "parameters": [org("query")]}},
        "/c": {"get": {"operationId": "twin", "parameters": [org("query"), org("header")]}},
    });
    let rules = "tools.checked.arguments.org.claim = 'sub'\ntools.set.set_arguments.org.claim = 'sub'\ntools.twin.set_arguments.org.claim = 'sub'";
    let served = serve_with(Plan::new().await, &document(paths, json!({})), rules, "validate = false").await;
    for arguments in [json!({}), json!({"org": null}), json!({"org": ["alice", "bob"]}), json!({"org": {"org": "bob"}})]
    {
        forbidden(&served.rig, served.rig.ask(call_with("checked", arguments.clone()))).await;
        assert_eq!(served.sent("set", arguments).await.path, "/b?org=alice");
    }
    assert_eq!(served.api.seen().len(), 4);
    assert_eq!(served.sent("checked", json!({"org": "alice"})).await.path, "/a?org=alice");
    assert!(served.refused("twin", json!({})).await.contains("given twice"));
    assert_eq!(served.sent("twin", json!({"header_org": "alice"})).await.header("org"), Some("alice"));
}

#[tokio::test]
async fn a_rule_on_a_name_that_two_arguments_could_have_closes_the_tool_until_it_names_both() {
    let parameters = ["filter[org]", "filter_org"].map(|name| parameter("query", name));
    let paths = json!({"/a": {"get": {"operationId": "a", "parameters": parameters}}});
    let rule = "tools.a.set_arguments.filter_org.claim = 'sub'";
    let served = serve_with(Plan::new().await, &document(paths, json!({})), rule, "").await;
    assert_eq!(served.rig.ask(call_with("a", json!({"filter[org]": "bob"}))).send().await.status, 403);
    assert!(served.api.seen().is_empty());
    served.rig.reload(&format!("{rule}\ntools.a.set_arguments.'filter[org]'.claim = 'sub'\n{}", super::API)).await;
    assert_eq!(served.sent("a", json!({"filter[org]": "bob"})).await.path, "/a?filter%5Borg%5D=alice&filter_org=alice");
}
