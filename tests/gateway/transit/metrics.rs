//! Prometheus metrics.

use aws_lc_rs::digest::{SHA256, digest};
use rustix::process::Signal;
use serde_json::json;

use super::rig::*;
use crate::support::client::{call, rpc};
use crate::support::eventually;
use crate::support::mock::respond;
use crate::support::stack::Plan;

const CALLS: &str = "doorward_calls_total";

#[tokio::test]
async fn calls_are_counted_by_tool_and_outcome() {
    let rig = Rig::start("tools.write.scopes = ['write']").await;
    for tool in ["echo", "echo", "write"] {
        rig.use_tool(tool).await;
    }
    rig.call("echo").send().await;
    rig.on("tools/call", |_| respond(500, &[], ""));
    rig.use_tool("read").await;

    for (tool, outcome, count) in [("echo", "allowed", 2.0), ("write", "refused", 1.0), ("read", "failed", 1.0)] {
        let labels = [("endpoint", "main"), ("method", "tools/call"), ("tool", tool), ("outcome", outcome)];
        rig.metric_becomes(CALLS, &labels, count).await;
    }
    let main = [("endpoint", "main")];
    rig.metric_becomes(CALLS, &main, 5.0).await;
    rig.metric_becomes("doorward_refusals_total", &main, 2.0).await;
    let reason = rig.gateway.audited(|record| record["tool"] == "write").await["reason"].take();
    rig.metric_becomes("doorward_refusals_total", &[("reason", reason.as_str().unwrap())], 1.0).await;
    rig.metric_becomes("doorward_gateway_duration_seconds_count", &main, 5.0).await;
    rig.metric_becomes("doorward_upstream_duration_seconds_count", &main, 3.0).await;
}

#[tokio::test]
async fn keys_streams_and_reloads_show() {
    let rig = Rig::start("").await;
    rig.metric_becomes("doorward_key_fetches_total", &[("provider", "idp"), ("outcome", "ok")], 1.0).await;
    let aged = async || rig.metric("doorward_key_age_seconds", &[("provider", "idp")]).await > 0.0;
    eventually("the keys have an age", aged).await;

    let stream = rig.stream("GET", rig.listen()).await;
    rig.use_tool("echo").await.result();
    rig.reload("").await;
    rig.metric_becomes("doorward_reloads_total", &[("outcome", "ok")], 1.0).await;
    rig.metric_becomes("doorward_open_streams", &[("endpoint", "main")], 1.0).await;
    rig.metric_becomes(CALLS, &[("tool", "echo")], 1.0).await;
    drop(stream);
    rig.metric_becomes("doorward_open_streams", &[], 0.0).await;
}

#[tokio::test]
async fn callers_cannot_create_label_values() {
    for config in ["", UNLISTED, "tools.'junk*'.scopes = []"] {
        let rig = Rig::start(config).await;
        let requests = [
            rig.ask(call("junk1")),
            rig.post(call("junk2")),
            rig.ask(rpc("junk/method", json!({}))),
            rig.ask(notification("notifications/junk")),
            rig.ask(rpc("prompts/get", json!({"name": "junk"}))),
            rig.ask(rpc("resources/read", json!({"uri": "junk://a"}))),
            rig.call("echo").bearer(&rig.token_with(json!({"iss": "junk"}))),
            rig.call("echo").bearer(&rig.token_with(json!({"sub": "junk", "client_id": "junk"}))),
        ];
        let count = requests.len() as f64;
        for request in requests {
            request.send().await;
        }
        rig.metric_becomes(CALLS, &[], count).await;
        rig.gateway.request("junk", "/mcp").bearer(&rig.alice).send().await;
        rig.gateway.get("/junk").send().await;
        let text = rig.gateway.admin_get("/metrics").send().await.text.replace("\"junk*\"", "");
        assert!(!text.contains("junk"), "{config}: {text}");
    }
}

#[tokio::test]
async fn each_listener_serves_only_its_own_paths() {
    let rig = Rig::start("").await;
    for path in ["/metrics", "/healthz", "/readyz"] {
        assert_eq!(rig.gateway.admin_get(path).send().await.status, 200, "{path}");
        assert_eq!(rig.gateway.get(path).send().await.status, 404, "{path}");
    }
    assert_eq!(rig.gateway.admin_get("/mcp").bearer(&rig.alice).send().await.status, 404);
    let metrics = rig.gateway.admin_get("/metrics").send().await;
    assert!(metrics.header("content-type").unwrap().starts_with("text/plain; version=0.0.4"));
}

#[tokio::test]
async fn gauges_say_which_config_and_build_run_and_whether_the_last_reload_worked() {
    const SUCCESSFUL: &str = "doorward_config_last_reload_successful";
    let rig = Rig::start("").await;
    let hash_of_file = || -> String {
        let bytes = std::fs::read(rig.gateway.setup.path("config.toml")).unwrap();
        digest(&SHA256, &bytes).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    };
    let assert_serves = async |hash: &str| {
        assert_eq!(rig.metric("doorward_config_info", &[("hash", hash)]).await, 1.0);
        assert_eq!(rig.metric("doorward_config_info", &[]).await, 1.0);
    };
    let first = hash_of_file();
    assert_serves(&first).await;
    assert_eq!(rig.metric(SUCCESSFUL, &[]).await, 1.0);
    assert_eq!(rig.metric("doorward_build_info", &[("version", env!("CARGO_PKG_VERSION"))]).await, 1.0);
    assert_eq!(rig.metric("doorward_buffer_limit_bytes", &[]).await, f64::from(256 << 20));

    rig.gateway.setup.write_config(&format!("{}rate_limit = '600/mn'", rig.head));
    rig.gateway.signal(Signal::HUP);
    rig.metric_becomes(SUCCESSFUL, &[], 0.0).await;
    assert_serves(&first).await;

    rig.reload("rate_limit = '600/min'").await;
    assert_eq!(rig.metric(SUCCESSFUL, &[]).await, 1.0);
    assert_serves(&hash_of_file()).await;
}

#[tokio::test]
async fn the_ready_gauge_follows_the_probe() {
    let rig = Rig::of(Plan::new().await.server("drain_delay = '20s'"), "").await;
    assert_eq!(rig.metric("doorward_ready", &[]).await, 1.0);
    rig.gateway.signal(Signal::TERM);
    rig.metric_becomes("doorward_ready", &[], 0.0).await;
    assert_eq!(rig.gateway.admin_get("/readyz").send().await.status, 503);
}
