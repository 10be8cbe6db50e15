//! `[endpoints.NAME]`, checked in itself and against the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use super::apis::Apis;
use super::provider::audiences;
use super::upstream::{self, EndpointContext, check_exchange};
use super::{Cursor, credentials, format, rules, tools};
use super::{forwarding, lock};
use crate::auth::identity::{Accepted, Kind, Provider};
use crate::auth::policy::{Patterns, Rules};
use crate::auth::{Protection, canonical_audience};
use crate::backends::{BackendSettings, CredentialSettings, Forwarding, Upstream};
use crate::base::spelling::suggestion;
use crate::gateway::{Endpoint, ServerSettings};

type Providers = BTreeMap<String, Option<Arc<Provider>>>;

pub(super) fn check_all(
    file: BTreeMap<String, format::Endpoint>,
    server: &ServerSettings,
    providers: &Providers,
    key: &Cursor,
) -> Vec<Arc<Endpoint>> {
    if file.is_empty() {
        key.error("add an endpoint, such as [endpoints.main] with its upstream.url");
    }
    let several = file.len() > 1;
    let (mut paths, mut audiences) = (HashMap::new(), HashMap::new());
    let mut endpoints = Vec::new();
    for (name, file) in file {
        let key = key.at(&name);
        let named = named_providers(file.providers.as_deref(), providers, several, &key.at("providers"));
        let endpoint = check(name.clone(), file, server, named, &key);
        let toolsets = endpoint.toolsets.keys().map(|toolset| format!("{}/{toolset}", endpoint.path));
        for path in toolsets.chain([endpoint.path.clone()]) {
            let top = path.split('/').nth(1).unwrap_or_default();
            if path == "/health" || top == ".well-known" || top == "widgets" {
                key.at("path").error(format!("Doorward serves {path} itself; choose another path"));
            } else if let Some(other) = paths.insert(path.clone(), name.clone()) {
                key.at("path").error(format!("endpoint {other} is served at {path:?} too; give each its own path"));
            }
        }
        for accepted in endpoint.auth.providers.iter().filter(|accepted| accepted.provider.kind != Kind::ApiKeys) {
            for audience in &accepted.audiences {
                let earlier = audiences.insert((accepted.provider.issuer.clone(), audience.clone()), name.clone());
                if let Some(other) = earlier.filter(|other| *other != name) {
                    let both =
                        format!("endpoint {other} accepts the audience {audience:?} too, so one token opens both");
                    key.at("audiences").warn(both, "");
                }
            }
        }
        endpoints.push(Arc::new(endpoint));
    }
    endpoints
}

fn check(
    name: String,
    mut file: format::Endpoint,
    server: &ServerSettings,
    providers: Vec<Arc<Provider>>,
    key: &Cursor,
) -> Endpoint {
    key.check_name(&name);
    let path = path(file.path.as_deref().unwrap_or(format::PATH), &key.at("path"));
    if !path.is_empty() && server.prefix.ends_with(&path) {
        let doubled = format!("public_url already ends in {path}, so clients must type {}{path}", server.public_url());
        key.at("path").warn(doubled, "");
    }
    let resource = server.public_url() + &path;
    let written = audiences(file.audiences.take(), &key.at("audiences"));
    let accept = |provider: Arc<Provider>| {
        let audiences = written.as_deref().or(provider.audiences.as_deref()).unwrap_or(std::slice::from_ref(&resource));
        Accepted { audiences: audiences.iter().map(|audience| canonical_audience(audience.trim())).collect(), provider }
    };
    let providers: Vec<_> = providers.into_iter().map(accept).collect();

    if file.upstream.is_none()
        && file.upstreams.is_empty()
        && file.apis.is_empty()
        && file.widgets.is_empty()
        && file.tools.values().all(|tool| tool.handler.is_none() && tool.builtin.is_none())
    {
        let why = "has nothing to serve; set upstream.url or upstream.command, name an API under apis, or give a \
                   tool a handler";
        key.error(why);
    }
    if file.allowed_networks.as_ref().is_some_and(Vec::is_empty) {
        key.at("allowed_networks").error("is empty, which would let nobody in; leave it out for any address");
    }
    let (mut keys, secret_headers) = (file.take_caller_keys(), forwarding::secret_headers(&file));
    let credentials = Arc::new(CredentialSettings::check(&mut keys, server, &providers, key));
    let configured = credentials::configured(&credentials);
    let forwarding = Arc::new(Forwarding::check(&keys, &[&configured[..], &secret_headers].concat(), key));

    let mut rules = Rules::check(&mut file, server, key);
    let has_upstream = file.upstream.is_some();
    let context = EndpointContext {
        server,
        providers: &providers,
        credentials: &credentials,
        forwarding: &forwarding,
        secret_headers: &secret_headers,
    };
    let upstreams = upstream::check_all(&mut file, &context, &mut rules, key);
    let upstream = upstreams.first().filter(|_| has_upstream);
    if let Some(exchange) = credentials.token_exchange.as_ref().filter(|_| upstream.is_some() == has_upstream) {
        let has_local_tools = !file.apis.is_empty() || file.tools.values().any(|tool| tool.handler.is_some());
        check_exchange(exchange, upstream, has_local_tools, &key.at("token_exchange"));
    }

    let widgets = rules.add_widgets(file.widgets, &key.at("widgets"));
    let mut apis = Apis::check(&file.apis, &file.tools, server, &credentials, &configured, &key.at("apis"));
    for (name, api) in &file.apis {
        apis.rules.extend(
            rules.add_backend_rule(&api.scopes, &api.claims, &key.at("apis").at(name)).map(|rule| (name.clone(), rule)),
        );
    }
    apis.have_upstream = !upstreams.is_empty();
    for remote in upstreams.iter().filter_map(Upstream::remote) {
        apis.paths.add_one(&remote.url, None, remote.url.url().path());
    }
    let tools =
        tools::check_all(file.tools, &mut apis, &mut rules, &credentials, &forwarding.headers, &key.at("tools"));
    let pinning = file.lock.as_ref().filter(|_| !key.source().is_relocking);
    let api_drift =
        pinning.map(|path| lock::apply(path, &tools, &apis, &mut rules, &key.at("lock"))).unwrap_or_default();
    forwarding.check_twins(upstream.and_then(Upstream::remote).map(|remote| &remote.url), &rules, key);
    for entry in upstreams.iter().filter(|_| !has_upstream) {
        entry.forwarding.check_twins(
            entry.remote().map(|remote| &remote.url),
            &rules,
            &key.at("upstreams").at(&entry.name),
        );
    }
    let toolsets = toolsets(file.toolsets, &key.at("toolsets"));

    let auth = Arc::new(Protection {
        resource,
        providers,
        forward_claims: credentials.forward_claims.clone(),
        rules,
        scopes_supported: file.scopes_supported.map(|scopes| rules::scopes(scopes, &key.at("scopes_supported"))),
        display_name: file.name.filter(|name| !name.is_empty()),
        documentation_url: file.documentation_url.filter(|url| key.at("documentation_url").url(url).is_some()),
    });
    let backends = BackendSettings {
        endpoint: name.clone(),
        auth: auth.clone(),
        forwarded_query: upstreams
            .iter()
            .map(|upstream| &upstream.forwarding)
            .chain([&forwarding])
            .flat_map(|names| names.query.clone())
            .collect(),
        upstreams,
        instructions: file.instructions.filter(|text| !text.trim().is_empty()),
        toolsets: toolsets.clone(),
        lock: file.lock.map(|path| key.resolve(path)),
        api_drift,
        apis: apis.all,
        tools,
        widgets,
        credentials,
        forwarding,
    };
    Endpoint {
        name,
        path,
        auth,
        backends: Arc::new(backends),
        challenge: file.challenge,
        toolsets,
        rate_limit: file.rate_limit,
        allowed_networks: file.allowed_networks.map(|all| all.iter().map(|network| network.0).collect()),
    }
}

