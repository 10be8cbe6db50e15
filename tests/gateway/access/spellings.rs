//! Every way to respell a resource composes with every other, in a rule as in a call.

use serde_json::json;

use super::outcome::*;
use crate::support::client::rpc;
use crate::support::stack::Stack;

async fn assert_reads(rules: &str, refused: &[&str], served: &[&str]) {
    let stack = Stack::start(&format!("default.scopes = []\n{rules}")).await;
    let token = stack.token("");
    for (uris, expected) in [(refused, Forbidden), (served, Passes)] {
        for uri in uris {
            let read = stack.post(rpc("resources/read", json!({"uri": uri})));
            assert_eq!(stack.outcome(read.bearer(&token)).await, expected, "{uri} under {rules}");
        }
    }
}

#[tokio::test]
async fn a_rule_that_no_call_can_name_gets_a_warning() {
    let stack = Stack::start("resources.'file:///a/./*'.deny = true\nresources.'file:///b/.*'.deny = true").await;
    stack.gateway.logged(&["file:///a/./*", "matches nothing"]).await;
    stack.gateway.never_logs("file:///b/");
}

#[tokio::test]
async fn dropping_a_files_host_composes_with_the_rest() {
    let refused = [
        "file://x/etc/secret?a",
        "file://x/etc/secret/",
        "file://x/etc;a/;b/secret;c",
        "FILE://x//etc/%73ecret/#a",
        "file://x%2Fetc/secret;v=1",
        r"file://x\y/etc/secret",
        "file:///etc/secret",
    ];
    let served = ["file://x/etc/secrets?a", "file://x/etc/secret/a", "file://x/secret"];
    for rule in ["file:///etc/secret", "file://localhost/etc/secret", "file://nas/etc/secret/", "file:/etc/secret?v=1"]
    {
        assert_reads(&format!("resources.'{rule}'.deny = true"), &refused, &served).await;
    }
    for rule in ["file:///etc/*", "file://localhost/etc/*", "file://nas/%65tc/*"] {
        assert_reads(&format!("resources.'{rule}'.deny = true"), &refused, &["file://x/etcetera"]).await;
    }
}

#[tokio::test]
async fn a_drive_is_one_however_it_is_written() {
    let refused = ["file://C:/secret/a", "file:///c|/secret/a", r"file://c:\secret\a", "file://x/C%3A/secret"];
    assert_reads("resources.'file:///C:/secret/*'.deny = true", &refused, &["file://D:/secret/a"]).await;
}

#[tokio::test]
async fn a_rules_query_cannot_be_padded_away() {
    let rules = "resources = { 'db://t?id=1'.deny = true, 'db://t?id=2'.scopes = [], 'db://t?user=*'.scopes = [] }";
    let refused = ["db://t?id=1&a", "db://t?a&id=1", "db://t/?id=2&id=1", "db://t"];
    assert_reads(rules, &refused, &["db://t?id=2", "db://t?user=a", "db://u?id=1"]).await;
}

#[tokio::test]
async fn an_encoded_delimiter_in_a_rule_is_part_of_its_name() {
    let rules = "resources = { 'note:///%231'.deny = true, 'note:///a;b;c;d;e;f/x'.deny = true }";
    let refused = ["note:///%231?a", "note:///#1", "note:///%231/#a", "note:///a;b;c;d;e;f/x?g"];
    assert_reads(rules, &refused, &["note:///%232", "note:///a;b"]).await;
}

#[tokio::test]
async fn an_open_rule_on_another_host_hides_no_closed_one() {
    let rules = "resources = { 'file:///secret/*'.deny = true, 'file://pub/secret/open/*'.scopes = [], \
                 'file://hr/files/*'.deny = true, 'file://pub/files/*'.scopes = [] }";
    let refused = ["file://x/secret/open/a", "file://pub/secret/open/a", "file:///files/a"];
    assert_reads(rules, &refused, &["file://pub/files/a"]).await;
}

#[tokio::test]
async fn a_widget_with_a_query_is_guarded_under_any_other() {
    let rules = "tools.write = { deny = true, meta.ui.resourceUri = 'ui://app/editor?v=2' }";
    assert_reads(rules, &["ui://app/editor?v=2", "ui://app/editor?v=3", "ui://app/editor/"], &["ui://app/other"]).await;
}

#[tokio::test]
async fn what_is_costly_to_normalise_is_refused_first() {
    let stack = Stack::start("allow_anonymous = true\ndefault.security_schemes = [{ type = 'noauth' }]").await;
    let read = |host: String| stack.post(rpc("resources/read", json!({"uri": format!("https://{host}/")})));
    assert_eq!(stack.outcome(read("xn--9ca.example".into())).await, Anonymous);
    for host in [format!("xn--{}", "a".repeat(8000)), "é".repeat(4000), "xn--9ca.".repeat(40)] {
        let (outcome, reply) = stack.exchange(read(host)).await;
        assert!(outcome == Status(400) && reply.text.contains("255 bytes"), "{reply:?}");
    }
    let listen = rpc("subscriptions/listen", json!({"notifications": {"resourceSubscriptions": vec!["a:b"; 501]}}));
    let (outcome, reply) = stack.exchange(stack.post(json!([listen, listen]))).await;
    assert!(outcome == Status(400) && reply.text.contains("1000 URIs in all"), "{reply:?}");
}
