//! The `Bearer` challenge (RFC 6750, section 3), as a header and as ChatGPT's in-band result.

use std::sync::Arc;

use serde_json::{Value, json};

use super::resource::{Resource, askable};
use crate::auth::identity::Provider;
use crate::auth::policy::{View, is_scope};
use crate::protocol::mcp::rpc;

/// Proxies refuse a reply whose head passes 4 KiB.
const MAX_SCOPE_TEXT: usize = 2560;

/// Each `needs` holds the scopes of the call at hand.
#[derive(Clone)]
pub enum Challenge {
    SignIn {
        needs: Vec<String>,
    },
    InvalidToken {
        needs: Vec<String>,
    },
    /// `holds` is repeated, since Claude asks only for what the challenge names.
    StepUp {
        needs: Vec<String>,
        holds: Vec<String>,
        provider: Arc<Provider>,
    },
    InvalidRequest,
    /// Signing in again cannot help, so nothing invites it.
    Final,
}

impl Challenge {
    /// `description` is one of Doorward's own sentences, which need no escaping.
    pub fn header(&self, resource: &Resource, view: &View, description: &str) -> String {
        let error = match self {
            Self::SignIn { .. } | Self::Final => None,
            Self::InvalidToken { .. } => Some("invalid_token"),
            Self::StepUp { .. } => Some("insufficient_scope"),
            Self::InvalidRequest => Some("invalid_request"),
        };
        self.text(resource, view, error.map(|error| (error, description)))
    }

    /// A tool's result that opens ChatGPT's sign-in. A bad token has none: clients refresh only on HTTP 401.
    pub fn in_band(&self, resource: &Resource, view: &View, description: &str) -> Option<Value> {
        let asks = match self {
            Self::SignIn { .. } => resource.endpoint.rules.allow_anonymous,
            _ => matches!(self, Self::StepUp { .. }),
        };
        asks.then(|| {
            let mut result = rpc::tool_error(description);
            let challenge = self.text(resource, view, Some(("insufficient_scope", description)));
            result["_meta"] = json!({ "mcp/www_authenticate": [challenge] });
            result
        })
    }

    fn text(&self, resource: &Resource, view: &View, error: Option<(&str, &str)>) -> String {
        let mut text = format!("Bearer resource_metadata=\"{}\"", resource.metadata_url);
        let scopes = self.scopes(resource, view);
        if !scopes.is_empty() {
            text += &format!(", scope=\"{}\"", scopes.join(" "));
        }
        if let Some((error, description)) = error {
            text += &format!(", error=\"{error}\", error_description=\"{description}\"");
        }
        text
    }

    fn scopes(&self, resource: &Resource, view: &View) -> Vec<String> {
        match self {
            Self::SignIn { needs } | Self::InvalidToken { needs } => {
                let needs = askable(resource.sign_in(), needs.iter().map(String::as_str));
                let mut scopes = resource.scopes_supported(view);
                let more: Vec<_> = needs.iter().filter(|scope| !scopes.contains(scope)).cloned().collect();
                scopes.extend(more);
                if text_size(&scopes) > MAX_SCOPE_TEXT { fitted(needs) } else { scopes }
            }
            Self::StepUp { needs, holds, provider } => {
                // A token's scopes may be mixed with roles and permissions, which no client can ask for.
                let known = resource.known_scopes(view, provider);
                let holds = holds.iter().filter(|scope| known.contains(scope.as_str()));
                fitted(askable(
                    Some(provider),
                    needs.iter().chain(holds).map(String::as_str).filter(|scope| is_scope(scope)),
                ))
            }
            Self::InvalidRequest | Self::Final => Vec::new(),
        }
    }
}

fn text_size(scopes: &[String]) -> usize {
    scopes.iter().map(|scope| scope.len() + 1).sum()
}

/// As many of the first as fit.
fn fitted(mut scopes: Vec<String>) -> Vec<String> {
    let mut size = 0;
    scopes.retain(|scope| {
        size += scope.len() + 1;
        size <= MAX_SCOPE_TEXT
    });
    scopes
}
