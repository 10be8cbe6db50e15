//! `check` for a caller, and against the live peers.

use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;
use serde_json::{Value, json};

use super::{API, check_shop, command, shop_plan};
use crate::cli::run::{CONFIG, assert_has, run};
use crate::support::mock::respond;
use crate::support::process::doorward;
use crate::support::upstream::tool;
use crate::transit::declared::{declaring, needs};
use crate::transit::rig::{Rig, call_with};
use crate::transit::templates::Served;

const KEYS: [&str; 10] =
    ["list_users", "list_*", "*", "GET *", "POST /admin*", "DELETE /items/{id}", "tag:admin", "echo", "g*", "purge"];
const BODIES: [&str; 7] = [
    "scopes = []",
    "scopes = ['a']",
    "scopes = ['a', 'b']",
    "deny = true",
    "claims.team = 'x'",
    "scopes = ['b'], claims.team = ['x', 'y']",
    "security_schemes = [{ type = 'noauth' }, { type = 'oauth2', scopes = ['a'] }]",
];

fn rules() -> impl Strategy<Value = String> {
    let of_tools = prop::collection::btree_map(select(&KEYS[..]), select(&BODIES[..]), 0..6);
    (of_tools, prop::option::of(select(&BODIES[..])), select(&["", "scopes = ['b']", "claims.team = 'y'"][..]))
        .prop_map(|(tools, default, api)| {
            let tools: String = tools.iter().map(|(key, body)| format!("tools.'{key}' = {{ {body} }}\n")).collect();
            let default = default.map(|body| format!("default = {{ {body} }}\n")).unwrap_or_default();
            format!("allow_anonymous = true\nimplied_scopes.b = ['owner']\n{default}{tools}{API}{api}")
        })
}

#[tokio::test]
async fn check_answers_as_the_running_gateway_does() {
    let plan = shop_plan().await;
    plan.upstream.offer(json!({"tools": [tool("echo"), declaring("guarded", needs("a")), declaring("open", json!([{"type": "noauth"}]))]}));
    let served = Served::start(plan, API).await;
    let (rig, mut runner, mut verdicts) = (&served.rig, TestRunner::deterministic(), [0, 0]);
    let callers = prop::collection::vec(
        prop::option::weighted(0.8, (subsequence(&["a", "b", "owner"], 0..=3), select(&["x", "y", "z"]))),
        3,
    );
    for _ in 0..16 {
        let (config, callers) = (rules(), &callers).new_tree(&mut runner).unwrap().current();
        rig.reload(&config).await;
        for caller in callers {
            let (scope, claim) =
                caller.as_ref().map(|(scopes, team)| (scopes.join(" "), format!("team={team}"))).unwrap_or_default();
            let flags = if caller.is_some() { vec!["--scope", &scope, "--claim", &claim] } else { vec!["--anonymous"] };
            let ran = command(&rig.gateway.setup, &[&["check", "--json", "--live"], &flags[..]].concat()).await;
            let tools =
                ran.stdout.parse::<Value>().unwrap_or_else(|_| panic!("{ran:?}"))["endpoints"]["main"]["tools"].take();
            assert_eq!(tools.as_object().unwrap().len(), 8);
            for (name, said) in tools.as_object().unwrap() {
                let mut request =
                    rig.post(call_with(name, if name == "items_delete" { json!({"id": "1"}) } else { json!({}) }));
                if let Some((_, team)) = &caller {
                    request = request.bearer(&rig.token_with(json!({"scope": scope, "team": team})));
                }
                let is_allowed = request.send().await.json()["result"].is_object();
                assert_eq!(said["allowed"], is_allowed, "{name} for {caller:?} under\n{config}");
                verdicts[usize::from(is_allowed)] += 1;
            }
        }
    }
    assert!(verdicts.iter().all(|count| *count > 50), "{verdicts:?}");
}

#[tokio::test]
async fn a_refusal_names_its_rule_and_all_that_is_missing() {
    let rules = "tools.'POST *' = { scopes = ['write'], claims.team = 'ops' }";
    let ran = check_shop("", rules, &["--json", "--scope", "write", "--claim", "team=sales"]).await;
    let tools = ran.stdout.parse::<Value>().unwrap()["endpoints"]["main"]["tools"].take();
    let expected =
        json!({"backend": "shop", "rule": "tools.POST *", "allowed": false, "missing": ["owner", "team = \"ops\""]});
    assert_eq!((&tools["purge"], &tools["list_items"]["allowed"]), (&expected, &json!(true)));

    let table = check_shop("", rules, &["--claim", "team=sales", "--claim", "team=ops"]).await.lines();
    assert_has(&table, &["add_item refused: needs write tools.POST *", "list_items allowed default"]);
    assert_has(&check_shop("", rules, &["--anonymous"]).await.lines(), &["list_items refused: needs a token"]);
}

#[tokio::test]
async fn the_table_fits_100_columns_and_tells_patterns_from_tools() {
    let scopes = json!((0..12).map(|number| format!("a:long:scope:{number}")).collect::<Vec<_>>());
    let long = "tools.a_tool_with_a_name_that_goes_on_and_on_and_on_and_on = { handler = '$API/x', description = 'd', scopes = ['s'] }";
    let ran = check_shop("", &format!("tools.'list_*'.scopes = {scopes}\n{long}"), &[]).await;
    let table = &ran.stdout[ran.stdout.find("WHAT").unwrap()..];
    assert!(table.lines().all(|line| line.chars().count() <= 100), "{table}");
    assert_eq!((table.matches("a:long:scope:11").count(), table.matches("(a pattern)").count()), (3, 1), "{table}");
}

#[test]
fn secrets_need_not_exist_for_ci() {
    let config = CONFIG.replace("[server]", "[server]\nsecret = { env = 'UNSET' }\nredis_url = { file = 'absent' }")
        + "upstream.headers.X-Key = { env = 'UNSET' }";
    let status = |flags: &[&str]| run(doorward().args(["check", "-c", "-"]).args(flags), &config).status;
    assert_eq!([status(&[]), status(&["--no-secrets", "--strict"])], [2, 0]);
}

#[tokio::test]
async fn live_fails_for_want_of_a_provider_and_only_warns_of_an_upstream() {
    let rig = Rig::start("tools.ecoh.deny = true").await;
    let live = async |flags: &[&str]| command(&rig.gateway.setup, &[&["check", "--live"], flags].concat()).await;
    let ran = live(&[]).await;
    assert_eq!((ran.status, live(&["--strict"]).await.status), (0, 2));
    assert_has(&ran.all(), &["tool admin", "tools.ecoh (did you mean echo?)"]);

    rig.upstream.mock.answer(async |_| respond(503, &[], ""));
    let ran = live(&[]).await;
    assert_eq!(ran.status, 0);
    assert_has(&ran.stderr, &["cannot be read", "503"]);
    rig.gateway.setup.write_config(&rig.head.replace("issuer = '$IDP'", "issuer = '$UPSTREAM'"));
    let ran = live(&[]).await;
    assert_eq!(ran.status, 1);
    assert_has(&ran.stderr, &["keys cannot be fetched", "503"]);
}
