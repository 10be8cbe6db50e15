//! What a person sees who opens the gateway in a browser. It is made from the endpoint's public
//! metadata alone, so it cannot tell more than that does.

use http::header::{ACCEPT, AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, VARY};
use http::request::Parts;
use http::{HeaderValue, Method, Response};
use serde_json::Value;

use crate::auth::policy::View;
use crate::gateway::{Body, Route, whole};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";
const NO_MAIN_ENDPOINT: &str = "<h1>MCP servers</h1>\
    <p>This address serves tools for AI assistants. Ask its operator for the URL to paste into yours.</p>";

/// Whether it is a browser's visit. An MCP client names one of the protocol's two media types.
pub fn is_wanted(request: &Parts) -> bool {
    let accepts = |media: &str| {
        let lines = request.headers.get_all(ACCEPT).iter().filter_map(|line| line.to_str().ok());
        lines.flat_map(|line| line.split([',', ';'])).any(|part| part.trim().eq_ignore_ascii_case(media))
    };
    matches!(request.method, Method::GET | Method::HEAD)
        && !request.headers.contains_key(AUTHORIZATION)
        && accepts("text/html")
        && !accepts("text/event-stream")
        && !accepts("application/json")
}

/// Makes the page the body of `response`, whose status and challenge stay.
pub fn show(route: Option<&Route>, response: &mut Response<Body>) {
    let metadata = route.map(|route| route.resource.metadata(View::UNKNOWN));
    let title = metadata.as_ref().and_then(|metadata| metadata["resource_name"].as_str()).unwrap_or("MCP server");
    let title = escape_html(title);
    let content = metadata.map_or(NO_MAIN_ENDPOINT.to_owned(), |metadata| about(&title, &metadata));
    let style = include_str!("style.css");
    *response.body_mut() = whole(format!(include_str!("frame.html"), title = title, style = style, content = content));

    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.append(VARY, HeaderValue::from_static("Accept"));
}

/// For text, and for an attribute in double quotes.
pub fn escape_html(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn about(title: &str, metadata: &Value) -> String {
    let text = |value: &Value| value.as_str().map(escape_html);
    let sign_in = match text(&metadata["authorization_servers"][0]) {
        Some(server) => format!("When it asks, sign in at <code>{server}</code>"),
        None => "Give it the token or API key that this server's operator gave you.".to_owned(),
    };
    let link = |url| format!(r#"<p><a href="{url}" rel="noreferrer">Documentation</a></p>"#);
    format!(
        include_str!("endpoint.html"),
        title = title,
        url = text(&metadata["resource"]).unwrap_or_default(),
        sign_in = sign_in,
        documentation = text(&metadata["resource_documentation"]).map(link).unwrap_or_default(),
    )
}
