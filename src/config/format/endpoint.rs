//! `[endpoints.NAME]` as it is written.

use std::collections::BTreeMap;
use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::defaults::{Count, Seconds, Switch, Timeout};
use crate::auth::identity::AuthMethod;
use crate::auth::rate::Rate;
use crate::backends::stdio::Sharing;
use crate::config::values::{Claims, Headers, Network, SecretSource, Size};
use crate::gateway::ChallengeStyle;

pub const PATH: &str = "/mcp";
pub const ASSERTION_HEADER: &str = "X-Auth-Assertion";
pub const EXCHANGE_HEADER: &str = "Authorization";
pub const HANDLER_METHOD: &str = "POST";
pub const WIDGET_TYPE: &str = "text/html;profile=mcp-app";
type IdleTimeout = Seconds<600>;
type MaxProcesses = Count<64>;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Endpoint {
    /// Under public_url.
    #[schemars(extend("default" = PATH))]
    pub path: Option<String>,
    /// Who may sign in here. Clients use the first that is advertised. Default: all.
    pub providers: Option<Vec<String>>,
    /// Replaces the providers' audiences here.
    pub audiences: Option<Vec<String>>,
    pub upstream: Option<Upstream>,
    /// Several MCP servers behind this one URL, by a name of your choice. In place of upstream.
    pub upstreams: BTreeMap<String, Upstream>,
    /// The file in which `doorward lock` pins the tools.
    pub lock: Option<PathBuf>,
    /// Tells the model how to use the tools.
    pub instructions: Option<String>,
    /// REST APIs whose operations become tools, by a name of your choice.
    pub apis: BTreeMap<String, Api>,
    /// Claims to pass on, each with its header: { org_id = "X-Auth-Org" }.
    pub forward_claims: BTreeMap<String, String>,
    /// Headers of the client to pass on, such as "X-Tenant". The client chooses their values.
    pub forward_headers: Vec<String>,
    /// Query parameters of the client to pass on. The client chooses their values.
    pub forward_query: Vec<String>,
    pub assertion: Option<Assertion>,
    pub token_exchange: Option<TokenExchange>,
    /// Opens the handshake, the lists and whatever is noauth to callers without a token.
    pub allow_anonymous: bool,
    pub challenge: ChallengeStyle,
    /// Required of every token here.
    pub scopes: Vec<String>,
    /// Required of every token here.
    pub claims: Claims,
    /// What clients ask for at first sign-in. Default: every scope that the rules name.
    pub scopes_supported: Option<Vec<String>>,
    /// Scopes that include others: { admin = ["items:write"] }. Transitive.
    pub implied_scopes: BTreeMap<String, Vec<String>>,
    /// Drops from lists what the caller may not use.
    pub hide_forbidden: bool,
    /// The rule for what no other rule names. Default: any valid token.
    pub default: Option<DefaultRule>,
    /// By name, "prefix*", route ("DELETE /items/{id}", "POST *") or tag ("tag:admin").
    pub tools: BTreeMap<String, Tool>,
    /// By URI or "prefix*".
    pub resources: BTreeMap<String, Rule>,
    /// By name or "prefix*".
    pub prompts: BTreeMap<String, Rule>,
    /// By the name of a type of event, or "prefix*".
    pub events: BTreeMap<String, Rule>,
    pub widgets: BTreeMap<String, Widget>,
    /// Public files for widgets, served under /widgets/.
    pub assets_dir: Option<PathBuf>,
    /// Subsets of the tools, each served at path/NAME: { notes = ["note_*"] }.
    pub toolsets: BTreeMap<String, Vec<String>>,
    /// Per caller, over all requests.
    pub rate_limit: Option<Rate>,
    /// Who may call. Default: any address.
    pub allowed_networks: Option<Vec<Network>>,

    /// resource_name in the metadata.
    pub name: Option<String>,
    /// resource_documentation in the metadata.
    pub documentation_url: Option<String>,
}

