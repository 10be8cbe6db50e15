//! Spans, as a collector decodes them from OTLP's protobuf.

use std::io::Read;

use opentelemetry_proto::tonic::collector::trace::v1::ExportTraceServiceRequest;
use opentelemetry_proto::tonic::common::v1::KeyValue;
use opentelemetry_proto::tonic::common::v1::any_value::Value as Attribute;
use opentelemetry_proto::tonic::trace::v1::span::SpanKind;
use opentelemetry_proto::tonic::trace::v1::status::StatusCode;
use opentelemetry_proto::tonic::trace::v1::{ResourceSpans, Span};
use prost::Message;
use rustix::process::Signal;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::client::{call, rpc};
use crate::support::eventually;
use crate::support::mock::{Mock, Seen, respond, respond_json};
use crate::support::stack::Plan;
use crate::support::tls::Tls;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const OTHER_TRACE: &str = "11111111111111111111111111111111";
const CLIENT_SPAN: &str = "b7ad6b7169203331";

struct Traced {
    rig: Rig,
    collector: Mock,
}

impl Traced {
    async fn start(env: &[(&str, &str)], endpoint: &str) -> Self {
        let collector = Mock::start(|_| async { respond(200, &[], "") }).await;
        let usual = [("OTEL_EXPORTER_OTLP_ENDPOINT", &*collector.url), ("OTEL_BSP_SCHEDULE_DELAY", "20")];
        let plan = Plan::new().await;
        let plan =
            plan.setup(|setup| usual.iter().chain(env).fold(setup, |setup, (name, value)| setup.env(name, value)));
        Self { rig: Rig::of(plan, endpoint).await, collector }
    }

    fn batches(&self) -> Vec<ResourceSpans> {
        self.collector.seen().iter().flat_map(|seen| decode(seen).resource_spans).collect()
    }

    fn spans(&self) -> Vec<Span> {
        self.batches().into_iter().flat_map(|it| it.scope_spans).flat_map(|it| it.spans).collect()
    }

    async fn span(&self, name: &str) -> Span {
        let find = || self.spans().into_iter().find(|span| span.name == name);
        eventually(name, async || find().is_some()).await;
        find().unwrap()
    }

    /// After this, every span has been sent.
    async fn stop(&mut self) {
        self.rig.gateway.signal(Signal::TERM);
        assert!(self.rig.gateway.exited().await.success());
    }
}

fn decode(seen: &Seen) -> ExportTraceServiceRequest {
    assert_eq!((&*seen.path, seen.header("content-type")), ("/v1/traces", Some("application/x-protobuf")));
    let mut body = seen.body.to_vec();
    if seen.header("content-encoding") == Some("gzip") {
        body.clear();
        flate2::read::GzDecoder::new(&seen.body[..]).read_to_end(&mut body).unwrap();
    }
    ExportTraceServiceRequest::decode(&body[..]).unwrap()
}