fn path(text: &str, key: &Cursor) -> String {
    let text = text.trim().trim_matches('/');
    let plain = |segment: &str| {
        !matches!(segment, "" | "." | "..") && segment.chars().all(|c| c.is_ascii_alphanumeric() || "-._~@".contains(c))
    };
    if !text.is_empty() && !text.split('/').all(plain) {
        key.error(r#"expected a path such as "/mcp", of letters, digits and -._~"#);
    }
    if text.is_empty() { String::new() } else { format!("/{text}") }
}

fn toolsets(file: BTreeMap<String, Vec<String>>, key: &Cursor) -> BTreeMap<String, Arc<Patterns>> {
    let toolset = |(name, patterns): (String, Vec<String>)| {
        let key = key.at(&name);
        key.check_name(&name);
        if patterns.is_empty() {
            key.error(r#"is empty; list names or prefixes of tools, as ["note_*"]"#);
        }
        let mut tools = Patterns::default();
        for pattern in patterns {
            rules::check_pattern(&pattern, &key);
            tools.insert(&pattern, ());
        }
        (name, Arc::new(tools))
    };
    file.into_iter().map(toolset).collect()
}

fn named_providers(
    file: Option<&[String]>,
    all: &Providers,
    several_endpoints: bool,
    key: &Cursor,
) -> Vec<Arc<Provider>> {
    let known: Vec<_> = all.keys().map(String::as_str).collect();
    let advertising = all.values().flatten().filter(|provider| provider.authorization_server.is_some()).count();
    let names = match file {
        Some([]) => key.fail("is empty, so nobody could sign in; name a provider"),
        Some(names) => Some(names.iter().map(String::as_str).collect()),
        None if advertising > 1 || several_endpoints && all.len() > 1 => {
            let why =
                format!("is required, since there are several providers; list those of {known:?} that may sign in");
            key.fail(why)
        }
        None => Some(known.clone()),
    };
    let mut providers = Vec::<Arc<Provider>>::new();
    for name in names.unwrap_or_default() {
        let provider =
            all.get(name).ok_or_else(|| format!("no provider is named {name:?}; {}", suggestion(name, &known)));
        let Some(Some(provider)) = key.or_error(provider) else { continue };
        for other in &providers {
            if other.issuers().any(|issuer| provider.issues_as(issuer)) {
                key.error(format!("{} and {name} share an issuer, so a token cannot pick one; keep one", other.name));
            } else if other.introspection.is_some() && provider.introspection.is_some() {
                key.error(format!(
                    "{} and {name} both have introspection, and an opaque token does not say whose it is; keep one",
                    other.name
                ));
            }
        }
        providers.push(provider.clone());
    }
    providers
}
