//! What `check`, `lock` and `doctor` say of several servers.

use serde_json::json;

use super::{Client, Pair, tools};
use crate::cli::run::{CONFIG, assert_has, check, run_aside};
use crate::support::patched;
use crate::support::upstream::tool;

fn config(lines: &str) -> String {
    CONFIG.replace("upstream.url = 'http://127.0.0.1:3000/mcp'\n", lines)
}

#[test]
fn a_mistake_gets_an_error_or_a_warning_that_names_the_fix() {
    let two = "upstreams.a.url = 'http://a/mcp'\nupstreams.b = { url = 'http://b/mcp', prefix = 'b_' }\n";
    let many: String = (0..65).map(|number| format!("upstreams.s{number}.url = 'http://a/mcp'\n")).collect();
    for (lines, status, words) in [
        (format!("{two}upstream.url = 'http://c/mcp'"), 2, "takes the place of upstream"),
        (format!("{two}upstreams.a.prefx = 'a_'"), 2, "prefix"),
        (format!("{two}upstreams.a.rename = {{ x = 'z', y = 'z' }}"), 2, "z is taken"),
        (format!("{two}upstreams.a.rename.x = 'me'\ntools.me.builtin = 'whoami'"), 2, "me is taken"),
        (format!("{two}upstreams.a.uri_prefixes = ['notes']"), 2, "scheme"),
        (many, 2, "64 is the most"),
        ("upstream = { url = 'http://a/mcp', prefix = 'a_' }".to_owned(), 2, "upstreams"),
        (format!("{two}forward_claims.org = 'X-Org'"), 0, "each entry of upstreams"),
        (two.replace(", prefix = 'b_'", ""), 0, "nothing keeps the names of a and b apart"),
    ] {
        let ran = check(config(&lines), &[]);
        assert_eq!(ran.status, status, "{ran:?}");
        assert_has(&ran.stderr, &[words]);
    }
    assert_eq!(check(config(two), &[]).stderr, "");
}

#[tokio::test]
async fn every_command_names_both_sides_of_a_clash_and_a_prefix_on_widgets() {
    let pair = Pair::start("", (tools(&["search"]), ""), (tools(&["search"]), "")).await;
    let setup = &pair.rig.gateway.setup;
    for (words, lock) in [(&["check", "--live"][..], ""), (&["doctor"], ""), (&["lock"], "lock = 'x.lock'\n")] {
        setup.write_config(&format!("{}{lock}{}", pair.rig.head, pair.config));
        let mut command = setup.command(words[0]);
        command.args(&words[1..]);
        assert_has(&run_aside(command, "").await.all(), &["search", "a and b", "prefix"]);
    }
    assert!(!setup.path("x.lock").exists());

    let widget = json!({"tools": [patched(tool("show"), json!({"_meta": {"ui": {"resourceUri": "ui://a/b"}}}))]});
    let pair = Pair::start("", (widget, "prefix = 'a_'"), (tools(&[&"n".repeat(63)]), "prefix = 'b_'")).await;
    pair.rig.gateway.logged(&["upstreams.a", "has widgets"]).await;
    pair.rig.gateway.logged(&["upstreams.b", "64 characters"]).await;
}

#[tokio::test]
async fn under_a_lock_no_server_takes_anothers_name_even_while_that_one_is_down() {
    let pair = Pair::plain().await;
    let (rig, config) = (&pair.rig, format!("lock = 'x.lock'\n{}", pair.config));
    rig.gateway.setup.write_config(&format!("{}{config}", rig.head));
    assert_eq!(run_aside(rig.gateway.setup.command("lock"), "").await.status, 0);
    *pair.b.behaviour.offer.lock().unwrap() = tools(&["of_a", "of_b"]);
    pair.a.unless(|_| Some(crate::support::mock::respond(503, &[], "")));

    let lock = std::fs::read(rig.gateway.setup.path("x.lock")).unwrap();
    let plan = crate::support::stack::Plan::new().await.without_upstream().setup(|setup| setup.file("x.lock", lock));
    let fresh = crate::transit::rig::Rig::of(plan, &config).await;
    let client = Client::connect(&fresh, json!({})).await;
    assert_eq!(client.tools(&fresh).await, ["of_a", "of_b"]);
    assert_eq!(client.call(&fresh, "of_a").await.result()["isError"], true);
    assert!(pair.b.got("tools/call").is_empty());
    client.call(&fresh, "of_b").await.result();
}
