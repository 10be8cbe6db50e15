//! A failed reload is tried again, and nothing releases a half-written config.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, prlimit};
use tokio::time::{sleep, timeout};

use super::rig::*;
use crate::support::eventually;
use crate::support::stack::Plan;

const CLOSED: &str = "tools.echo.deny = true\n";
const REST: &str = "tools.echo.deny = true\ntools.read.deny = true\n";

#[tokio::test]
async fn a_revocation_that_fails_for_want_of_descriptors_is_tried_again() {
    let rig = Rig::start("").await;
    rig.use_tool("echo").await.result();
    let none = Rlimit { current: Some(3), maximum: getrlimit(Resource::Nofile).maximum };
    let usual = prlimit(Some(rig.gateway.pid()), Resource::Nofile, none).unwrap();
    rig.gateway.setup.write_config(&format!("{}[revoked]\nsubjects = ['alice']", rig.head));
    rig.gateway.logged(&["reload failed", "Too many open files"]).await;
    sleep(Duration::from_millis(1500)).await;

    prlimit(Some(rig.gateway.pid()), Resource::Nofile, usual).unwrap();
    rig.gateway.logged(&["config reloaded"]).await;
    assert_eq!(rig.use_tool("echo").await.status, 401);
    assert_eq!(rig.upstream.calls().len(), 1);
    assert_eq!(rig.gateway.log().matches("reload failed").count(), 1);
    assert_eq!(rig.metric("doorward_reloads_total", &[("outcome", "error")]).await, 1.0);
}

#[tokio::test]
async fn probes_are_answered_while_clients_hold_every_descriptor() {
    let rig = Rig::start("").await;
    let few = Rlimit { current: Some(100), maximum: getrlimit(Resource::Nofile).maximum };
    prlimit(Some(rig.gateway.pid()), Resource::Nofile, few).unwrap();
    let clients: Vec<_> = (0..200).map(|_| TcpStream::connect(rig.gateway.addr).unwrap()).collect();
    rig.gateway.logged(&["cannot accept a connection", "Too many open files"]).await;

    // More probes than there are spare descriptors, all before the idle clients are closed.
    let probes = async {
        for path in ["/healthz", "/readyz", "/metrics"].repeat(20) {
            assert_eq!(rig.gateway.admin_get(path).send().await.status, 200, "{path}");
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(Duration::from_secs(9), probes).await.expect("the probes are answered");
    drop(clients);
    rig.use_tool("echo").await.result();
}

/// Writes the first half of a config, which is valid and protects nothing.
fn half(rig: &Rig, name: &str) -> File {
    let path = rig.gateway.setup.path(name);
    let whole = fs::read_to_string(rig.gateway.setup.path("config.toml")).unwrap();
    let mut file = File::create(path).unwrap();
    file.write_all(whole.strip_suffix(CLOSED).unwrap().as_bytes()).unwrap();
    file
}

async fn assert_waits_for(rig: &Rig, mut writer: File) {
    rig.gateway.signal(Signal::HUP);
    rig.gateway.logged(&["still open for writing"]).await;
    // Longer than the quiet time.
    sleep(Duration::from_secs(3)).await;
    assert_eq!(rig.use_tool("echo").await.status, 403);
    writer.write_all(REST.as_bytes()).unwrap();
    drop(writer);
    eventually("the whole file is loaded", async || rig.use_tool("read").await.status == 403).await;
    rig.gateway.logged(&["config reloaded"]).await;
    assert_eq!(rig.gateway.log().matches("config reloaded").count(), 1);
}

#[tokio::test]
async fn other_programs_do_not_release_a_half_written_config() {
    let after = async |script: &str| {
        let rig = Rig::start(CLOSED).await;
        let writer = half(&rig, "config.toml");
        let folder = rig.gateway.setup.path("");
        assert!(Command::new("sh").args(["-c", script]).current_dir(folder).status().unwrap().success());
        assert_waits_for(&rig, writer).await;
    };
    tokio::join!(
        after("touch config.toml; touch -m config.toml"),
        after(": >> config.toml; echo '# a note' >> config.toml"),
        after("cp config.toml copy; chmod 600 config.toml; touch config.toml"),
    );
}

#[tokio::test]
async fn a_half_written_config_that_is_renamed_into_place_waits() {
    let rig = Rig::start(CLOSED).await;
    let writer = half(&rig, "next.toml");
    fs::rename(rig.gateway.setup.path("next.toml"), rig.gateway.setup.path("config.toml")).unwrap();
    assert_waits_for(&rig, writer).await;
}

#[tokio::test]
async fn a_finished_file_that_is_renamed_into_place_ends_the_wait() {
    let rig = Rig::start(CLOSED).await;
    let whole = fs::read_to_string(rig.gateway.setup.path("config.toml")).unwrap();
    let _stuck = half(&rig, "config.toml");
    fs::write(rig.gateway.setup.path("next.toml"), whole.replace(CLOSED, REST)).unwrap();
    fs::rename(rig.gateway.setup.path("next.toml"), rig.gateway.setup.path("config.toml")).unwrap();
    eventually("the new file is loaded", async || rig.use_tool("read").await.status == 403).await;
}

#[tokio::test]
async fn a_failed_reload_does_not_release_a_half_written_secret() {
    const KEYED: &str = "upstream.headers.X-Key.file = 'key'";
    let rig = Rig::of(Plan::new().await.setup(|setup| setup.file("key", "old")), KEYED).await;
    rig.gateway.setup.write_config("[[[");
    rig.gateway.signal(Signal::HUP);
    rig.gateway.logged(&["reload failed"]).await;

    let mut writer = File::create(rig.gateway.setup.path("key")).unwrap();
    writer.write_all(b"ne").unwrap();
    rig.gateway.setup.write_config(&format!("{}{KEYED}", rig.head));
    rig.gateway.signal(Signal::HUP);
    rig.gateway.logged(&["still open for writing"]).await;
    writer.write_all(b"w").unwrap();
    drop(writer);
    rig.gateway.logged(&["config reloaded"]).await;
    rig.use_tool("echo").await.result();
    assert_eq!(rig.upstream.last_call().header("x-key"), Some("new"));
}
