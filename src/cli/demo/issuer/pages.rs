//! What the user sees. Whatever a client chose is written as text, and no script may run.

use http::StatusCode;
use http::header::CONTENT_SECURITY_POLICY;

use super::refusal::Refusal;
use super::state::{Authorization, EMAIL, Offer, SCOPES};
use crate::cli::demo::web::{self, Response};
use crate::gateway::server::escape_html;

/// No `form-action`: browsers would apply it to the redirect back to the client.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// `request` names the pending authorization, and only this page knows it.
pub fn consent(client: &str, offer: &Offer, asked: &Authorization, request: &str) -> Response {
    let scopes: String = asked.grant.scopes.iter().map(|scope| item(scope)).collect();
    let content = format!(
        include_str!("pages/consent.html"),
        client = escape_html(client),
        what = if matches!(offer, Offer::Notes) { "notes" } else { "tools" },
        email = EMAIL,
        scopes = scopes,
        resource = escape_html(&asked.grant.resource),
        callback = escape_html(asked.callback.uri.as_str()),
        request = request,
    );
    page(StatusCode::OK, "Allow access?", &content)
}

pub fn problem(refusal: &Refusal) -> Response {
    let (title, error, description) = ("This sign-in cannot go on", refusal.error, escape_html(&refusal.description));
    page(StatusCode::BAD_REQUEST, title, &format!("<h1>{title}</h1><p><code>{error}</code>: {description}.</p>"))
}

fn item(scope: &str) -> String {
    let allows = SCOPES.iter().find(|(known, _)| *known == scope).map_or("Use what needs", |(_, allows)| allows);
    format!("<li>{allows} <code>{}</code></li>", escape_html(scope))
}

fn page(status: StatusCode, title: &str, content: &str) -> Response {
    let style = include_str!("pages/style.css");
    let html = format!(include_str!("pages/frame.html"), title = title, style = style, content = content);
    web::with(web::document(status, "text/html; charset=utf-8", html), CONTENT_SECURITY_POLICY, POLICY)
}
