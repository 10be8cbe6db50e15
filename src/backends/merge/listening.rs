//! The listening streams of several servers as one. Each server's is opened again whenever it ends,
//! so the client's stays open, and a server that comes back joins it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::ids::{Kind, Translator};
use super::session::UpstreamSession;
use crate::auth::policy::{BackendId, Permit};
use crate::backends::catalog::{Catalog, OwnList};
use crate::backends::{BackendError, Content, Reply, ReplyBody};
use crate::base::budget::Held;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::sse::{Event, HEARTBEAT};
use crate::protocol::mcp::{Call, header};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const SLOWEST_RETRY: Duration = Duration::from_secs(8);
const ACKNOWLEDGED: &str = "notifications/subscriptions/acknowledged";
const SUBSCRIPTION: &str = "io.modelcontextprotocol/subscriptionId";

/// For a GET.
pub(super) fn open_stream(upstreams: Vec<UpstreamSession>, catalog: &Catalog) -> Reply {
    let unlisted = unlisted_programs(&upstreams, catalog);
    merged(upstreams, unlisted, HEARTBEAT)
}

/// For `subscriptions/listen`. Each server is asked only for what is its own.
pub(super) fn subscribe(
    upstreams: Vec<UpstreamSession>,
    permit: &Permit,
    catalog: &Catalog,
) -> Result<Reply, BackendError> {
    let (call, message) = (permit.call(), &permit.call().messages()[0]);
    let params = json::lenient(call.text(&message.spans.params).unwrap_or("{}"));
    let (mut subscribed, unlisted) = (Vec::new(), unlisted_programs(&upstreams, catalog));
    for mut upstream in upstreams {
        let uris: Vec<_> = permit.subscribed_at(BackendId::Upstream(upstream.index)).map(Value::from).collect();
        let sealed = params["notifications"]["taskIds"].as_array().into_iter().flatten().filter_map(Value::as_str);
        let tasks: Vec<Value> =
            sealed.filter_map(|id| upstream.open_id(Kind::Task, id.as_bytes())?.0.parse().ok()).collect();
        // No process starts just to be listened to.
        if upstream.server.starts_on_demand() && uris.is_empty() && tasks.is_empty() {
            continue;
        }
        let mut own = params.clone();
        for (key, items) in [("resourceSubscriptions", uris), ("taskIds", tasks)] {
            own["notifications"].get_mut(key).into_iter().for_each(|asked| *asked = items.clone().into());
        }
        let own = call.with_params(vec![Some(own.to_string())]).ok().and_then(|call| permit.for_other(call));
        upstream.permit = own.ok_or(BackendError::UNWRITABLE)?;
        subscribed.push(upstream);
    }
    let filter = params["notifications"].as_object().cloned().unwrap_or_default();
    Ok(merged(subscribed, unlisted, notification(call, ACKNOWLEDGED, json!({ "notifications": filter }))))
}

/// The lists of programs that are still starting, each with the notice that the client gets once it has been read.
fn unlisted_programs(upstreams: &[UpstreamSession], catalog: &Catalog) -> Vec<(Arc<OwnList>, Bytes)> {
    let unlisted = upstreams
        .iter()
        .filter(|upstream| upstream.server.starts_on_demand() && catalog.edition(upstream.index).is_none());
    unlisted
        .filter_map(|upstream| Some((catalog.own_list(upstream.index)?.clone(), tools_changed(upstream.permit.call()))))
        .collect()
}

fn merged(upstreams: Vec<UpstreamSession>, unlisted: Vec<(Arc<OwnList>, Bytes)>, first: Bytes) -> Reply {
    let ((events, received), mut feeds) = (mpsc::channel(1), JoinSet::new());
    events.try_send(first).ok();
    for upstream in upstreams {
        feeds.spawn(feed(upstream, events.clone()));
    }
    for (list, notice) in unlisted {
        let events = events.clone();
        feeds.spawn(async move {
            list.first_success().await;
            events.send(notice).await.ok();
        });
    }
    // The sender that it keeps holds the stream open while no server has one.
    let stream =
        stream::unfold((received, events, feeds), |mut all| async move { Some((Ok(all.0.recv().await?), all)) });
    Reply::new(StatusCode::OK, Content::Events(ReplyBody::Stream(Box::pin(stream))))
}

async fn feed(mut upstream: UpstreamSession, events: mpsc::Sender<Bytes>) {
    if upstream.server.starts_on_demand() && upstream.session().is_none() {
        upstream.greeted().await;
    }
    let (mut pause, mut was_missed, mut last_event) = (FIRST_RETRY, upstream.session().is_none(), None);
    while !upstream.has_ended() {
        let (began, mut call) = (Instant::now(), upstream.permit.call().clone());
        call.headers_mut().remove(header::LAST_EVENT_ID);
        call.headers_mut().extend(last_event.take().map(|id| (header::LAST_EVENT_ID, id)));
        let Some(permit) = upstream.permit.for_other(call) else { return };
        upstream.permit = permit;

        let opened = upstream.send().await;
        if std::mem::replace(&mut was_missed, opened.as_ref().is_err_and(BackendError::is_outage)) && opened.is_ok() {
            events.send(tools_changed(upstream.permit.call())).await.ok();
        }
        match opened {
            Ok((Reply { content: Content::Events(body), .. }, session)) => {
                pass_on(Translator::new(upstream.clone(), session, body, None), &upstream, &events, &mut last_event)
                    .await
                    .ok();
            }
            // It has no stream. With 409 it has one already, which may be about to close.
            Ok((reply, _)) if reply.status != StatusCode::CONFLICT => return,
            // It has refused a session that it had just opened.
            Err(BackendError::SessionLost) => return,
            _ => {}
        }
        pause = if began.elapsed() > SLOWEST_RETRY { FIRST_RETRY } else { SLOWEST_RETRY.min(pause * 2) };
        sleep(pause).await;
    }
}

/// The client's stream has no event ids, since one id could not say where each server's stream stands.
async fn pass_on(
    mut source: Translator,
    upstream: &UpstreamSession,
    events: &mpsc::Sender<Bytes>,
    last_event: &mut Option<HeaderValue>,
) -> Result<(), BackendError> {
    while let Some(event) = source.next().await? {
        *last_event = event.id().and_then(|id| HeaderValue::from_bytes(id).ok()).or(last_event.take());
        // An answer would end the subscription to every server.
        let is_for_client = Object::parse_wide(&event.data())
            .is_some_and(|message| message.string("method").is_some_and(|method| method != ACKNOWLEDGED));
        if is_for_client {
            events
                .send(Held::new(event.with_id(None).into_bytes(), &upstream.limits.allowance).await?.into_bytes())
                .await
                .ok();
        }
    }
    Ok(())
}

fn tools_changed(call: &Call) -> Bytes {
    notification(call, "notifications/tools/list_changed", json!({}))
}

/// An event of Doorward's own, on the stream that `call` has opened.
fn notification(call: &Call, method: &str, mut params: Value) -> Bytes {
    if let Some(id) = call.id().and_then(|id| id.parse::<Value>().ok()) {
        params["_meta"] = json!({ SUBSCRIPTION: id });
    }
    Event::message(&json!({ "jsonrpc": "2.0", "method": method, "params": params }).to_string()).into_bytes()
}
