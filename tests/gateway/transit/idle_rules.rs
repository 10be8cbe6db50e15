//! The log warns of a rule that matches none of the upstream's tools.

use serde_json::json;

use super::rig::*;
use crate::support::eventually;
use crate::support::stack::Plan;
use crate::support::upstream::tool;

const OFTEN: &str = "upstream.list_refresh = '100ms'\n";

async fn some_refreshes(rig: &Rig) {
    let listings =
        || rig.upstream.mock.seen().iter().filter(|seen| seen.body.windows(10).any(|it| it == b"tools/list")).count();
    let before = listings();
    eventually("the list is read again", async || listings() >= before + 3).await;
}

#[tokio::test]
async fn a_misspelt_rule_is_named_once_with_the_nearest_tool_until_the_upstream_has_it() {
    let plan = Plan::new().await;
    plan.upstream.offer(json!({"tools": [tool("search"), tool("delete_item")]}));
    let rules = "tools = { serach.deny = true, 'delete_*'.deny = true, 'zzz*'.deny = true, me.builtin = 'whoami' }\n\
                 toolsets.few = ['search', 'm*', 'delete_iten']";
    let rig = Rig::of(plan, &format!("{OFTEN}{rules}")).await;
    let named = "endpoint main: no tool matches tools.serach (did you mean search?), tools.zzz*, \
                 toolsets.few.delete_iten (did you mean delete_item?); correct";
    rig.gateway.logged(&["WARN", named]).await;
    some_refreshes(&rig).await;
    assert_eq!(rig.gateway.log().matches("no tool matches").count(), 1);

    let tools = ["search", "serach", "delete_iten", "zzz1"].map(tool);
    rig.upstream.offer(json!({"tools": tools}));
    rig.gateway.logged(&["every rule matches a tool now"]).await;
}

#[tokio::test]
async fn a_reload_that_adds_one_is_warned_of_without_another_read() {
    let rig = Rig::start("tools.admin.deny = true").await;
    rig.gateway.never_logs("no tool matches tools.admin");
    let config = std::fs::read_to_string(rig.gateway.setup.path("config.toml")).unwrap();
    rig.gateway.reload(&config.replace("tools.admin", "tools.amdin")).await;
    rig.gateway.logged(&["no tool matches tools.amdin (did you mean admin?)"]).await;
}

#[tokio::test]
async fn the_suggested_name_cannot_forge_a_line() {
    let plan = Plan::new().await;
    plan.upstream.offer(json!({"tools": [tool("search_everything\n\u{1b}")]}));
    let rig = Rig::of(plan, "tools.search_everything.deny = true").await;
    rig.gateway.logged(&[r"(did you mean search_everything\n\u{1b}?)"]).await;
}
