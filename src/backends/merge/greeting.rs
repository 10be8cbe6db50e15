//! The handshake of several servers as one: their sessions in one id, their capabilities and instructions together.

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::session::{ClientSession, UpstreamSession};
use super::{FAN_OUT_TIMEOUT, result};
use crate::auth::policy::Permit;
use crate::backends::catalog::within;
use crate::backends::client::ServerInfo;
use crate::backends::handshake::{self, Era, Offer, RpcError};
use crate::backends::{BackendError, Backends, McpClient, Reply, Session};
use crate::protocol::mcp::{Method, header, json};

/// Of each server.
const MAX_INSTRUCTIONS: usize = 32 * 1024;

impl Backends {
    /// The stateless revision is on offer only if no server is known to lack it. Eras are not translated.
    pub(super) fn revisions(&self, permit: &Permit) -> &'static [&'static str] {
        let lacks_it =
            |index| self.catalog.edition(index).is_some_and(|edition| edition.info(Era::Stateless).is_none());
        let is_lacking = permit.call().is_stateless() && permit.servers().iter().any(lacks_it);
        &handshake::REVISIONS[usize::from(is_lacking)..]
    }

    /// Answers `initialize` or `server/discover`. The servers are asked side by side, and one that is late is left out.
    pub(super) async fn greet(&self, upstreams: Vec<UpstreamSession>, permit: &Permit) -> Result<Reply, BackendError> {
        let (call, message) = (permit.call(), &permit.call().messages()[0]);
        let era = if message.method == Method::Discover { Era::Stateless } else { Era::Handshake };
        if (era == Era::Stateless) != call.is_stateless() {
            return Ok(RpcError::handshake_only().reply(call.id()));
        }
        let hello = json::lenient(call.text(&message.spans.params).unwrap_or("{}"));
        let greetings =
            join_all(upstreams.iter().map(|upstream| within(FAN_OUT_TIMEOUT, self.greet_one(upstream, era, &hello))))
                .await;

        let (mut client, mut infos) = (ClientSession::new(&hello), Vec::new());
        for (upstream, greeting) in upstreams.iter().zip(greetings) {
            let (session, info) = greeting.unwrap_or_else(|error| {
                tracing::debug!(
                    endpoint = self.endpoint.endpoint,
                    "left out of a handshake: {}",
                    error.of(&upstream.server.settings)
                );
                (None, None)
            });
            // A session that does not fit the id is still good for this replica.
            if let Some(session) = session.filter(|session| !client.add(upstream.tag, session)) {
                upstream.renewed(&client).session.send_replace(Some(session));
            }
            infos.push(info.or_else(|| self.catalog.edition(upstream.index)?.info(era).cloned()));
        }
        if era == Era::Stateless && infos.iter().any(Option::is_none) {
            return Ok(RpcError::handshake_only().reply(call.id()));
        }

        let instructions = Self::instructions(&upstreams, &infos);
        let title = self.endpoint.auth.display_name.as_deref();
        let offer =
            Offer::new(&handshake::REVISIONS, &capabilities(&infos).to_string(), instructions.as_deref(), title);
        let mut reply = result(permit, offer.answer(call, message).ok_or(BackendError::UNWRITABLE)?);
        if era == Era::Handshake {
            reply.headers.extend(client.seal(&self.sealer, permit.caller()).map(|sealed| (header::SESSION, sealed)));
        }
        Ok(reply)
    }

    /// A user's process starts only when a call needs it, so Doorward's own process speaks for a program.
    async fn greet_one(
        &self,
        upstream: &UpstreamSession,
        era: Era,
        hello: &Value,
    ) -> Result<(Option<Session>, Option<ServerInfo>), BackendError> {
        match era {
            _ if upstream.server.starts_on_demand() => {
                join_all(self.catalog.own_list(upstream.index).map(|own| own.first_read())).await;
                Ok((None, None))
            }
            Era::Handshake => {
                upstream.initialize(hello.clone()).await.map(|(session, info)| (Some(session), Some(info)))
            }
            Era::Stateless => {
                let mut client =
                    McpClient::beside(&upstream.server, &upstream.permit, Session::default(), &upstream.limits);
                let info = client.discover().await;
                client.close().await;
                Ok((None, Some(info?)))
            }
        }
    }

    fn instructions(upstreams: &[UpstreamSession], infos: &[Option<ServerInfo>]) -> Option<String> {
        let of_server = |(upstream, info): (&UpstreamSession, &Option<ServerInfo>)| {
            let text = info.as_ref()?.instructions.as_deref()?.trim();
            (!text.is_empty()).then(|| {
                format!(
                    "## {}\n\n{}",
                    upstream.server.settings.name,
                    &text[..text.floor_char_boundary(MAX_INSTRUCTIONS)]
                )
            })
        };
        let parts: Vec<_> = upstreams.iter().zip(infos).filter_map(of_server).collect();
        (!parts.is_empty()).then(|| parts.join("\n\n"))
    }
}

/// The union. A server of which nothing is known may have any list, and lists change when a server comes back.
fn capabilities(infos: &[Option<ServerInfo>]) -> Value {
    let (mut all, unknown) = (json!({ "tools": {} }), json!({ "prompts": {}, "resources": {} }));
    infos.iter().for_each(|info| unite(&mut all, info.as_ref().map_or(&unknown, |info| &info.capabilities)));
    for list in ["tools", "prompts", "resources"] {
        if let Some(list) = all.get_mut(list).and_then(Value::as_object_mut) {
            list.insert("listChanged".to_owned(), true.into());
        }
    }
    all
}

fn unite(all: &mut Value, more: &Value) {
    match (all, more) {
        (Value::Object(all), Value::Object(more)) => {
            more.iter()
                .filter(|(_, value)| !value.is_null())
                .for_each(|(key, value)| unite(all.entry(key).or_insert(Value::Null), value));
        }
        (Value::Array(all), Value::Array(more)) => {
            let new: Vec<_> = more.iter().filter(|item| !all.contains(item)).cloned().collect();
            all.extend(new);
        }
        (all @ (Value::Null | Value::Bool(false)), more) => *all = more.clone(),
        _ => {}
    }
}
