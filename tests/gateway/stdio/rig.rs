//! A gateway in front of `child.py`, and clients of it.

use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::{Value, json};

use crate::support::client::{Reply, Request, Stream, initialize, rpc};
use crate::support::idp::Idp;
use crate::support::process::{Gateway, Setup};
use crate::support::{eventually, patched};

pub const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/stdio/child.py");
/// So that no process is started for Doorward's own listing.
pub const UNLISTED: &str = "upstream.declared_schemes = false\n";

/// The interpreter itself, since `python3` may be a version manager's slow script.
pub static PYTHON: LazyLock<String> = LazyLock::new(|| {
    let found = Command::new("python3").args(["-c", "import sys; print(sys.executable)"]).output();
    String::from_utf8(found.expect("python3 is installed").stdout).unwrap().trim().to_owned()
});

pub struct Rig {
    pub gateway: Gateway,
    pub idp: Idp,
    server: String,
}

/// A client. It has a session once it has called `connect`.
#[derive(Clone)]
pub struct Client {
    post: Request,
    get: Request,
    delete: Request,
}

pub struct Events {
    stream: Stream,
    unread: String,
}

/// `upstream.command` for the child with these quirks.
pub fn command(quirks: &[&str]) -> String {
    let words = [&[PYTHON.as_str(), "-S", SCRIPT, "$JOURNAL"], quirks].concat();
    format!("upstream.command = {}\n", json!(words))
}

impl Rig {
    /// `endpoint` continues `[endpoints.main]` after the command.
    pub async fn start(quirks: &[&str], endpoint: &str) -> Self {
        Self::with(Setup::new(), "", &(command(quirks) + endpoint)).await
    }

    /// `server` continues `[server]`, and `endpoint` is all of `[endpoints.main]`.
    pub async fn with(setup: Setup, server: &str, endpoint: &str) -> Self {
        let (idp, journal, folder) = (Idp::start().await, setup.path("journal"), setup.path(""));
        let setup = setup.var("IDP", &idp.url).var("JOURNAL", journal.display()).var("HERE", folder.display());
        let gateway = setup.start(&config(server, endpoint)).await;
        gateway.wait_ready().await;
        Self { gateway, idp, server: server.to_owned() }
    }

    pub async fn reload(&self, endpoint: &str) {
        self.gateway.reload(&config(&self.server, endpoint)).await;
    }

    pub fn token(&self, claims: Value) -> String {
        self.idp.token(&format!("{}/mcp", self.gateway.url), claims)
    }

    pub fn user(&self, subject: &str) -> Client {
        self.anonymous().header("authorization", &format!("Bearer {}", self.token(json!({ "sub": subject }))))
    }

    pub fn anonymous(&self) -> Client {
        let get = self.gateway.get("/mcp").header("accept", "text/event-stream");
        Client { post: self.gateway.post("/mcp", ""), get, delete: self.gateway.request("DELETE", "/mcp") }
    }

    /// The children's entries of one kind.
    pub fn journal(&self, event: &str) -> Vec<Value> {
        let text = std::fs::read_to_string(self.gateway.setup.path("journal")).unwrap_or_default();
        let entries = text.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        entries.filter(|entry| entry["event"] == event).collect()
    }

    /// The messages with this method that children have got.
    pub fn got(&self, method: &str) -> Vec<Value> {
        let messages = self.journal("got").into_iter().map(|mut entry| entry["message"].take());
        messages.filter(|message| message["method"] == method).collect()
    }

    pub fn calls(&self, tool: &str) -> Vec<Value> {
        self.got("tools/call").into_iter().filter(|call| call["params"]["name"] == tool).collect()
    }

    pub async fn called(&self, tool: &str, times: usize) {
        eventually("the child has the calls", async || self.calls(tool).len() >= times).await;
    }

    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = self.gateway.admin_get("/metrics").send().await.text;
        text.lines().find_map(|line| line.strip_prefix(series)?.trim().parse().ok())
    }
}

impl Client {
    pub fn header(self, name: &str, value: &str) -> Self {
        let [post, get, delete] = [self.post, self.get, self.delete].map(|request| request.header(name, value));
        Self { post, get, delete }
    }

    pub async fn connect(&self, capabilities: Value) -> Self {
        let mut hello = initialize();
        hello["params"]["capabilities"] = capabilities;
        let reply = self.post(hello).send().await;
        assert_eq!(reply.result()["serverInfo"]["name"], "child");
        let client = self.clone().header("mcp-session-id", reply.header("mcp-session-id").unwrap());
        client.tell(json!({ "method": "notifications/initialized" })).await;
        client
    }

