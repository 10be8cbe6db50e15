//! Several servers as one. Doorward is the MCP server that the client knows, and a client of each upstream.
//!
//! This file says where each message goes. `session` is one caller's session with one server, `ids` makes
//! a server's ids name that server, `greeting` joins the handshakes, and `listening` the streams.

mod greeting;
mod ids;
mod listening;
mod session;

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use serde_json::{Value, json};

pub use self::session::MergeState;
use self::session::{ClientSession, UpstreamSession};
use super::catalog::within;
use super::handshake::{self, RpcError};
use super::{BackendError, Backends, McpClient, Reply, ReplyLimits, ServerEntries};
use crate::auth::policy::{BackendId, Permit};
use crate::base::budget::Stage;
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{List, Method, STATELESS_REVISION, rpc};

/// How long one server may hold up what all of them answer together.
const FAN_OUT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_TASK_PAGES: usize = 100;

impl Backends {
    pub(super) async fn send_merged(
        self: Arc<Self>,
        permit: &Permit,
        limits: &ReplyLimits,
    ) -> Result<Reply, BackendError> {
        let (call, client) = (permit.call(), self.client_session(permit)?);
        let (message, revisions) = (&call.messages()[0], self.revisions(permit));
        let is_stateless = call.is_stateless() && message.id.is_some() && revisions.contains(&STATELESS_REVISION);
        let check_stateless = |()| if is_stateless { handshake::check_stateless(call, message) } else { Ok(()) };
        if let Err(refusal) = handshake::check_revision(call, revisions).and_then(check_stateless) {
            return Ok(refusal.reply(call.id()));
        }
        let upstream = |index| UpstreamSession::new(&self, index, client.clone(), permit, limits);
        let upstreams = || permit.servers().iter().map(upstream).collect::<Vec<_>>();
        let target = match (permit.backend(), call.method()) {
            (Some(BackendId::Upstream(index)), _) => upstream(index),
            (Some(BackendId::Local), _) => return self.send_local(permit, limits).await,
            (None, None) => return Ok(invalid("A batch must be for one server; send its messages apart").reply(None)),
            (None, Some(Method::Initialize | Method::Discover)) => return self.greet(upstreams(), permit).await,
            (None, Some(Method::List(list))) => {
                let entries = self.merged_list(list, upstreams()).await;
                return Ok(Reply { entries, ..self.send_local(permit, limits).await? });
            }
            (None, Some(Method::Listen)) => return listening::subscribe(upstreams(), permit, &self.catalog),
            (None, Some(Method::OpenStream | Method::ResumeStream | Method::EndSession)) if client.is_none() => {
                return Ok(Reply::empty(StatusCode::METHOD_NOT_ALLOWED));
            }
            (None, Some(Method::EndSession)) => {
                client.iter().for_each(|client| self.merge.end(client));
                broadcast(upstreams()).await;
                return Ok(Reply::empty(StatusCode::OK));
            }
            (None, Some(Method::SetLogLevel)) if !call.is_stateless() => {
                broadcast(upstreams()).await;
                return Ok(result(permit, "{}".to_owned()));
            }
            (None, Some(Method::Task)) if message.method_name() == "tasks/list" => {
                return Ok(self.merged_tasks(upstreams(), permit).await);
            }
            (None, Some(method)) => match (ids::addressee(upstreams(), permit)?, method) {
                (Some(upstream), _) => upstream,
                (None, Method::OpenStream | Method::ResumeStream) => {
                    return Ok(listening::open_stream(upstreams(), &self.catalog));
                }
                (None, Method::Task) => return Err(BackendError::ForeignTask),
                (None, Method::Notification) => return Ok(self.notify(client.as_deref(), upstreams(), permit).await),
                (None, Method::Unknown | Method::ListSkills) if let Some(index) = self.extension_owner(permit) => {
                    upstream(index)
                }
                (None, _) => return self.send_local(permit, limits).await,
            },
        };
        drop(self);
        target.relay().await
    }

    /// Each server's entries, in the servers' order. One that fails or is slow gives its last known
    /// ones, because hosts keep a list for hours.
    async fn merged_list(&self, list: List, upstreams: Vec<UpstreamSession>) -> Vec<ServerEntries> {
        let entries = |upstream: UpstreamSession| async move {
            let entries = match within(FAN_OUT_TIMEOUT, self.entries_of(list, &upstream)).await {
                Ok(entries) => entries,
                Err(BackendError::OfServer { error, .. })
                    if error.is_about_caller() || matches!(*error, BackendError::Unauthorized(_)) =>
                {
                    Vec::new()
                }
                Err(error) => {
                    tracing::debug!(
                        endpoint = self.endpoint.endpoint,
                        "the last known list stands in: {}",
                        error.of(&upstream.server.settings)
                    );
                    self.last_known(list, upstream.index)
                }
            };
            let mut charge = upstream.limits.allowance.empty_charge();
            // They are in memory already, and their copy in the reply waits for its room.
            charge.try_resize(entries.iter().map(String::len).sum(), Stage::Reply).ok();
            ServerEntries { server: upstream.index, entries, _charge: charge }
        };
        join_all(upstreams.into_iter().map(entries)).await
    }

    async fn entries_of(&self, list: List, upstream: &UpstreamSession) -> Result<Vec<String>, BackendError> {
        let (index, server) = (upstream.index, &upstream.server);
        // No process starts for a list that Doorward's own process can give.
        if let Some(own) = self
            .catalog
            .own_list(index)
            .filter(|_| server.starts_on_demand() && server.notices.last_for(upstream.permit.caller()) == 0)
        {
            own.wake();
            own.first_read().await;
            if self.catalog.edition(index).is_some() {
                return Ok(self.last_known(list, index));
            }
        }
        let listed = self.list_for(index, &upstream.permit, &[list], true, &upstream.limits).await?;
        Ok(listed.entries.into_iter().flatten().map(|(_, text)| text).collect())
    }