fn table(attributes: &[KeyValue]) -> Value {
    let entry = |attribute: &KeyValue| match attribute.value.clone().unwrap().value.unwrap() {
        Attribute::StringValue(text) => (attribute.key.clone(), json!(text)),
        Attribute::IntValue(number) => (attribute.key.clone(), json!(number)),
        other => panic!("{other:?}"),
    };
    attributes.iter().map(entry).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn clients(trace: &str) -> String {
    format!("00-{trace}-{CLIENT_SPAN}-01")
}

fn as_parent(span: &Span) -> String {
    format!("00-{}-{}-01", hex(&span.trace_id), hex(&span.span_id))
}

fn with_meta(mut message: Value, meta: Value) -> Value {
    message["params"]["_meta"] = meta;
    message
}

fn has_failed(span: &Span) -> bool {
    span.status.as_ref().is_some_and(|status| status.code() == StatusCode::Error)
}

#[tokio::test]
async fn a_call_continues_the_clients_trace_and_parents_the_upstreams() {
    let traced = Traced::start(&[], "").await;
    let mut message = call_with("echo", json!({"pin": "PRIVATE"}));
    message["id"] = json!("a-1");
    let request = traced.rig.ask(&message).header("traceparent", clients(TRACE)).header("tracestate", "a=1");
    request.header("mcp-protocol-version", "2025-11-25").send().await.result();

    let span = traced.span("tools/call echo").await;
    assert_eq!((hex(&span.trace_id), hex(&span.parent_span_id)), (TRACE.to_owned(), CLIENT_SPAN.to_owned()));
    assert!(span.kind() == SpanKind::Server && !has_failed(&span) && span.links.is_empty());
    let audited = traced.rig.gateway.audited(|line| line["tool"] == "echo").await;
    let expected = json!({
        "mcp.method.name": "tools/call",
        "mcp.protocol.version": "2025-11-25",
        "gen_ai.operation.name": "execute_tool",
        "gen_ai.tool.name": "echo",
        "jsonrpc.request.id": "a-1",
        "http.response.status_code": 200,
        "client.address": "127.0.0.1",
        "network.transport": "tcp",
        "network.protocol.name": "http",
        "doorward.endpoint": "main",
        "doorward.request_id": audited["request_id"],
        "doorward.outcome": "allowed",
    });
    assert_eq!(table(&span.attributes), expected);
    assert_eq!(table(&traced.batches()[0].resource.as_ref().unwrap().attributes)["service.name"], "doorward");

    let seen = &traced.rig.upstream.received("tools/call")[0];
    assert_eq!((seen.header("traceparent"), seen.header("tracestate")), (Some(&*as_parent(&span)), Some("a=1")));
    assert_eq!(seen.body, message.to_string());
    for export in traced.collector.seen() {
        let bytes = String::from_utf8_lossy(&export.body);
        assert!(!bytes.contains("PRIVATE") && !bytes.contains(&traced.rig.alice[..40]));
    }
}

#[tokio::test]
async fn the_context_in_meta_is_the_parent_and_the_header_is_a_link() {
    let traced = Traced::start(&[], "").await;
    let meta = json!({"traceparent": clients(TRACE), "tracestate": "m=1", "progressToken": 7});
    let mut message = with_meta(call_with("echo", json!({"big": "x".repeat(300_000)})), meta);
    let request = traced.rig.ask(&message).header("traceparent", clients(OTHER_TRACE)).header("tracestate", "h=1");
    request.send().await.result();

    let span = traced.span("tools/call echo").await;
    assert_eq!((hex(&span.trace_id), hex(&span.links[0].trace_id)), (TRACE.to_owned(), OTHER_TRACE.to_owned()));
    let seen = &traced.rig.upstream.received("tools/call")[0];
    message["params"]["_meta"]["traceparent"] = json!(as_parent(&span));
    assert!(seen.json() == message);
    assert_eq!((seen.header("traceparent"), seen.header("tracestate")), (Some(&*as_parent(&span)), Some("m=1")));
    assert_eq!(traced.rig.gateway.audited(|line| line["tool"] == "echo").await["trace_id"], TRACE);
}

#[tokio::test]
async fn each_message_of_a_batch_has_its_own_span_and_its_own_error() {
    let traced = Traced::start(&[], "").await;
    let answers = json!([
        {"jsonrpc": "2.0", "id": 2, "error": {"code": -32603, "message": "PRIVATE"}},
        {"jsonrpc": "2.0", "id": 1, "result": {"content": [], "isError": true}},
        {"jsonrpc": "2.0", "id": 3, "result": {"contents": []}},
    ]);
    traced.rig.upstream.mock.answer(move |_| std::future::ready(respond_json(200, &answers)));
    let mut batch = json!([
        with_meta(call("echo"), json!({"traceparent": clients(TRACE)})),
        with_meta(rpc("prompts/get", json!({"name": "made-up"})), json!({"traceparent": clients(OTHER_TRACE)})),
        rpc("resources/read", json!({"uri": "db://ann:PRIVATE@host/a?key=PRIVATE"})),
    ]);
    (0..3).for_each(|at| batch[at]["id"] = json!(at + 1));
    assert_eq!(traced.rig.ask(&batch).send().await.status, 200);

    let (tool, prompt) = (traced.span("tools/call echo").await, traced.span("prompts/get").await);
    let read = traced.span("resources/read").await;
    assert_eq!([&tool, &prompt, &read].map(has_failed), [true, true, false]);
    assert_eq!(table(&tool.attributes)["error.type"], "tool_error");
    let of_prompt = table(&prompt.attributes);
    assert_eq!([&of_prompt["error.type"], &of_prompt["rpc.status_code"]], ["-32603"; 2]);
    assert_eq!(of_prompt["gen_ai.prompt.name"], "made-up");
    assert_eq!(table(&read.attributes)["mcp.resource.uri"], "db://host/a");
    assert!(!format!("{:?}", traced.spans()).contains("PRIVATE"));

    batch[0]["params"]["_meta"]["traceparent"] = json!(as_parent(&tool));
    batch[1]["params"]["_meta"]["traceparent"] = json!(as_parent(&prompt));
    assert_eq!(traced.rig.upstream.mock.seen().iter().rfind(|seen| seen.json().is_array()).unwrap().json(), batch);
}

#[tokio::test]
async fn a_handler_is_a_child_too_of_a_trace_that_starts_here() {
    let handler = Mock::start(|_| async { respond_json(200, &json!({})) }).await;
    let traced = Traced::start(&[], &format!("tools.mine.handler = '{}'", handler.url)).await;
    traced.rig.ask(call("mine")).header("traceparent", "00-junk").header("tracestate", "a=1").send().await.result();
    let span = traced.span("tools/call mine").await;
    assert!(span.parent_span_id.is_empty());
    let seen = &handler.seen()[0];
    assert_eq!((seen.header("traceparent"), seen.header("tracestate")), (Some(&*as_parent(&span)), None));
    assert_eq!(traced.rig.gateway.audited(|line| line["tool"] == "mine").await["trace_id"], hex(&span.trace_id));
}

#[tokio::test]
async fn a_refusal_is_an_error_and_a_stranger_gets_one_small_span() {
    let mut traced = Traced::start(&[], "tools.echo.scopes = ['admin']").await;
    let rig = &traced.rig;
    let message = with_meta(call("echo"), json!({"traceparent": clients(TRACE)}));
    assert_eq!(rig.ask(message).send().await.status, 403);
    let strangers = rig.post(json!(vec![call(&"x".repeat(1000)); 10])).header("traceparent", clients(TRACE));
    assert_eq!(strangers.header("tracestate", format!("a={}", "b".repeat(20_000))).send().await.status, 401);
    assert_eq!(rig.ask("{").send().await.status, 400);
    assert!(rig.upstream.calls().is_empty());
    traced.stop().await;

    let spans = traced.spans();
    let told: Vec<_> = spans.iter().map(|span| (&*span.name, &*span.status.as_ref().unwrap().message)).collect();
    assert_eq!(told, [("tools/call echo", "insufficient_scope"), ("tools/call other", "no_token"), ("unread", "")]);
    assert_eq!(spans.iter().map(has_failed).collect::<Vec<_>>(), [true, true, false]);
    assert!(spans.iter().all(|span| span.encoded_len() < 1000));
    assert_eq!(table(&spans[2].attributes)["doorward.reason"], "bad_request");
    assert_eq!(table(&spans[0].attributes)["error.type"], "403");
}

#[tokio::test]
async fn a_call_that_is_not_sampled_goes_on_as_it_came() {
    let mut traced = Traced::start(&[("OTEL_TRACES_SAMPLER", "parentbased_always_off")], "").await;
    let unsampled = format!("00-{TRACE}-{CLIENT_SPAN}-00");
    let message = with_meta(call("echo"), json!({"traceparent": unsampled}));
    traced.rig.ask(&message).header("traceparent", &unsampled).send().await.result();
    traced.rig.use_tool("echo").await.result();
    traced.rig.ask(rpc("ping", json!({}))).header("traceparent", clients(TRACE)).send().await.result();
    traced.stop().await;

    assert_eq!(traced.spans().iter().map(|span| &span.name).collect::<Vec<_>>(), ["ping"]);
    let seen = traced.rig.upstream.received("tools/call");
    assert_eq!((seen[0].header("traceparent"), seen[1].header("traceparent")), (Some(&*unsampled), None));
    assert_eq!(seen[0].body, message.to_string());
}

#[tokio::test]
async fn the_standard_variables_are_read_and_the_exit_sends_what_waits() {
    let env = [
        ("OTEL_SERVICE_NAME", "edge"),
        ("OTEL_RESOURCE_ATTRIBUTES", "team=mcp"),
        ("OTEL_EXPORTER_OTLP_HEADERS", "x-key=PRIVATE"),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
        ("OTEL_BSP_SCHEDULE_DELAY", "3600000"),
    ];
    let mut traced = Traced::start(&env, "").await;
    traced.rig.use_tool("echo").await.result();
    traced.stop().await;
    let resource = table(&traced.batches()[0].resource.as_ref().unwrap().attributes);
    assert_eq!([&resource["service.name"], &resource["team"]], ["edge", "mcp"]);
    let seen = &traced.collector.seen()[0];
    assert_eq!((seen.header("x-key"), seen.header("content-encoding")), (Some("PRIVATE"), Some("gzip")));
    traced.rig.gateway.never_logs("PRIVATE");
}

#[tokio::test]
async fn a_collector_that_never_answers_holds_up_no_call_and_no_exit() {
    let mut traced = Traced::start(&[("OTEL_BSP_MAX_QUEUE_SIZE", "4")], "").await;
    traced.collector.answer(|_| std::future::pending());
    traced.rig.use_tool("echo").await.result();
    traced.span("tools/call echo").await;
    for _ in 0..100 {
        traced.rig.use_tool("echo").await.result();
    }
    traced.stop().await;
}

#[tokio::test]
async fn the_log_says_when_the_collector_fails_and_when_it_is_back() {
    let traced = Traced::start(&[], "").await;
    traced.collector.answer(|_| async { respond(401, &[], "") });
    traced.rig.use_tool("echo").await.result();
    traced.rig.gateway.logged(&["WARN", "traces cannot be sent", "401"]).await;
    traced.collector.answer(|_| async { respond(200, &[], "") });
    traced.rig.use_tool("echo").await.result();
    traced.rig.gateway.logged(&["traces reach"]).await;
}

#[tokio::test]
async fn a_setting_that_turns_them_off_or_does_not_suit_stops_nothing() {
    let cases = [
        ("OTEL_SDK_DISABLED", "TRUE", None),
        ("OTEL_TRACES_EXPORTER", "none", None),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "", None),
        ("OTEL_TRACES_EXPORTER", "zipkin", Some("must be otlp")),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", Some("must be http/protobuf")),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "collector:4318", Some("whole URL")),
        ("OTEL_EXPORTER_OTLP_CERTIFICATE", "missing.pem", Some("OTEL_EXPORTER_OTLP_CERTIFICATE must name")),
    ];
    for (name, value, warning) in cases {
        let mut traced = Traced::start(&[(name, value)], "").await;
        traced.rig.ask(call("echo")).header("traceparent", clients(TRACE)).send().await.result();
        traced.stop().await;
        assert_eq!(traced.rig.upstream.received("tools/call")[0].header("traceparent"), Some(&*clients(TRACE)));
        assert!(traced.collector.seen().is_empty(), "{name}");
        let log = traced.rig.gateway.log();
        assert!(warning.map_or(!log.contains("traces"), |warning| log.contains(warning)), "{name}: {log}");
    }
}