    pub fn post(&self, body: impl ToString) -> Request {
        self.post.clone().body(body.to_string())
    }

    /// With id 0 and progress token 0, like every other client's.
    pub fn call(&self, tool: &str, arguments: Value) -> Request {
        let params = json!({ "name": tool, "arguments": arguments, "_meta": { "progressToken": 0 } });
        self.post(patched(rpc("tools/call", params), json!({ "id": 0 })))
    }

    pub async fn run(&self, tool: &str, arguments: Value) -> Value {
        self.call(tool, arguments).send().await.result()
    }

    pub async fn request(&self, method: &str, params: Value) -> Reply {
        self.post(rpc(method, params)).send().await
    }

    /// A request of 2026-07-28.
    pub fn stateless(&self, method: &str, params: Value) -> Request {
        let meta = json!({
            "io.modelcontextprotocol/protocolVersion": "2026-07-28",
            "io.modelcontextprotocol/clientCapabilities": {},
        });
        let meta = patched(meta, params.get("_meta").cloned().unwrap_or(json!({})));
        let name = params["name"].as_str().map(str::to_owned);
        let request = self.post(rpc(method, patched(params, json!({ "_meta": meta }))));
        let request = request.header("mcp-protocol-version", "2026-07-28").header("mcp-method", method);
        name.into_iter().fold(request, |request, name| request.header("mcp-name", name))
    }

    /// A notification or a response.
    pub async fn tell(&self, message: Value) {
        assert_eq!(self.post(patched(message, json!({ "jsonrpc": "2.0" }))).send().await.status, 202);
    }

    /// Has the child send a notification, and returns those that came with the result.
    pub async fn say(&self, method: &str, params: Value) -> Vec<Value> {
        let mut all = messages(&self.call("say", json!({ "method": method, "params": params })).send().await);
        assert_eq!(all.pop().unwrap()["result"], json!({}));
        all
    }

    pub async fn pid(&self) -> Value {
        self.run("who", json!({})).await["pid"].take()
    }

    pub async fn listen(&self) -> Events {
        Events::open(self.get.clone()).await
    }

    pub async fn delete(&self) -> Reply {
        self.delete.clone().send().await
    }
}

impl Events {
    pub async fn open(request: Request) -> Self {
        let stream = request.open().await;
        assert_eq!((stream.status, stream.headers["content-type"].to_str().unwrap()), (200, "text/event-stream"));
        Self { stream, unread: String::new() }
    }

    /// The next message, or null at the end.
    pub async fn next(&mut self) -> Value {
        // Heartbeats would keep it waiting for ever.
        tokio::time::timeout(Duration::from_secs(60), self.read()).await.expect("no message came")
    }

    async fn read(&mut self) -> Value {
        loop {
            while let Some(end) = self.unread.find('\n') {
                let line: String = self.unread.drain(..=end).collect();
                if let Some(data) = line.strip_prefix("data: ") {
                    return serde_json::from_str(data).unwrap();
                }
            }
            let Some(Ok(chunk)) = self.stream.chunk().await else { return Value::Null };
            self.unread += str::from_utf8(&chunk).unwrap();
        }
    }
}

/// All that a reply holds, in either form.
pub fn messages(reply: &Reply) -> Vec<Value> {
    if reply.header("content-type") != Some("text/event-stream") {
        return vec![reply.json()];
    }
    let data = reply.text.lines().filter_map(|line| line.strip_prefix("data: "));
    data.map(|data| serde_json::from_str(data).unwrap()).collect()
}

/// A zombie has ended. Only its parent can do more.
pub fn is_running(pid: &Value) -> bool {
    let stat = std::fs::read_to_string(format!("/proc/{}/stat", pid.as_u64().unwrap()));
    stat.is_ok_and(|stat| !stat.rsplit(") ").next().unwrap().starts_with('Z'))
}

pub async fn ends(pid: &Value) {
    eventually("the process has ended", async || !is_running(pid)).await;
}

fn config(server: &str, endpoint: &str) -> String {
    format!(
        "[server]\npublic_url = '$URL'\nlisten = '$LISTEN'\nadmin_listen = '$ADMIN'\n{server}\n\
         [providers.idp]\nkind = 'oidc'\nissuer = '$IDP'\n[endpoints.main]\n{endpoint}"
    )
}
