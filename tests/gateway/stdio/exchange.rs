//! `token_exchange.env`: the user's own token for a third party, in their process's environment.

use std::future::ready;

use serde_json::{Value, json};

use super::rig::{Client, Rig, UNLISTED, command, ends};
use crate::support::client::call;
use crate::support::eventually;
use crate::support::mock::{Mock, respond_json};
use crate::support::process::Setup;

const LINK: &str = "https://app.example/connect";

async fn start(quirks: &[&str]) -> (Rig, Mock) {
    let pipes = Mock::start(|_| ready(respond_json(200, &json!({ "active": false, "error": "not_installed" })))).await;
    let exchange = format!(
        "[endpoints.main.token_exchange]\ngrant = 'workos-pipes'\nurl = '{}'\nclient_secret = 'sk'\n\
         connection = 'github'\nconnect_url = '{LINK}'\nenv = 'TOKEN'",
        pipes.url
    );
    (Rig::with(Setup::new(), "", &(command(quirks) + UNLISTED + &exchange)).await, pipes)
}

/// From now on each user's token is their name and `edition`.
fn issue(pipes: &Mock, edition: u32) {
    issue_for(pipes, edition, 3600);
}

fn issue_for(pipes: &Mock, edition: u32, seconds: u32) {
    pipes.answer(move |seen| {
        let token = format!("token-{edition}-of-{}", seen.json()["user_id"].as_str().unwrap());
        let issued = json!({ "access_token": token, "expires_in": seconds });
        ready(respond_json(200, &json!({ "active": true, "access_token": issued })))
    });
}

/// With a token that has not been traded yet.
fn signed_in_anew(rig: &Rig, id: u32) -> Client {
    let token = rig.token(json!({ "sub": "alice", "jti": id.to_string() }));
    rig.anonymous().header("authorization", &format!("Bearer {token}"))
}

#[tokio::test]
async fn each_process_has_its_own_users_token_and_is_replaced_between_calls_when_that_changes() {
    let (rig, pipes) = start(&[]).await;
    issue_for(&pipes, 1, 0);
    let first = rig.user("alice").connect(json!({})).await;
    let [alices, bobs] = [first.run("who", json!({})).await, rig.user("bob").run("who", json!({})).await];
    assert_eq!([&alices["env"]["TOKEN"], &bobs["env"]["TOKEN"]], ["token-1-of-alice", "token-1-of-bob"]);
    assert_eq!(signed_in_anew(&rig, 1).pid().await, alices["pid"]);
    let waiting = tokio::spawn(first.call("hold", json!({})).send());
    rig.called("hold", 1).await;

    issue(&pipes, 2);
    eventually("the new token is in use", async || {
        first.run("who", json!({})).await["env"]["TOKEN"] == "token-2-of-alice"
    })
    .await;
    assert!(!waiting.is_finished() && rig.journal("eof").is_empty());
    first.tell(json!({ "method": "notifications/cancelled", "params": { "requestId": 0 } })).await;
    ends(&alices["pid"]).await;
    rig.gateway.never_logs("-of-alice");
}

#[tokio::test]
async fn two_tokens_of_one_user_each_keep_a_process_with_what_they_were_traded_for() {
    let (rig, pipes) = start(&[]).await;
    let mut clients = Vec::new();
    for edition in 1..=2 {
        issue(&pipes, edition);
        let client = signed_in_anew(&rig, edition);
        clients.push((client.pid().await, client, format!("token-{edition}-of-alice")));
    }
    // The pool's housekeeping must leave both alone.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    for (pid, client, token) in clients.iter().cycle().take(6) {
        let who = client.run("who", json!({})).await;
        assert_eq!((&who["pid"], who["env"]["TOKEN"].as_str()), (pid, Some(token.as_str())));
    }
    assert_eq!(rig.journal("start").len(), 2);

    for edition in 3..=5 {
        issue(&pipes, edition);
        signed_in_anew(&rig, edition).pid().await;
    }
    ends(&clients[0].0).await;
    assert_eq!(clients[1].1.pid().await, clients[1].0);
}

#[tokio::test]
async fn a_user_whose_token_keeps_changing_does_not_take_every_place() {
    let (rig, pipes) = start(&[]).await;
    let mut waiting = Vec::new();
    for edition in 1..=4 {
        issue(&pipes, edition);
        waiting.push(tokio::spawn(signed_in_anew(&rig, edition).post(call("hold")).send()));
        rig.called("hold", edition as usize).await;
    }
    issue(&pipes, 5);
    assert_eq!(signed_in_anew(&rig, 5).post(call("who")).send().await.status, 503);
    assert_eq!(rig.journal("start").len(), 4);
    rig.user("bob").pid().await;
}

#[tokio::test]
async fn a_user_who_has_not_connected_may_look_around_and_gets_the_link() {
    let (rig, pipes) = start(&[]).await;
    let alice = rig.user("alice").connect(json!({})).await;
    assert_ne!(alice.request("tools/list", json!({})).await.result()["tools"][0], Value::Null);
    let invited = alice.run("who", json!({})).await;
    assert!(invited["isError"] == true && invited.to_string().contains(LINK), "{invited}");
    assert!(rig.calls("who").is_empty());

    issue(&pipes, 1);
    assert_eq!(signed_in_anew(&rig, 1).run("who", json!({})).await["env"]["TOKEN"], "token-1-of-alice");
}

#[tokio::test]
async fn a_program_that_will_not_start_without_the_token_leads_to_the_link_too() {
    let (rig, pipes) = start(&["needs-token"]).await;
    for _ in 0..6 {
        let reply = rig.user("alice").request("tools/list", json!({})).await;
        assert!(reply.text.contains(LINK) && reply.status != 401, "{reply:?}");
    }
    issue(&pipes, 1);
    signed_in_anew(&rig, 1).pid().await;
}
