//! What anyone may read (metadata, public keys, widget assets and `/health`), and the CORS headers for browsers.

use bytes::Bytes;
use http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS, ACCESS_CONTROL_ALLOW_ORIGIN,
    ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ALLOW, CACHE_CONTROL,
    CONTENT_TYPE, ETAG, IF_NONE_MATCH, RETRY_AFTER, VARY, X_CONTENT_TYPE_OPTIONS,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode};
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::page;
use crate::auth::identity::discovery::{OAUTH, OPENID};
use crate::auth::oauth::METADATA_PATH;
use crate::gateway::{Asset, AssetKind, Body, Site, whole};

pub const JSON: &str = "application/json";
pub const TEXT: &str = "text/plain; charset=utf-8";
const METHODS: &str = "GET, HEAD";
pub const ANY_ORIGIN: HeaderValue = HeaderValue::from_static("*");
const EXPOSED: &str = "WWW-Authenticate, Mcp-Session-Id, MCP-Protocol-Version, Retry-After, X-Request-Id";

pub async fn answer(site: &Site, request: &Parts) -> Response<Body> {
    let path = request.uri.path();
    let path = path.strip_prefix(&site.config.server.prefix).filter(|rest| rest.starts_with('/')).unwrap_or(path);
    let mut response = match (find(site, path, request).await, &request.method) {
        (_, &Method::OPTIONS) => return preflight(&request.headers, Some(ANY_ORIGIN), METHODS),
        (Some(response), &Method::GET | &Method::HEAD) => response,
        (Some(_), _) => with(error(StatusCode::METHOD_NOT_ALLOWED), ALLOW, METHODS),
        (None, _) => error(StatusCode::NOT_FOUND),
    };
    allow_origin(response.headers_mut(), Some(ANY_ORIGIN));
    response
}

pub fn document(status: StatusCode, media: &str, content: impl Into<Bytes>) -> Response<Body> {
    let mut response = Response::new(whole(content));
    *response.status_mut() = status;
    with(with(response, CONTENT_TYPE, media), X_CONTENT_TYPE_OPTIONS, "nosniff")
}

pub fn error(status: StatusCode) -> Response<Body> {
    document(status, JSON, json!({ "error": status.canonical_reason() }).to_string())
}

async fn find(site: &Site, path: &str, request: &Parts) -> Option<Response<Body>> {
    let cached = |content: Bytes, control| with(document(StatusCode::OK, JSON, content), CACHE_CONTROL, control);
    let route =
        |suffix: &str| site.described(suffix).or_else(|| site.main_route().filter(|_| matches!(suffix, "" | "/")));
    if let Some(suffix) = path.strip_prefix(METADATA_PATH) {
        let route = route(suffix)?;
        return Some(cached(route.resource.metadata(&route.last_known()).to_string().into(), "public, max-age=3600"));
    }
    if let Some(name) = path.strip_prefix("/widgets/") {
        return Some(asset(site.config.assets.get(&*percent_decode_str(name).decode_utf8().ok()?)?, request));
    }
    if (path == "/" || path == site.config.server.prefix) && page::is_wanted(request) {
        let mut response = document(StatusCode::OK, TEXT, "");
        page::show(site.main_route().map(AsRef::as_ref), &mut response);
        return Some(response);
    }
    if path == "/health" {
        return Some(cached(r#"{"status":"ok"}"#.into(), "no-store"));
    }
    match path.strip_prefix("/.well-known/")? {
        "openai-apps-challenge" => {
            Some(document(StatusCode::OK, TEXT, site.config.server.openai_apps_challenge.clone()?))
        }
        // Briefly, so that a new secret is soon known.
        "jwks.json" => site
            .config
            .server
            .secrets
            .as_ref()
            .map(|_| cached(site.secrets.jwks().to_string().into(), "public, max-age=300")),
        other => {
            let (name, suffix) =
                [OAUTH, OPENID].into_iter().find_map(|name| Some((name, other.strip_prefix(name)?)))?;
            let (server, endpoint) = (&site.config.server, &route(suffix)?.resource.endpoint);
            let is_bare = matches!(suffix, "" | "/") && server.prefix.is_empty();
            let read_at = if is_bare { &server.origin } else { &endpoint.resource };
            let provider = endpoint.advertised().next()?;
            Some(match site.issuer_documents.of(provider, name, read_at).await {
                Some(content) => cached(content, "public, max-age=300"),
                None => with(error(StatusCode::SERVICE_UNAVAILABLE), RETRY_AFTER, "5"),
            })
        }
    }
}

fn asset(asset: &Asset, request: &Parts) -> Response<Body> {
    let known = request
        .headers
        .get_all(IF_NONE_MATCH)
        .iter()
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(','));
    let response = match known.map(|tag| tag.trim().trim_start_matches("W/")).any(|tag| tag == asset.etag || tag == "*")
    {
        true => document(StatusCode::NOT_MODIFIED, &asset.content_type, ""),
        false => document(StatusCode::OK, &asset.content_type, asset.content.clone()),
    };
    let caching =
        if asset.kind == AssetKind::Plain { "public, no-cache" } else { "public, max-age=31536000, immutable" };
    // A widget runs on its host's origin.
    let response = with(response, HeaderName::from_static("cross-origin-resource-policy"), "cross-origin");
    with(with(response, ETAG, &asset.etag), CACHE_CONTROL, caching)
}

fn with(mut response: Response<Body>, name: HeaderName, value: &str) -> Response<Body> {
    response.headers_mut().extend(HeaderValue::from_str(value).map(|value| (name, value)));
    response
}

/// `origin` is one that is allowed. Credentials never are: a token travels in a header, not in a cookie.
pub fn allow_origin(headers: &mut HeaderMap, origin: Option<HeaderValue>) {
    let Some(origin) = origin else { return };
    if origin != ANY_ORIGIN {
        headers.insert(VARY, HeaderValue::from_static("Origin"));
    }
    headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    headers.insert(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(EXPOSED));
}

pub fn preflight(request: &HeaderMap, origin: Option<HeaderValue>, methods: &'static str) -> Response<Body> {
    let mut response = Response::new(whole(""));
    *response.status_mut() = StatusCode::NO_CONTENT;
    let headers = response.headers_mut();
    allow_origin(headers, origin);
    headers.insert(ACCESS_CONTROL_ALLOW_METHODS, HeaderValue::from_static(methods));
    // Any may be sent, since `Mcp-Param-*` is open-ended and only an allow_origin-list of them is passed on.
    headers
        .extend(request.get(ACCESS_CONTROL_REQUEST_HEADERS).map(|asked| (ACCESS_CONTROL_ALLOW_HEADERS, asked.clone())));
    headers.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("7200"));
    response
}