/// The MCP server behind this endpoint: a `url`, or a `command`.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Upstream {
    /// A server on Streamable HTTP, or on HTTP+SSE with `transport`.
    pub url: Option<String>,
    pub transport: Option<HttpTransport>,
    /// A server on stdio: the program and its arguments. No shell runs it. {user} stands for the caller.
    pub command: Option<Vec<String>>,
    /// The program's environment variables. {user} stands for the caller.
    #[serde(default)]
    pub env: BTreeMap<String, SecretSource>,
    /// Where the program runs. Created if it holds {user}. Default: an empty temporary folder.
    pub cwd: Option<String>,
    pub process: Option<Sharing>,
    /// How long a process without calls stays.
    #[schemars(extend("default" = IdleTimeout::default()))]
    pub idle_timeout: Option<IdleTimeout>,
    /// The longest idle process makes room.
    #[schemars(extend("default" = MaxProcesses::default()))]
    pub max_processes: Option<MaxProcesses>,
    /// Added to every request. May set Host.
    #[serde(default)]
    pub headers: Headers,
    /// Cookies by which its balancer keeps a session on one server. They travel in the sealed session id.
    #[serde(default)]
    pub sticky_cookies: Vec<String>,
    /// Until the reply starts.
    #[serde(default)]
    pub timeout: Timeout,
    /// Enforces the securitySchemes that its tools declare. Default: true.
    pub declared_schemes: Option<bool>,
    /// How often those are read again.
    #[serde(default)]
    pub list_refresh: Seconds<60>,
    /// How long the last good list goes on while it cannot be read.
    #[serde(default)]
    pub list_max_stale: Seconds<3600>,
    /// Its own names of tools, each with the public one, which gets no prefix: { search = "find_page" }.
    #[serde(default)]
    pub rename: BTreeMap<String, String>,
    /// Under upstreams: put before the names of its tools and prompts.
    #[serde(default)]
    pub prefix: String,
    /// Under upstreams: the tools to offer, by its own names or "prefix*". Default: all.
    pub include: Option<Vec<String>>,
    /// Under upstreams: the starts of the resource URIs that are this server's.
    #[serde(default)]
    pub uri_prefixes: Vec<String>,
    /// Under upstreams: required on top of every rule, for all that it offers.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// Under upstreams: required on top of every rule, for all that it offers.
    #[serde(default)]
    pub claims: Claims,
    /// Under upstreams: claims to pass on, each with its header: { org_id = "X-Auth-Org" }.
    #[serde(default)]
    pub forward_claims: BTreeMap<String, String>,
    /// Under upstreams: headers of the client to pass on, such as "X-Tenant". The client chooses their values.
    #[serde(default)]
    pub forward_headers: Vec<String>,
    /// Under upstreams: query parameters of the client to pass on. The client chooses their values.
    #[serde(default)]
    pub forward_query: Vec<String>,
    pub assertion: Option<Assertion>,
    pub token_exchange: Option<TokenExchange>,
}

/// The keys that say what a backend is told of its caller. An endpoint has them, and each entry of `upstreams`.
pub struct CallerKeys {
    pub forward_claims: BTreeMap<String, String>,
    pub forward_headers: Vec<String>,
    pub forward_query: Vec<String>,
    pub assertion: Option<Assertion>,
    pub token_exchange: Option<TokenExchange>,
}

macro_rules! with_caller_keys {
    ($($name:ident),*) => {$(
        impl $name {
            pub fn take_caller_keys(&mut self) -> CallerKeys {
                CallerKeys {
                    forward_claims: std::mem::take(&mut self.forward_claims),
                    forward_headers: std::mem::take(&mut self.forward_headers),
                    forward_query: std::mem::take(&mut self.forward_query),
                    assertion: self.assertion.take(),
                    token_exchange: self.token_exchange.take(),
                }
            }
        }
    )*};
}

with_caller_keys!(Endpoint, Upstream);

