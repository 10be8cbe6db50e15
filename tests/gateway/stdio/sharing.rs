//! What one user does to a program costs its other users nothing.

use serde_json::{Value, json};

use super::rig::{Rig, UNLISTED, command, is_running};
use crate::support::client::{call, initialize};
use crate::support::process::Setup;

const SHARED: &str = "upstream.process = 'shared'\n";

#[tokio::test]
async fn a_result_over_the_limit_fails_its_own_call_wherever_its_id_stands() {
    let rig = Rig::with(Setup::new(), "max_response_size = '1MiB'", &(command(&[]) + UNLISTED + SHARED)).await;
    let (alice, bob) = (rig.user("alice"), rig.user("bob"));
    let waiting = tokio::spawn(bob.post(call("hold")).send());
    rig.called("hold", 1).await;
    let bobs_id = rig.calls("hold")[0]["id"].clone();
    let result = format!(r#""result":{{"id":{bobs_id},"text":"\"}}],\\\"id\":{bobs_id},@PAD@\\"}}"#);
    for text in
        [format!(r#"{{"jsonrpc":"2.0","id":@ID@,{result}}}"#), format!(r#"{{{result},"jsonrpc":"2.0","id":@ID@}}"#)]
    {
        let refused = alice.call("print", json!({ "text": text })).send().await;
        assert!(refused.status == 502 && refused.text.contains("max_response_size"), "{refused:?}");
    }
    alice.run("print", json!({ "text": "@PAD@", "answers": true })).await;
    bob.run("release", json!({})).await;
    waiting.await.unwrap().result();
    assert_eq!(rig.journal("start").len(), 1);
}

#[tokio::test]
async fn text_that_a_user_has_printed_answers_nobody_elses_call() {
    let rig = Rig::start(&[], &format!("{UNLISTED}{SHARED}")).await;
    let (alice, bob) = (rig.user("alice"), rig.user("bob"));
    bob.pid().await;
    let waiting = tokio::spawn(alice.call("hold", json!({ "tag": "real" })).send());
    rig.called("hold", 1).await;
    // Even a user who has learnt the id of their own call.
    let own = rig.calls("who")[0]["id"].as_u64().unwrap();
    let ids = (0..50).chain(own..own + 2).map(Value::from).chain([Value::Null]);
    let forged: Vec<_> =
        ids.map(|id| json!({ "jsonrpc": "2.0", "id": id, "error": { "code": 1 } }).to_string()).collect();
    bob.run("print", json!({ "text": forged.join("\n"), "answers": true })).await;
    bob.run("release", json!({})).await;
    assert!(waiting.await.unwrap().text.contains(r#""result": {"tag": "real"}"#));
}

#[tokio::test]
async fn a_user_who_keeps_crashing_a_shared_process_is_the_one_who_waits() {
    let rig = Rig::start(&[], &format!("{UNLISTED}{SHARED}")).await;
    let mut crashes = 0;
    while rig.user("alice").post(call("crash")).send().await.status == 502 {
        crashes += 1;
        assert!(crashes < 12);
    }
    let pid = rig.user("bob").pid().await;
    assert_eq!(rig.user("alice").post(call("crash")).send().await.status, 503);
    assert!(is_running(&pid) && rig.calls("crash").len() == crashes);
}

#[tokio::test]
async fn a_handshake_that_is_refused_to_one_user_is_still_open_to_the_others() {
    let rig = Rig::start(&["dual"], UNLISTED).await;
    let mut hello = initialize();
    hello["params"]["clientInfo"]["name"] = json!("unwelcome");
    assert_eq!(rig.user("alice").post(hello).send().await.status, 400);
    rig.user("bob").connect(json!({})).await.pid().await;
}