    fn last_known(&self, list: List, index: usize) -> Vec<String> {
        if let Some(edition) = self.catalog.edition(index) {
            return edition.entries_of(list).map(str::to_owned).collect();
        }
        let locked = self.endpoint.auth.rules.servers[index].locked.iter().filter(|_| list == List::Tools);
        let mut tools: Vec<_> = locked.flat_map(|locked| locked.tools()).collect();
        tools.sort_by_key(|(name, _)| *name);
        tools.into_iter().filter_map(|(_, tool)| tool.definition.clone()).collect()
    }

    /// The tasks in the sessions that are open, as one page.
    async fn merged_tasks(&self, upstreams: Vec<UpstreamSession>, permit: &Permit) -> Reply {
        let tasks = |upstream: UpstreamSession| async move {
            let Some(session) = upstream.session() else { return Ok(Vec::new()) };
            let mut client = McpClient::beside(&upstream.server, &upstream.permit, session.clone(), &upstream.limits);
            let (mut tasks, mut params) = (Vec::new(), json!({}));
            for _ in 0..MAX_TASK_PAGES {
                let mut page = client.request("tasks/list", params).await?;
                for mut task in
                    page["tasks"].as_array_mut().map(std::mem::take).into_iter().flatten().filter(Value::is_object)
                {
                    task["taskId"] =
                        json!(upstream.seal_id(ids::Kind::Task, &session, task["taskId"].to_string().as_bytes()));
                    tasks.push(task);
                }
                let Some(cursor) = page["nextCursor"].as_str() else { break };
                params = json!({ "cursor": cursor });
            }
            Ok(tasks)
        };
        let all = join_all(upstreams.into_iter().map(|upstream| within(FAN_OUT_TIMEOUT, tasks(upstream)))).await;
        result(permit, json!({ "tasks": Vec::from_iter(all.into_iter().flatten().flatten()) }).to_string())
    }

    /// A cancellation goes to the server that runs the call, if this replica sent it there. Each server has had its own `initialized`.
    async fn notify(
        &self,
        client: Option<&ClientSession>,
        mut upstreams: Vec<UpstreamSession>,
        permit: &Permit,
    ) -> Reply {
        let (call, message) = (permit.call(), &permit.call().messages()[0]);
        let cancelled = client
            .filter(|_| message.method_name() == "notifications/cancelled")
            .zip(call.params(message).get("requestId"))
            .and_then(|(client, id)| self.merge.cancel(client, id));
        upstreams.retain(|upstream| cancelled.is_none_or(|tag| upstream.tag == tag));
        if !matches!(
            message.method_name(),
            "notifications/initialized" | "notifications/progress" | "notifications/tasks/status"
        ) {
            broadcast(upstreams).await;
        }
        Reply::empty(StatusCode::ACCEPTED)
    }

    /// A method such as `skills/list` belongs to the one server that declares a capability or an extension of that name.
    fn extension_owner(&self, permit: &Permit) -> Option<usize> {
        let (family, _) = permit.call().messages()[0].method_name().split_once('/')?;
        let declares = |capabilities: &Value| {
            let holders = [capabilities, &capabilities["extensions"], &capabilities["experimental"]];
            holders
                .into_iter()
                .filter_map(Value::as_object)
                .flatten()
                .any(|(name, _)| name.rsplit('/').next() == Some(family))
        };
        let has_it = |index| {
            self.catalog
                .edition(index)
                .is_some_and(|edition| edition.eras.iter().any(|(_, info)| declares(&info.capabilities)))
        };
        permit.servers().filter(has_it).only()
    }
}

/// Sends the request to each server that has a session, and ignores what they answer.
async fn broadcast(upstreams: Vec<UpstreamSession>) {
    let send = |upstream: UpstreamSession| async move {
        let Some(session) = upstream.session() else { return Ok(()) };
        let reply = upstream.server.send(&upstream.permit, &session, &upstream.limits).await?;
        match upstream.permit.call().id() {
            Some(_) => reply.content.gather(super::Awaited::One, &upstream.limits, |_| ()).await.map(drop),
            None => Ok(()),
        }
    };
    join_all(upstreams.into_iter().map(|upstream| within(FAN_OUT_TIMEOUT, send(upstream)))).await;
}

/// Doorward's own answer. `result` is JSON text.
fn result(permit: &Permit, result: String) -> Reply {
    let call = permit.call();
    let result = handshake::complete_result(result, call.messages()[0].method, call.is_stateless());
    Reply::json(StatusCode::OK, rpc::result(call.id().unwrap_or("null"), result))
}

fn invalid(why: &str) -> RpcError {
    RpcError::new(StatusCode::BAD_REQUEST, rpc::INVALID_REQUEST, why)
}

/// `text`, an object, with the member at `path` changed by `change`. `None` if it has no such member, or `change` gives none.
fn changed_at(text: &str, path: &[&str], change: &mut dyn FnMut(&str) -> Option<String>) -> Option<String> {
    let Some((key, below)) = path.split_first() else { return change(text) };
    let mut holder = Object::parse_wide(text)?;
    let member = changed_at(holder.get(key)?, below, change)?;
    holder.set(key, member);
    Some(holder.to_string())
}
