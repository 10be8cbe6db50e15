//! A provider's own metadata, for older clients that look for it on the MCP server's origin, and amended.

use std::time::Duration;

use bytes::Bytes;
use serde_json::{Map, Value};

use crate::auth::identity::Provider;
use crate::auth::identity::discovery::{self, OAUTH, OPENID};
use crate::base::cache::Memo;
use crate::base::crypto::digest;
use crate::base::net::Client;

const KEEP: Duration = Duration::from_secs(300);
/// Anyone may ask for these, so a failure is remembered too.
const KEEP_FAILURE: Duration = Duration::from_secs(5);

pub struct IssuerDocuments {
    client: Client,
    documents: Memo<Option<Bytes>>,
}

impl IssuerDocuments {
    pub fn new(client: Client) -> Self {
        Self { client, documents: Memo::new(256) }
    }

    /// The document `name` of an advertised provider. Clients demand that it calls itself `read_at` (RFC 8414,
    /// section 3.3), which only an amended one does.
    pub async fn of(&self, provider: &Provider, name: &str, read_at: &str) -> Option<Bytes> {
        let own = self.get(provider.authorization_server.as_deref()?, name).await?;
        let Some(amendments) = &provider.amendments else { return Some(own) };
        let mut members: Map<String, Value> = serde_json::from_slice(&own).ok()?;
        members.extend(amendments.clone());
        members.insert("issuer".to_owned(), read_at.into());
        // It would override the members beside it (RFC 8414, section 2.1).
        members.shift_remove("signed_metadata");
        Some(Value::Object(members).to_string().into())
    }

    /// The document `name`, or else the provider's other one. An outage brings the last that came.
    async fn get(&self, issuer: &str, name: &str) -> Option<Bytes> {
        let names = if name == OPENID { [OPENID, OAUTH] } else { [OAUTH, OPENID] };
        let load = |earlier: Option<Option<Bytes>>| {
            let (client, issuer) = (self.client.clone(), issuer.to_owned());
            async move {
                match discovery::find(&client, &issuer, names, "issuer").await {
                    Ok(document) => (Some(document.bytes), KEEP),
                    Err(why) => {
                        tracing::warn!("the metadata of {issuer} cannot be fetched: {why}");
                        (earlier.flatten(), KEEP_FAILURE)
                    }
                }
            }
        };
        self.documents.get(&digest(format!("{name} {issuer}").as_bytes()), load).await?
    }
}
