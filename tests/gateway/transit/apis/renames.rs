//! A document that changes takes no tool out from under its rule.

use std::fs::File;
use std::future::{pending, ready};
use std::io::Write;
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use serde_json::{Value, json};

use super::super::rig::*;
use super::super::templates::Served;
use super::document;
use crate::support::eventually;
use crate::support::mock::{Mock, respond_json};
use crate::support::stack::Plan;

const USERS: (&str, &str) = ("/users", "delete_user");
const TWIN: (&str, &str) = ("/admins", "delete_user");

fn deleting(operations: &[(&str, &str)]) -> Value {
    document(operations.iter().map(|(path, id)| (*path, json!({"delete": {"operationId": id}}))).collect(), json!({}))
}

fn config(openapi: &str, operations: &str, rule: &str) -> String {
    format!(
        "apis.a = {{ openapi = '{openapi}', base_url = '$API', operations = '{operations}' }}
        tools.'{rule}'.scopes = ['admin']"
    )
}

async fn of_file(operations: &str, rule: &str) -> Served {
    let plan = Plan::new().await.setup(|setup| setup.file("api.json", deleting(&[USERS]).to_string()));
    Served::start(plan, &config("api.json", operations, rule)).await
}

fn change(served: &Served, operations: &[(&str, &str)]) {
    let setup = &served.rig.gateway.setup;
    std::fs::write(setup.path("new.json"), deleting(operations).to_string()).unwrap();
    std::fs::rename(setup.path("new.json"), setup.path("api.json")).unwrap();
}

async fn assert_as_before(served: &Served) {
    assert_eq!(each(&served.rig.tools().await, "name")[5..], ["delete_user"]);
    assert_eq!(served.rig.use_tool("delete_user").await.status, 403);
    assert!(served.api.seen().is_empty());
    served.rig.call("delete_user").bearer(&served.rig.token("admin")).send().await.result();
    assert_eq!(served.api.hits("/users"), 1);
}

#[tokio::test]
async fn a_clash_with_an_operation_that_is_not_chosen_renames_nothing() {
    let served = of_file("DELETE /users", "delete_user").await;
    change(&served, &[TWIN, USERS]);
    served.rig.gateway.logged(&["config reloaded"]).await;
    assert_as_before(&served).await;
}

#[tokio::test]
async fn a_change_that_loses_a_rule_or_widens_an_entry_fails_the_reload() {
    let renamed = [("/users", "remove_user")];
    let cases: [(_, _, &[_], _); _] = [
        ("delete_user", "delete_*", &[TWIN, USERS], "matches both"),
        ("delete_user", "delete_*", &[("/admins", "delete.user"), USERS], "matches both"),
        ("*", "delete_user", &[TWIN, USERS], "tools.delete_user misses it"),
        ("DELETE /users", "delete_user", &renamed, "tools.delete_user misses it"),
        ("*", "delete_*", &renamed, "tools.delete_* misses it"),
    ];
    for (operations, rule, changed, reason) in cases {
        let served = of_file(operations, rule).await;
        change(&served, changed);
        served.rig.gateway.logged(&[reason]).await;
        assert_as_before(&served).await;
    }
}

#[tokio::test]
async fn a_prefix_rule_holds_for_both_of_a_clash_and_a_rule_for_the_new_name_settles_a_rename() {
    let served = of_file("*", "delete_*").await;
    change(&served, &[TWIN, USERS]);
    eventually("both tools", async || each(&served.rig.tools().await, "name").len() == 7).await;
    for name in &each(&served.rig.tools().await, "name")[5..] {
        assert!(name.starts_with("delete_user_"), "{name}");
        assert_eq!(served.rig.use_tool(name).await.status, 403);
    }
    assert!(served.api.seen().is_empty());

    change(&served, &[("/users", "remove_user")]);
    served.rig.reload(&format!("{}\ntools.remove_user.scopes = []", config("api.json", "*", "delete_*"))).await;
    assert_eq!(served.sent("remove_user", json!({})).await.path, "/users");
}

#[tokio::test]
async fn a_fetched_document_that_would_lose_a_rule_leaves_the_last_good_copy_in_use() {
    let publisher = Mock::start(|_| pending()).await;
    publisher.answer(|_| ready(respond_json(200, &deleting(&[USERS]))));
    let config = config(&publisher.url, "*", "delete_user");
    let served = Served::start(Plan::new().await, &config).await;
    publisher.answer(|_| ready(respond_json(200, &deleting(&[TWIN, USERS]))));
    served.rig.reload(&config).await;
    served.rig.gateway.logged(&["tools.delete_user misses it", "last good copy"]).await;
    assert_as_before(&served).await;
}

