//! `doctor --token-file`.

use std::net::TcpListener;

use serde_json::json;
use tempfile::TempDir;

use super::clinic::Patient;
use super::run::{assert_has, run, run_aside};
use crate::support::idp::Idp;
use crate::support::mock::respond;
use crate::support::now;
use crate::support::process::doorward;

#[tokio::test]
async fn it_tells_which_tools_open_and_what_the_others_lack() {
    let endpoint = "default.scopes = []\nimplied_scopes.edit = 'view'\n[endpoints.main.tools]\nread.scopes = 'view'\n\
                    write.scopes = 'publish'\nadmin.claims.role = 'boss'\npublic.deny = true";
    let clinic = Patient { endpoint, ..Patient::default() }.admit().await;
    let token = clinic.stack.token_with(json!({"scope": "edit", "role": "clerk", "email": "alice@example.com"}));
    let ran = clinic.examine(true, Some(&token)).await;
    ran.assert_blames(&[
        ("warn rights", &["not open write:", "publish", "rule tools.write"]),
        ("warn rights", &["not open admin:", "boss", "clerk"]),
    ]);
    assert_has(&ran.said("pass rights"), &["it opens: echo, read =>", "not open public:"]);
    assert_has(&ran.said("pass tools"), &["echo, read, write, admin =>"]);
    assert!(ran.said("pass claims").contains("email") && !ran.all().contains("alice@example.com"));
}

#[tokio::test]
async fn a_token_is_sent_only_to_the_endpoint_that_it_is_for() {
    let endpoint =
        "default.scopes = []\n[endpoints.other]\npath = '/other'\nupstream.url = '$UPSTREAM'\ndefault.scopes = []";
    let clinic = Patient { endpoint, ..Patient::default() }.admit().await;
    let token = clinic.stack.token("");
    let mut command = clinic.stack.gateway.setup.command("doctor");
    command.args(["--json", "--token-file", "-"]);
    let ran = run_aside(command, &token).await;
    ran.assert_blames(&[]);
    assert_has(&ran.said("skip token"), &["wrong audience", "/other"]);
    let seen = clinic.front.seen();
    let mut bearing = seen.iter().filter(|seen| seen.header("authorization").is_some_and(|it| it.contains(&token)));
    assert!(bearing.clone().count() > 0 && bearing.all(|seen| seen.path == "/mcp"));
}

#[tokio::test]
async fn a_token_is_not_sent_over_plain_http() {
    let clinic = Patient { url: "http://0.0.0.0:$PORT/mcp", ..Patient::default() }.admit().await;
    let token = clinic.stack.token("");
    let ran = clinic.examine(true, Some(&token)).await;
    assert_has(&ran.said("pass token"), &["alice"]);
    assert_has(&ran.said("skip tools"), &["not sent"]);
    assert!(!format!("{:?}", clinic.front.seen()).contains(&token));
}

#[tokio::test]
async fn a_server_that_echoes_the_token_does_not_get_it_printed() {
    let patient = Patient {
        inward: |seen| {
            let sent = seen.header("authorization").filter(|it| it.contains("eyJ"))?;
            let challenge = format!("Bearer error=\"invalid_token\", error_description=\"bad: {sent}\"");
            Some(respond(401, &[("www-authenticate", &challenge)], ""))
        },
        ..Patient::default()
    };
    let clinic = patient.admit().await;
    let ran = clinic.examine(false, Some(&clinic.stack.token_with(json!({"pad": "x".repeat(400)})))).await;
    ran.assert_blames(&[("fail tools", &["bad: Bearer (secret)"])]);
    assert!(!ran.all().contains("eyJ"));
}

#[tokio::test]
async fn from_outside_the_server_has_the_last_word() {
    let provider = "kind = 'oidc'\nissuer = '$IDP'\naudiences = 'api://notes'\n[providers.ci]\nkind = 'api-keys'\n\
                    keys = { subject = 'ci', \
                    sha256 = '2c26b46b68ffc68ff99b453c1d30413413422d706483bfa0f98a5e886266e7ae' }";
    let clinic = Patient { provider, ..Patient::default() }.admit().await;
    let token = clinic.stack.token_with(json!({"aud": "api://notes"}));
    clinic.examine(false, Some(&token)).await.assert_blames(&[("warn token", &["the server takes it", "api://notes"])]);
    clinic.examine(true, Some(&token)).await.assert_blames(&[]);
    for with_config in [false, true] {
        clinic.examine(with_config, Some("foo")).await.assert_blames(&[]);
        clinic.examine(with_config, Some("dwk_wrong-key")).await.assert_blames(&[("fail token", &["API key"])]);
    }
}

#[tokio::test]
async fn alone_it_reads_the_token_in_any_form_and_fetches_nothing() {
    let idp = Idp::start().await;
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let issuer = format!("http://{}", listener.local_addr().unwrap());
    let (token, folder) = (idp.token("api://notes", json!({"iss": issuer})), TempDir::new().unwrap());
    let explain = |content: &[u8]| {
        std::fs::write(folder.path().join("token"), content).unwrap();
        run(doorward().args(["doctor", "--json", "--token-file", "token"]).current_dir(&folder), "")
    };
    let texts = [
        format!("{token}\r\n"),
        format!("\u{feff}\"{token}\"\n"),
        format!("Authorization: Bearer {token}"),
        format!("{}\n{}\n", &token[..70], &token[70..]),
        json!({"access_token": token, "refresh_token": "never-shown"}).to_string(),
    ];
    let utf16 = format!("\u{feff}{token}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in texts.map(String::into_bytes).into_iter().chain([utf16]) {
        let ran = explain(&content);
        ran.assert_blames(&[]);
        assert_has(&ran.said("pass claims"), &[&issuer, "api://notes", "alice"]);
        assert_has(&ran.said("skip token"), &["signature"]);
        assert!(!ran.all().contains("eyJ") && !ran.all().contains("never-shown"));
    }
    explain(idp.token("a", json!({"exp": now() - 600})).as_bytes()).assert_blames(&[("fail token", &["expired"])]);
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "a token never chooses a URL to fetch");
}

#[tokio::test]
async fn groups_that_entra_left_out_are_named_by_the_doctor_and_in_the_log() {
    let endpoint = "default.scopes = []\ntools.echo.claims.groups = 'staff'";
    let pointer = json!({"_claim_names": {"groups": "src1"}, "_claim_sources": {"src1": {"endpoint": "$IDP/groups"}}});
    for overage in [pointer, json!({"hasgroups": true})] {
        let clinic = Patient { endpoint, ..Patient::default() }.admit().await;
        let stack = &clinic.stack;
        let token = stack.token_with(overage.to_string().replace("$IDP", &stack.idp.url).parse().unwrap());
        assert_eq!(stack.call("echo").bearer(&token).send().await.status, 403);
        stack.gateway.logged(&["WARN", "left the claim \"groups\" out", "200 groups"]).await;
        assert!(stack.upstream.calls().is_empty() && stack.idp.mock.hits("/groups") == 0);
        assert_has(
            &clinic.examine(true, Some(&token)).await.said("warn claims"),
            &["\"groups\"", "=> Entra", "app roles"],
        );

        let member = stack.token_with(json!({"groups": ["staff"]}));
        stack.call("echo").bearer(&member).send().await.result();
        assert_eq!(clinic.examine(true, Some(&member)).await.said("warn claims"), "");
    }
}