/// A REST API, described by an OpenAPI 3 or Swagger 2.0 document.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Api {
    /// The document, JSON or YAML: a file or a URL.
    pub openapi: String,
    /// Those that become tools: ids, "prefix*", "GET /items/{id}", "GET *", "tag:orders" or "*".
    pub operations: Vec<String>,
    /// Default: the document's first server.
    pub base_url: Option<String>,
    /// Put before each tool's name.
    #[serde(default)]
    pub prefix: String,
    /// Added to every request.
    #[serde(default)]
    pub headers: Headers,
    /// For a whole reply.
    #[serde(default)]
    pub timeout: Timeout,
    /// Enforces the OAuth scopes that the document names.
    #[serde(default)]
    pub declared_schemes: Switch<true>,
    /// Required on top of every rule, for all its tools.
    #[serde(default)]
    pub scopes: Vec<String>,
    /// Required on top of every rule, for all its tools.
    #[serde(default)]
    pub claims: Claims,
    /// Names for tools, by operation id or route: { "GET /items/{id}" = "get_item" }. They get no prefix.
    #[serde(default)]
    pub rename: BTreeMap<String, String>,
    /// Headers of a reply that the model is shown. Default: Location, Link, X-Total-Count and Retry-After.
    pub reply_headers: Option<Vec<String>>,
    /// A larger result is a tool error.
    pub max_result_size: Option<Size>,
    /// false skips the check of the arguments against their schema. Default: true.
    pub validate: Option<bool>,
}

/// A signed JWT about the caller, for the upstream and handlers.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Assertion {
    pub audience: String,
    /// Where it goes.
    #[schemars(extend("default" = ASSERTION_HEADER))]
    pub header: Option<String>,
    /// Makes `sub` "PROVIDER|ID", so that two providers' users never share one. Default: false.
    pub qualify_subject: Option<bool>,
}

/// Gets a token for the backend from the caller's provider.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenExchange {
    #[serde(default)]
    pub grant: GrantName,
    /// The provider's token URL. For workos-pipes, the API's base.
    pub url: String,
    /// Required, but for workos-pipes.
    pub client_id: Option<String>,
    /// For workos-pipes, the API key.
    pub client_secret: SecretSource,
    /// Default: "basic" for token-exchange, else "post".
    pub auth_method: Option<AuthMethod>,
    /// For token-exchange: the name of the service that the new token is for.
    pub audience: Option<String>,
    /// For token-exchange: the URI of that service.
    pub resource: Option<String>,
    /// Scopes to ask for, separated by spaces. Required for on-behalf-of.
    pub scope: Option<String>,
    /// Required for auth0-vault and workos-pipes: the third party.
    pub connection: Option<String>,
    /// Your page at which a user connects their account.
    pub connect_url: Option<String>,
    /// Where the token goes. Any header but Authorization gets it bare.
    #[schemars(extend("default" = EXCHANGE_HEADER))]
    pub header: Option<String>,
    /// The variable in which a per-user child gets the token.
    pub env: Option<String>,
    /// Whose tokens are traded. Required where the endpoint has several providers.
    pub provider: Option<String>,
}

/// RFC 8693, Entra's on-behalf-of flow, Auth0's Token Vault, or WorkOS Pipes.
#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum GrantName {
    #[default]
    TokenExchange,
    OnBehalfOf,
    Auth0Vault,
    WorkosPipes,
}

/// Declares a table that holds a rule's keys beside its own. serde's `flatten` would lose the
/// list of known keys, and with it the check for misspelt ones.
macro_rules! with_rule {
    ($name:ident { $($own:tt)* }) => {
        #[derive(Default, Deserialize, JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            /// Short for one oauth2 scheme. [] is any valid token.
            pub scopes: Option<Vec<String>>,
            /// Any one scheme suffices, and a scheme needs all its scopes.
            pub security_schemes: Option<Vec<Scheme>>,
            /// Nobody, and never listed.
            pub deny: bool,
            pub claims: Option<Claims>,
            /// Per caller.
            pub rate_limit: Option<Rate>,
            /// Lets it match nothing, as for a tool that only some users have.
            pub optional: bool,
            /// Shown to a caller whom it refuses, such as whom to ask.
            pub message: Option<String>,
            $($own)*
        }

        impl $name {
            pub fn take_rule(&mut self) -> Rule {
                Rule {
                    scopes: self.scopes.take(),
                    security_schemes: self.security_schemes.take(),
                    deny: self.deny,
                    claims: self.claims.take(),
                    rate_limit: self.rate_limit,
                    optional: self.optional,
                    message: self.message.take(),
                }
            }
        }
    };
}

with_rule!(Rule {});

