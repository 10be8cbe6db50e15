//! Rules by route, by tag and for a whole API.

use serde_json::json;

use super::{API, check_shop, serve_shop, shop, shop_plan, status};
use crate::cli::run::assert_has;
use crate::support::challenge::Challenge;
use crate::transit::rig::{each, named};
use crate::transit::templates::Served;

#[tokio::test]
async fn get_reads_and_everything_else_writes_in_two_lines() {
    let served = serve_shop("", "default.scopes = ['write']\ntools.'GET *'.scopes = ['read']").await;
    for (tool, needed, other) in
        [("list_items", "read", "write"), ("add_item", "write", "read"), ("items_delete", "write", "read")]
    {
        assert_eq!([status(&served, tool, other).await, status(&served, tool, needed).await], [403, 200], "{tool}");
    }
}

#[tokio::test]
async fn each_part_comes_from_the_closest_rule() {
    let rules = ["list_users", "GET /admin/users", "list_*", "tag:admin", "GET /admin*", "GET *"];
    for first in 0..rules.len() {
        let config: String =
            (first..rules.len()).map(|at| format!("tools.'{}'.scopes = ['s{at}']\n", rules[at])).collect();
        let served = serve_shop("", &config).await;
        let others: Vec<_> = (first + 1..rules.len()).map(|at| format!("s{at}")).collect();
        assert_eq!(status(&served, "list_users", &others.join(" ")).await, 403, "{}", rules[first]);
        assert_eq!(status(&served, "list_users", &format!("s{first}")).await, 200, "{}", rules[first]);
    }
}

#[tokio::test]
async fn a_route_matches_whatever_its_placeholder_is_called_and_matches_handlers_too() {
    let handler =
        "tools.note = { handler = '$API/notes', method = 'PUT', description = 'd' }\ntools.'PUT *'.scopes = ['w']";
    let served = serve_shop("", &format!("tools.'DELETE /items/{{item_id}}'.scopes = ['w']\n{handler}")).await;
    for tool in ["items_delete", "note"] {
        assert_eq!([status(&served, tool, "").await, status(&served, tool, "w").await], [403, 200], "{tool}");
    }
}

#[tokio::test]
async fn a_wide_deny_yields_only_to_an_exact_rule() {
    for (closer, expected) in [("'list_*'", 403), ("list_users", 200), ("'GET /admin/users'", 200)] {
        let served = serve_shop("", &format!("tools.'tag:admin'.deny = true\ntools.{closer}.scopes = []")).await;
        assert_eq!(status(&served, "list_users", "").await, expected, "{closer}");
    }
}

#[tokio::test]
async fn a_wide_rule_comes_on_top_of_what_the_document_declares() {
    let served = serve_shop("", "tools.'POST *'.scopes = ['write']").await;
    for (scope, expected) in [("write", 403), ("owner", 403), ("write owner", 200)] {
        assert_eq!(status(&served, "purge", scope).await, expected, "{scope}");
    }
    let asked = Challenge::of(&served.rig.use_tool("purge").await);
    assert!(asked.scopes().contains(&"write") && asked.scopes().contains(&"owner"));
    assert_eq!(
        named(&served.rig.tools().await, "purge")["securitySchemes"],
        json!([{"type": "oauth2", "scopes": ["write", "owner"]}])
    );
}

#[tokio::test]
async fn a_wide_rule_lifts_a_default_deny_only_under_strict() {
    for (server, expected) in [("", 403), ("strict = true", 200)] {
        let served = serve_shop(server, "default.deny = true\ntools.'GET *'.scopes = []").await;
        assert_eq!([status(&served, "list_items", "").await, status(&served, "add_item", "").await], [expected, 403]);
    }
}

#[tokio::test]
async fn an_apis_scopes_and_claims_come_on_top_of_every_rule() {
    let config = format!(
        "allow_anonymous = true\ntools.list_items.security_schemes = [{{ type = 'noauth' }}]\n{API}scopes = ['shop']\nclaims.team = 'a'"
    );
    let served = Served::start(shop_plan().await, &config).await;
    let call = |claims| served.rig.call("list_items").bearer(&served.rig.token_with(claims)).send();
    assert_eq!(served.rig.call("list_items").send().await.status, 401);
    assert_eq!([call(json!({"scope": "shop"})).await.status, call(json!({"team": "a"})).await.status], [403, 403]);
    assert!(served.api.seen().is_empty());
    call(json!({"scope": "shop", "team": "a"})).await.result();
    served.rig.use_tool("echo").await.result();
}

