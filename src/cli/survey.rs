//! One read of an endpoint's servers, for the commands that do not serve.

use std::sync::Arc;

use futures_util::future::join_all;
use serde_json::Value;

use crate::auth::policy::{Permit, ServerRules, View};
use crate::auth::seal::Secrets;
use crate::backends::catalog::{Edition, Reader};
use crate::backends::handshake::Era;
use crate::backends::{BackendError, UpstreamServer};
use crate::base::budget::Budget;
use crate::base::net::Client;
use crate::base::problem::Problem;
use crate::gateway::{Config, Endpoint};
use crate::protocol::mcp::{List, json};

pub struct Survey {
    /// In the order of `Rules::servers`.
    pub servers: Vec<(UpstreamServer, Result<Edition, BackendError>)>,
}

impl Survey {
    /// As Doorward itself, or as the caller of `user`. It leaves programs running, for `stdio::end_all` to end.
    pub async fn take(config: &Config, client: &Client, endpoint: &Endpoint, user: Option<&Permit>) -> Self {
        let secrets = Arc::new(Secrets::new(config.server.secrets.as_deref()));
        let context = config.context(&secrets, client, &Budget::new(config.server.max_buffered));
        let reader = Reader { keeps_entries: true, ..Reader::new(&endpoint.auth.rules, context.max_response_size) };
        let servers = endpoint
            .backends
            .upstreams
            .iter()
            .map(|settings| UpstreamServer::new(&context, &endpoint.backends, settings, None, None));
        let read = async |server: UpstreamServer| {
            let edition = reader.read(&server, user, false).await;
            (server, edition)
        };
        Self { servers: join_all(servers.map(read)).await }
    }

    pub fn is_complete(&self) -> bool {
        self.servers.iter().all(|(_, read)| read.is_ok())
    }

    /// Names the servers that no client can reach, since another one holds the endpoint to the older revisions.
    pub fn era_conflict(&self) -> Option<Problem> {
        let lacking = |era| {
            let servers =
                self.servers.iter().filter(|(_, read)| read.as_ref().is_ok_and(|edition| edition.info(era).is_none()));
            Vec::from_iter(servers.map(|(server, _)| server.settings.name.as_str())).join(", ")
        };
        let (newer, older) = (lacking(Era::Handshake), lacking(Era::Stateless));
        let what = format!("no client reaches {newer}, which lacks the handshake, since {older} lacks 2026-07-28");
        let fix = "give one of them an endpoint of its own: eras are not translated";
        (!newer.is_empty() && !older.is_empty()).then(|| Problem::new(what, fix))
    }

    pub fn view(&self) -> View {
        View::complete(self.servers.iter().map(|(_, read)| Some(read.as_ref().ok()?.listing.clone())))
    }

    /// Each tool that is offered: its server's index, its public name, and its entry as the server lists it.
    pub fn tools(&self, rules: &[ServerRules]) -> Vec<(usize, String, Value)> {
        let mut tools = Vec::new();
        for (index, (_, read)) in self.servers.iter().enumerate() {
            for entry in read.iter().flat_map(|edition| edition.entries_of(List::Tools)).map(json::lenient) {
                let name =
                    entry["name"].as_str().and_then(|own| rules[index].naming.public_tool(own)).map(String::from);
                tools.extend(name.map(|name| (index, name, entry)));
            }
        }
        tools
    }
}
