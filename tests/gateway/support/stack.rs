//! The usual arrangement: one IdP, one upstream, and a gateway between them and the client.

use serde_json::{Value, json};

use super::client::{Request, call};
use super::idp::Idp;
use super::process::{Gateway, Setup};
use super::upstream::Upstream;

/// A stack whose mocks run but whose gateway has yet to start. Its config may use `$IDP` and
/// `$UPSTREAM` beside the placeholders of `Setup`.
pub struct Plan {
    pub idp: Idp,
    pub upstream: Upstream,
    setup: Setup,
    public_url: Option<String>,
    server: String,
    provider: String,
    upstream_line: &'static str,
}

impl Plan {
    pub async fn new() -> Self {
        let (idp, upstream) = (Idp::start().await, Upstream::start().await);
        let setup = Setup::new().var("IDP", &idp.url);
        Self {
            setup: setup.var("UPSTREAM", &upstream.url),
            idp,
            upstream,
            public_url: None,
            server: String::new(),
            provider: "kind = 'oidc'\nissuer = '$IDP'\n".into(),
            upstream_line: "upstream.url = '$UPSTREAM'\n",
        }
    }

    /// Adds files, environment variables or placeholders.
    pub fn setup(mut self, change: impl FnOnce(Setup) -> Setup) -> Self {
        self.setup = change(self.setup);
        self
    }

    pub fn public_url(mut self, url: &str) -> Self {
        self.public_url = Some(url.into());
        self
    }

    /// Leaves `upstream.url` out of the config.
    pub fn without_upstream(self) -> Self {
        Self { upstream_line: "", ..self }
    }

    /// Adds lines to `[server]`.
    pub fn server(mut self, lines: &str) -> Self {
        self.server += &format!("{lines}\n");
        self
    }

    /// Adds lines to `[providers.idp]`.
    pub fn provider(mut self, lines: &str) -> Self {
        self.provider += &format!("{lines}\n");
        self
    }

    /// Replaces all of `[providers.idp]`.
    pub fn only_provider(mut self, lines: &str) -> Self {
        self.provider.clear();
        self.provider(lines)
    }

    /// Starts the gateway and waits until it is ready. `endpoint` continues `[endpoints.main]`
    /// after `upstream.url`, and may open further tables.
    pub async fn start(self, endpoint: &str) -> Stack {
        let stack = self.start_unready(endpoint).await;
        stack.gateway.wait_ready().await;
        stack
    }

    pub async fn start_unready(self, endpoint: &str) -> Stack {
        let (server, provider, upstream) = (self.server, self.provider, self.upstream_line);
        let url = self.public_url.as_deref().unwrap_or("$URL");
        let head = format!(
            "[server]\npublic_url = '{url}'\nlisten = '$LISTEN'\nadmin_listen = '$ADMIN'\n{server}\
             [providers.idp]\n{provider}\
             [endpoints.main]\n{upstream}"
        );
        let gateway = self.setup.start(&format!("{head}{endpoint}")).await;
        Stack {
            resource: format!("{}/mcp", self.public_url.as_ref().unwrap_or(&gateway.url)),
            gateway,
            idp: self.idp,
            upstream: self.upstream,
            head,
        }
    }
}

pub struct Stack {
    pub gateway: Gateway,
    pub idp: Idp,
    pub upstream: Upstream,
    /// The URL of the endpoint at `/mcp`, and so its audience.
    pub resource: String,
    /// The config up to the test's own endpoint lines.
    pub head: String,
}

impl Stack {
    /// See `Plan::start`.
    pub async fn start(endpoint: &str) -> Self {
        Plan::new().await.start(endpoint).await
    }

    /// Alice's token with these space-separated scopes.
    pub fn token(&self, scope: &str) -> String {
        self.token_with(json!({"scope": scope}))
    }

    /// Alice's token with `changes` patched into its claims.
    pub fn token_with(&self, changes: Value) -> String {
        self.idp.token(&self.resource, changes)
    }

    pub fn post(&self, body: impl ToString) -> Request {
        self.gateway.post("/mcp", body)
    }

    pub fn call(&self, tool: &str) -> Request {
        self.post(call(tool))
    }

    /// Reloads with other endpoint lines.
    pub async fn reload(&self, endpoint: &str) {
        let config = format!("{}{endpoint}", self.head);
        self.gateway.reload(&config).await;
    }
}