#[tokio::test]
async fn two_tags_that_set_one_part_of_one_tool_are_an_error() {
    let tags = "tools.'tag:admin'.scopes = ['a']\ntools.'tag:people'";
    let ran = check_shop("", &format!("{tags}.scopes = ['b']"), &[]).await;
    assert_eq!(ran.status, 2);
    assert_has(&ran.stderr, &["tools.tag:admin and tools.tag:people", "list_users"]);
    assert_eq!(check_shop("", &format!("{tags}.rate_limit = '1/s'"), &[]).await.status, 0);
}

#[tokio::test]
async fn a_rule_under_an_operation_id_or_an_unprefixed_name_closes_its_tool() {
    let served = serve_shop("", "tools.'items.delete'.deny = true").await;
    assert_eq!([status(&served, "items_delete", "").await, status(&served, "add_item", "").await], [403, 200]);
    served.rig.gateway.logged(&["tools.items.delete matches no tool", "items_delete"]).await;
    assert!(!each(&served.rig.tools().await, "name").contains(&"items_delete"));

    // Beside an upstream, the rule may be for a tool of that upstream.
    for (listed, declared, expected) in
        [("other", true, 403), ("add_item", true, 200), ("other", false, 403), ("add_item", false, 200)]
    {
        let plan = shop_plan().await;
        plan.upstream.offer(json!({"tools": [{"name": listed}]}));
        let config =
            format!("upstream.declared_schemes = {declared}\ntools.add_item.deny = true\n{API}prefix = 'crm_'");
        assert_eq!(
            status(&Served::start(plan, &config).await, "crm_add_item", "").await,
            expected,
            "{listed} {declared}"
        );
    }
}

#[tokio::test]
async fn a_reload_that_renames_a_placeholder_and_with_it_a_ruled_tool_is_refused() {
    let served = serve_shop("", "tools.items_delete.scopes = ['admin']").await;
    let renamed = shop().to_string().replace("{id}", "{item_id}").replace(r#""name":"id""#, r#""name":"item_id""#);
    std::fs::write(served.rig.gateway.setup.path("api.json"), renamed.replace("items.delete", "delete_item_id"))
        .unwrap();
    served.rig.gateway.logged(&["tools.items_delete misses it"]).await;
    assert_eq!(status(&served, "items_delete", "").await, 403);
}

#[tokio::test]
async fn under_strict_a_rule_or_an_argument_that_matches_nothing_is_an_error() {
    for (rule, words) in [
        ("tools.list_itmes.deny = true", "did you mean `list_items`"),
        ("tools.'delete_*'.deny = true", "delete_*"),
        ("tools.'PUT *'.deny = true", "PUT *"),
        ("tools.'tag:billing'.deny = true", "tag:billing"),
        ("tools.items_delete.set_arguments.idd = 'x'", "`idd`"),
    ] {
        let (strict, lax) = (check_shop("strict = true", rule, &[]).await, check_shop("", rule, &[]).await);
        assert_eq!((strict.status, lax.status, check_shop("", rule, &["--strict"]).await.status), (2, 0, 2), "{rule}");
        assert_has(&strict.stderr, &[words]);
        assert_has(&lax.stderr, &["warning"]);
    }
    let optional =
        check_shop("strict = true", "tools.only_for_some = { deny = true, optional = true }", &["--strict"]).await;
    assert_eq!(optional.status, 0, "{optional:?}");
}

#[tokio::test]
async fn check_warns_of_a_tag_or_a_route_that_another_pattern_overrides() {
    for (rules, status) in [
        ("'GET *'.scopes = 'read'\n'tag:admin'.scopes = 'admin'", 0),
        ("'*'.scopes = 'read'\n'DELETE *'.scopes = 'write'", 2),
        ("'list_*'.scopes = 'read'\n'tag:admin'.scopes = 'admin'", 2),
        ("'list_*'.scopes = 'read'\n'tag:admin'.scopes = 'admin'\nlist_users.scopes = 'admin'", 0),
        ("'list_*'.scopes = 'read'\n'tag:admin'.claims.groups = 'admins'", 0),
    ] {
        let ran = check_shop("", &format!("[endpoints.main.tools]\n{rules}"), &["--strict"]).await;
        assert_eq!((ran.status, ran.stderr.contains("comes before it")), (status, status == 2), "{rules}: {ran:?}");
    }
}

#[tokio::test]
async fn check_refuses_a_revoked_caller_and_a_misspelt_audit_argument() {
    for (subject, status) in [("sub=eve", 2), ("sub=ada", 0)] {
        assert_eq!(check_shop("", "[revoked]\nsubjects = 'eve'", &["--claim", subject]).await.status, status);
    }
    for (argument, status) in [("id", 0), ("di", 2)] {
        let rule = format!("tools.items_delete.audit_arguments = '{argument}'");
        assert_eq!(check_shop("strict = true", &rule, &[]).await.status, status);
    }
}