#[tokio::test]
async fn a_load_that_is_discarded_does_not_make_a_rename_pass_for_the_old_name() {
    let publisher = Mock::start(|_| pending()).await;
    publisher.answer(|_| ready(respond_json(200, &deleting(&[USERS]))));
    let served = Served::start(Plan::new().await, &config(&publisher.url, "*", "delete_user")).await;
    let gateway = &served.rig.gateway;
    let path = gateway.setup.path("config.toml");
    let whole = std::fs::read_to_string(&path).unwrap();
    let (without_rule, rule) = whole.split_at(whole.find("tools.'delete_user'").unwrap());

    // While the renamed document is being fetched for a config that lacks the rule, an editor goes on writing.
    let editor = Arc::new(Mutex::new(File::options().append(true).open(&path).unwrap()));
    std::fs::write(&path, without_rule).unwrap();
    let writing = Arc::downgrade(&editor);
    publisher.answer(move |_| {
        if let Some(editor) = writing.upgrade() {
            editor.lock().unwrap().write_all(b"\n").unwrap();
        }
        ready(respond_json(200, &deleting(&[("/users", "remove_user")])))
    });
    gateway.signal(Signal::HUP);
    gateway.logged(&["still open for writing"]).await;
    editor.lock().unwrap().write_all(rule.as_bytes()).unwrap();
    drop(editor);

    gateway.logged(&["tools.delete_user misses it", "last good copy"]).await;
    assert_as_before(&served).await;
}

#[tokio::test]
async fn a_document_is_compiled_again_only_if_it_or_a_file_of_it_or_its_table_has_changed() {
    let part = |id: &str| json!({"delete": {"operationId": id}}).to_string();
    let api = document(json!({"/users": {"$ref": "part.json"}}), json!({})).to_string();
    let plan = Plan::new().await.setup(|setup| {
        setup.env("DOORWARD_LOG", "debug").file("api.json", &api).file("part.json", part("delete_user"))
    });
    let served = Served::start(plan, &config("api.json", "*", "delete_*")).await;
    let compilations = || served.rig.gateway.log().matches("apis.a: compiled 1 tools").count();

    served.rig.reload(&config("api.json", "*", "delete_user")).await;
    assert_eq!(compilations(), 1);
    assert_as_before(&served).await;

    served.rig.reload(&config("api.json", "DELETE *", "delete_*")).await;
    assert_eq!(compilations(), 2);

    std::fs::write(served.rig.gateway.setup.path("part.json"), part("delete_account")).unwrap();
    eventually("the new name", async || each(&served.rig.tools().await, "name").contains(&"delete_account")).await;
}

#[tokio::test]
async fn a_renamed_tool_has_only_its_public_name_and_never_leaves_a_rule_behind() {
    let paths = json!({"/a/{id}": {"get": {"operationId": "get_a_a__id__get"}, "delete": {"operationId": "delete_a"}}});
    let api = "prefix = 'p_'\nrename = { 'GET /a/{id}' = 'show', delete_a = 'remove' }";
    let rules = "tools.show.set_arguments.id.claim = 'sub'\ntools.'p_delete_*'.scopes = ['write']";
    let served = super::serve_with(Plan::new().await, &super::document(paths, json!({})), rules, api).await;
    assert_eq!(served.sent("show", json!({"id": "bob"})).await.path, "/a/alice");
    for name in ["get_a_a__id__get", "p_get_a_a__id__get", "p_show", "p_delete_a", "remove"] {
        served.rig.post(call_with(name, json!({"id": "1"}))).bearer(&served.rig.token("write")).send().await;
    }
    assert_eq!(served.api.seen().len(), 1);
    served.rig.gateway.logged(&["remove", "p_delete_*"]).await;

    let ruled = "tools.'p_delete_*'.set_arguments.id.claim = 'sub'";
    for entry in
        ["description = 'Removes'", "rate_limit = '9/min'", "claims.sub = 'alice'", &format!("scopes = []\n{ruled}")]
    {
        served.rig.reload(&format!("{rules}\ntools.remove.{entry}\n{}{api}", super::API)).await;
        assert_eq!(served.rig.ask(call_with("remove", json!({"id": "1"}))).send().await.status, 403, "{entry}");
    }
    assert_eq!(served.api.seen().len(), 1);
    served.rig.reload(&format!("{rules}\ntools.remove.scopes = []\n{}{api}", super::API)).await;
    assert_eq!(served.sent("remove", json!({"id": "1"})).await.method, "DELETE");
}
