//! `doctor` and `demo`, in front of a program.

use std::fs;
use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::rig::{PYTHON, Rig, SCRIPT, UNLISTED, ends};
use crate::support::client::call;
use crate::support::demo::Demo;

/// The doctor's checks of this name, each as "status: detail".
async fn doctor(rig: &Rig, name: &str) -> String {
    let mut command = rig.gateway.setup.command("doctor");
    let output = tokio::task::spawn_blocking(move || command.arg("--json").output()).await.unwrap().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let checks = report["checks"].as_array().unwrap().iter().filter(|check| check["name"] == name);
    checks
        .map(|check| format!("{}: {}\n", check["status"].as_str().unwrap(), check["detail"].as_str().unwrap()))
        .collect()
}

fn journal(file: &Path, event: &str) -> Vec<Value> {
    let text = fs::read_to_string(file).unwrap();
    text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).filter(|it| it["event"] == event).collect()
}

#[tokio::test]
async fn the_doctor_lists_a_programs_tools_in_either_era_and_leaves_no_process() {
    for (quirk, revision) in [("grandchild", "2025-11-25"), ("stateless", "2026-07-28")] {
        let rig = Rig::start(&[quirk], UNLISTED).await;
        let said = doctor(&rig, "upstream").await;
        assert!(said.starts_with("pass") && said.contains(&format!("speaks {revision} and lists 1")), "{said}");
        assert!(rig.got("tools/call").is_empty() && !rig.journal("eof").is_empty());
        for start in rig.journal("start") {
            assert_eq!(start["user"], json!(null));
            for pid in [&start["pid"], &start["grandchild"]].into_iter().filter(|pid| !pid.is_null()) {
                ends(pid).await;
            }
        }
    }
}

#[tokio::test]
async fn a_misspelt_rule_for_a_program_is_in_the_log_and_the_doctors_report() {
    let rig = Rig::start(&[], "tools.amdin.deny = true").await;
    let warning = "no tool matches tools.amdin (did you mean admin?)";
    rig.gateway.logged(&[warning]).await;
    assert_eq!(doctor(&rig, "rules").await, format!("warn: {warning}\n"));
}

#[tokio::test]
async fn the_doctor_gives_a_failed_programs_status_and_last_words_without_its_secrets() {
    let rig = Rig::start(&["dies"], &format!("{UNLISTED}upstream.env.KEY = 'was given'")).await;
    let said = doctor(&rig, "upstream").await;
    assert!(said.starts_with("fail") && said.contains("has exited (exit status: 1)"), "{said}");
    assert!(said.contains(r#"last on stderr: "no API key (secret)""#), "{said}");
}

#[tokio::test]
async fn a_program_that_needs_a_users_token_is_not_blamed() {
    let exchange =
        "token_exchange = { url = '$IDP', client_id = 'a', client_secret = 'b', audience = 'c', env = 'TOKEN' }";
    let rig = Rig::start(&["needs-token"], &format!("{UNLISTED}{exchange}")).await;
    let said = doctor(&rig, "upstream").await;
    assert!(said.starts_with("skip") && said.contains("a user's token in TOKEN"), "{said}");
}

fn spawn_demo(journal: &Path, quirk: &str) -> Demo {
    let command = [PYTHON.as_str(), "-S", SCRIPT, journal.to_str().unwrap(), quirk];
    let arguments = [&["--port", "0", "--env", "PASSED", "--"], &command[..]].concat();
    Demo::spawn_in(TempDir::new().unwrap(), &arguments, &[("PASSED", "yes"), ("KEPT", "no")])
}

#[tokio::test]
async fn the_demo_runs_a_command_for_its_user_and_ends_it() {
    let aside = TempDir::new().unwrap();
    let file = aside.path().join("journal");
    let mut demo = spawn_demo(&file, "a b; $HOME").serving().await;
    assert!(demo.output().contains("      echo\n"), "{}", demo.output());
    assert_eq!(demo.mcp(call("who")).send().await.status, 401);
    assert!(journal(&file, "got").iter().all(|entry| entry["message"]["method"] != "tools/call"));

    let who = demo.mcp(call("who")).bearer(&demo.printed("Bearer")).send().await.result();
    assert_eq!(
        (&who["argv"], &who["cwd"]),
        (&json!(["a b; $HOME"]), &json!(demo.folder.path().canonicalize().unwrap()))
    );
    let variables = ["DOORWARD_SUBJECT", "PASSED", "KEPT"].map(|name| who["env"][name].as_str());
    assert_eq!(variables, [Some("demo-user"), Some("yes"), None]);

    let home = Path::new(who["env"]["HOME"].as_str().unwrap());
    assert!(home.ends_with("home") && home.parent().unwrap().file_name().unwrap().len() == 32, "{home:?}");

    kill_process(Pid::from_child(&demo.child), Signal::INT).unwrap();
    assert_eq!(demo.exit_code().await, Some(0));
    for start in journal(&file, "start") {
        ends(&start["pid"]).await;
    }
}

#[tokio::test]
async fn the_demo_ends_with_the_cause_if_its_command_fails_or_is_missing() {
    let aside = TempDir::new().unwrap();
    let mut demo = spawn_demo(&aside.path().join("journal"), "dies");
    assert_eq!(demo.exit_code().await, Some(1));
    assert!(demo.output().contains("no API key was given"), "{}", demo.output());

    let mut demo = Demo::spawn_in(TempDir::new().unwrap(), &["--port", "0", "--", "no-such-program"], &[]);
    assert_eq!(demo.exit_code().await, Some(2));
    assert!(demo.printed("error:").starts_with("COMMAND: the program \"no-such-program\" is not found"));
}

#[tokio::test]
async fn the_password_in_a_users_own_database_url_is_blotted_in_the_log_and_by_the_doctor() {
    let config = format!("{UNLISTED}upstream.env.DB = 'postgres://app:swordfish@db/{{user}}'");
    let rig = Rig::start(&["dies"], &config).await;
    rig.user("alice").post(call("who")).send().await;
    rig.gateway.logged(&["postgres://app:(secret)@db/"]).await;
    rig.gateway.never_logs("swordfish");
    let said = doctor(&rig, "upstream").await;
    assert!(said.contains("postgres://app:(secret)@db/") && !said.contains("swordfish"), "{said}");
}