#[tokio::test]
async fn a_callers_own_mistake_is_no_error_and_names_no_span() {
    let mut traced = Traced::start(&[], "").await;
    for code in [-32700, -32600, -32601, -32602, -32002, -32603] {
        let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": code, "message": "no"}});
        traced.rig.once("prompts/get", respond_json(200, &error));
        traced.rig.ask(rpc("prompts/get", json!({"name": "made-up"}))).send().await;
    }
    traced.stop().await;
    assert_eq!(traced.spans().len(), 6);
    for span in traced.spans() {
        let attributes = table(&span.attributes);
        let is_error = attributes["rpc.status_code"].as_str().unwrap() == "-32603";
        assert_eq!(
            (&*span.name, has_failed(&span), attributes["error.type"].is_string()),
            ("prompts/get", is_error, is_error)
        );
    }
}

#[tokio::test]
async fn tracestate_is_joined_and_loses_only_whole_members() {
    let traced = Traced::start(&[], "").await;
    let member = |name: &str, size| format!("{name}={}", "x".repeat(size));
    let many: Vec<_> = (0..6).map(|number| member(&format!("k{number}"), 100)).collect();
    for (first, second, passed) in [
        ("a=1, b=2".to_owned(), "c=3".to_owned(), "a=1,b=2,c=3".to_owned()),
        (member("long", 250), many[..3].join(","), many[..3].join(",")),
        (many[..3].join(","), many[3..].join(","), many[..4].join(",")),
    ] {
        let request = traced.rig.ask(call("echo")).header("traceparent", clients(TRACE));
        request.header("tracestate", first).repeat("tracestate", second).send().await.result();
        assert_eq!(traced.rig.upstream.last_call().header("tracestate"), Some(&*passed));
    }
}

#[tokio::test]
async fn a_collectors_own_authority_is_trusted_only_if_the_variable_names_it() {
    let collector = Mock::start(|_| async { respond(200, &[], "") }).await;
    let tls = Tls::start(collector.addr, "127.0.0.1").await;
    for (variable, logged) in [("CLIENT_CERTIFICATE", "traces cannot be sent"), ("CERTIFICATE", "traces reach")] {
        assert!(collector.seen().is_empty());
        let plan = Plan::new().await.setup(|setup| {
            let path = setup.path("ca.pem").display().to_string();
            let setup = setup.file("ca.pem", &tls.ca).env(&format!("OTEL_EXPORTER_OTLP_{variable}"), &path);
            setup.env("OTEL_EXPORTER_OTLP_ENDPOINT", &tls.url).env("OTEL_BSP_SCHEDULE_DELAY", "20")
        });
        let rig = Rig::of(plan, "").await;
        rig.use_tool("echo").await.result();
        rig.gateway.logged(&[logged]).await;
        assert_eq!(rig.gateway.log().contains("CLIENT_CERTIFICATE is ignored"), variable != "CERTIFICATE");
    }
}
