//! Several servers behind one URL.

mod config;
mod names;
mod sessions;
mod traffic;

use std::future::ready;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use super::rig::{Rig, SECRET, each};
use crate::support::client::{Reply, Request, call, initialize, rpc};
use crate::support::mock::{Mock, Response, Seen, respond, respond_json};
use crate::support::process::Gateway;
use crate::support::stack::Plan;

/// A server with sessions. It answers each call with its own name and the tool's.
#[derive(Clone)]
struct Behaviour {
    name: String,
    /// The members of its lists, and of its `initialize` result.
    offer: Arc<Mutex<Value>>,
    /// Those that it knows, after the number of all that it has opened.
    sessions: Arc<Mutex<(usize, Vec<String>)>>,
}

struct Server {
    mock: Mock,
    behaviour: Behaviour,
}

/// A gateway in front of the servers `a` and `b`.
struct Pair {
    rig: Rig,
    a: Server,
    b: Server,
    config: String,
}

/// One session of one user.
#[derive(Clone)]
struct Client {
    token: String,
    session: String,
}

fn tools(names: &[&str]) -> Value {
    json!({"tools": names.iter().map(|name| crate::support::upstream::tool(name)).collect::<Vec<_>>()})
}

impl Behaviour {
    fn answer(&self, seen: &Seen) -> Response {
        let (message, offer, mut sessions) = (seen.json(), self.offer.lock().unwrap(), self.sessions.lock().unwrap());
        let result =
            |result: Value| respond_json(200, &json!({"jsonrpc": "2.0", "id": message["id"], "result": result}));
        let list = |member: &str| match offer.get(member) {
            Some(entries) => result(json!({ member: entries })),
            None => respond_json(
                200,
                &json!({"jsonrpc": "2.0", "id": message["id"], "error": {"code": -32601, "message": "no"}}),
            ),
        };
        let session = seen.header("mcp-session-id").unwrap_or_default().to_owned();
        match message["method"].as_str().unwrap_or(&seen.method) {
            "initialize" => {
                sessions.0 += 1;
                let id = format!("{}-{}{}", self.name, sessions.0, offer["padding"].as_str().unwrap_or_default());
                let declared = ["tools", "prompts", "resources"]
                    .into_iter()
                    .filter(|list| offer.get(list).is_some())
                    .map(|list| (list, json!({})));
                let capabilities = offer.get("capabilities").cloned().unwrap_or(declared.collect());
                let revision = offer.get("revision").unwrap_or(&message["params"]["protocolVersion"]);
                let mut reply = result(
                    json!({"protocolVersion": revision, "capabilities": capabilities, "instructions": offer["instructions"]}),
                );
                reply.headers_mut().insert("mcp-session-id", id.parse().unwrap());
                sessions.1.push(id);
                reply
            }
            "server/discover" => respond(400, &[], "no handshake"),
            _ if !sessions.1.contains(&session) => respond(404, &[], ""),
            "DELETE" => {
                sessions.1.retain(|known| *known != session);
                respond(200, &[], "")
            }
            "GET" => respond(405, &[], ""),
            _ if message["id"].is_null() || message["method"].is_null() => respond(202, &[], ""),
            "tools/list" => list("tools"),
            "prompts/list" => list("prompts"),
            "resources/list" => list("resources"),
            "resources/templates/list" => list("resourceTemplates"),
            _ => result(json!({"content": [], "from": self.name, "params": message["params"]})),
        }
    }
}

impl Server {
    async fn start(name: &str, offer: Value) -> Self {
        let behaviour =
            Behaviour { name: name.to_owned(), offer: Arc::new(Mutex::new(offer)), sessions: Arc::default() };
        let server = Self { mock: Mock::start(|_| std::future::pending()).await, behaviour };
        server.unless(|_| None);
        server
    }

    /// From now on it answers as usual, unless `special` has an answer.
    fn unless(&self, special: impl Fn(&Seen) -> Option<Response> + Send + Sync + 'static) {
        let behaviour = self.behaviour.clone();
        self.mock.answer(move |seen| ready(special(&seen).unwrap_or_else(|| behaviour.answer(&seen))));
    }

    /// The requests with this JSON-RPC or HTTP method that it has had in a user's name.
    fn got(&self, method: &str) -> Vec<Seen> {
        let is_wanted = |seen: &Seen| {
            (seen.method == method || seen.json()["method"] == method) && seen.header("x-auth-subject").is_some()
        };
        self.mock.seen().into_iter().filter(is_wanted).collect()
    }

    fn forget_sessions(&self) {
        self.behaviour.sessions.lock().unwrap().1.clear();
    }

    fn entry(&self, lines: &str) -> String {
        format!("[endpoints.main.upstreams.{}]\nurl = '{}/mcp'\n{lines}\n", self.behaviour.name, self.mock.url)
    }
}

async fn start(config: &str) -> Rig {
    Rig::of(Plan::new().await.server(&format!("secret = '{SECRET}'")).without_upstream(), config).await
}

impl Pair {
    /// Each server with what it offers and the lines of its entry. It waits until both have been listed.
    async fn start(endpoint: &str, a: (Value, &str), b: (Value, &str)) -> Self {
        let servers = (Server::start("a", a.0).await, Server::start("b", b.0).await);
        let config = format!("{endpoint}\n{}{}", servers.0.entry(a.1), servers.1.entry(b.1));
        let rig = start(&config).await;
        for server in [&servers.0, &servers.1] {
            rig.gateway.logged(&[&format!("{}/mcp lists", server.mock.url)]).await;
        }
        Self { rig, a: servers.0, b: servers.1, config }
    }

    async fn plain() -> Self {
        Self::start("", (tools(&["of_a"]), ""), (tools(&["of_b"]), "")).await
    }

    /// A second gateway under the same URL.
    async fn replica(&self) -> Gateway {
        let head = self.rig.head.replace("$URL", &self.rig.gateway.url).replace("$IDP", &self.rig.idp.url);
        let gateway = crate::support::process::Setup::new().start(&format!("{head}{}", self.config)).await;
        gateway.wait_ready().await;
        gateway
    }
}

impl Client {
    async fn connect(rig: &Rig, claims: Value) -> Self {
        let token = rig.token_with(claims);
        let reply = rig.post(initialize()).bearer(&token).send().await;
        reply.result();
        Self { session: reply.header("mcp-session-id").expect("a session id").to_owned(), token }
    }

    fn on(&self, request: Request) -> Request {
        request.bearer(&self.token).header("mcp-session-id", &self.session).header("mcp-protocol-version", "2025-11-25")
    }

    fn post(&self, gateway: &Gateway, message: Value) -> Request {
        self.on(gateway.post("/mcp", message))
    }

    fn listen(&self, gateway: &Gateway) -> Request {
        self.on(gateway.get("/mcp").header("accept", "text/event-stream"))
    }

    async fn ask(&self, rig: &Rig, method: &str, params: Value) -> Reply {
        self.post(&rig.gateway, rpc(method, params)).send().await
    }

    async fn call(&self, rig: &Rig, tool: &str) -> Reply {
        self.post(&rig.gateway, call(tool)).send().await
    }

    async fn tools(&self, rig: &Rig) -> Vec<String> {
        each(&self.ask(rig, "tools/list", json!({})).await.result()["tools"], "name")
            .into_iter()
            .map(str::to_owned)
            .collect()
    }
}