with_rule!(DefaultRule {
    /// What each argument must equal or be in: { org_id = { claim = "org_id" }, mode = ["read", "list"] }.
    pub arguments: Option<Map<String, Value>>,
    /// Overwrites arguments, and hides them from clients: { user_id = { claim = "sub" }, limit = 50 }.
    pub set_arguments: Option<Map<String, Value>>,
    /// The arguments whose values go into the audit log.
    pub audit_arguments: Option<Vec<String>>,
});

with_rule!(Tool {
    /// What each argument must equal or be in: { org_id = { claim = "org_id" }, mode = ["read", "list"] }.
    pub arguments: Option<Map<String, Value>>,
    /// Overwrites arguments, and hides them from clients: { user_id = { claim = "sub" }, limit = 50 }.
    pub set_arguments: Option<Map<String, Value>>,
    /// The arguments whose values go into the audit log.
    pub audit_arguments: Option<Vec<String>>,
    /// The URL that gets the arguments. {name} in its path or query is filled from that argument.
    pub handler: Option<String>,
    /// The handler's HTTP method.
    #[schemars(extend("default" = HANDLER_METHOD))]
    pub method: Option<String>,
    /// Lets an argument in the handler's path hold slashes, which are sent encoded.
    pub allow_slashes: Option<bool>,
    pub builtin: Option<Builtin>,
    pub description: Option<String>,
    pub title: Option<String>,
    /// A JSON Schema, or the path of a file that holds one.
    #[schemars(extend("type" = ["object", "string"]))]
    pub input_schema: Option<Value>,
    /// A JSON Schema, or the path of a file that holds one.
    #[schemars(extend("type" = ["object", "string"]))]
    pub output_schema: Option<Value>,
    /// MCP's tool annotations, such as readOnlyHint.
    pub annotations: Option<Map<String, Value>>,
    /// Added to requests to the handler.
    pub headers: Option<Headers>,
    /// For the handler's whole reply.
    #[schemars(extend("default" = Timeout::default()))]
    pub timeout: Option<Timeout>,
    /// The members of an API's or handler's JSON reply to keep: ["id", "owner.name"].
    pub fields: Option<Vec<String>>,
    /// Headers of a reply that the model is shown. Default: Location, Link, X-Total-Count and Retry-After.
    pub reply_headers: Option<Vec<String>>,
    /// A larger result is a tool error.
    pub max_result_size: Option<Size>,
    /// false skips the check of the arguments against their schema. Default: true.
    pub validate: Option<bool>,
    /// The widget that shows its result.
    pub widget: Option<String>,
    /// Merged into the listed tool's _meta.
    pub meta: Option<Map<String, Value>>,
});

with_rule!(Widget {
    /// One HTML file that holds all of it.
    pub file: Option<PathBuf>,
    /// In place of file: a bundler's output folder, whose other files are served under /widgets/NAME/.
    pub dir: Option<PathBuf>,
    /// The page of `dir`, once that has been read.
    #[serde(skip)]
    pub page: Option<String>,
    pub csp: Option<Csp>,
    /// What it asks the browser for.
    pub permissions: Vec<Permission>,
    /// Merged into its _meta.
    pub meta: Map<String, Value>,
    /// ChatGPT's openai/widgetDomain.
    pub domain: Option<String>,
    pub prefers_border: Option<bool>,
    pub description: Option<String>,
    /// Its media type.
    #[schemars(extend("default" = WIDGET_TYPE))]
    pub mime_type: Option<String>,
    /// A fixed ui:// URI. Default: one that changes with the content.
    pub uri: Option<String>,
});

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Scheme {
    pub r#type: SchemeType,
    pub scopes: Option<Vec<String>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum SchemeType {
    NoAuth,
    OAuth2,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Builtin {
    Whoami,
    Profile,
}

/// The origins that a widget may reach.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Csp {
    pub connect_domains: Vec<String>,
    pub resource_domains: Vec<String>,
    pub frame_domains: Vec<String>,
    /// For its <base> element.
    pub base_uri_domains: Vec<String>,
    /// Where ChatGPT opens its links without asking.
    pub redirect_domains: Vec<String>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum Permission {
    Camera,
    Microphone,
    Geolocation,
    #[serde(alias = "clipboard-write")]
    ClipboardWrite,
}

/// What the server at `url` speaks. "sse" is the old HTTP+SSE. Default: "streamable-http".
#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum HttpTransport {
    StreamableHttp,
    Sse,
}
