//! Requests to a child, from when they are sent until each is answered or given up.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::{Instant, timeout};

use super::child::{Child, ExitReason};
use crate::backends::BackendError;
use crate::backends::handshake::Era;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::routing::{Client, Delivery, Listen, PendingCall, ReplyQueue};
use crate::backends::stdio::wire::ClientMessage;
use crate::base::budget::{Account, Stage};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Method};

/// What a pending call costs beside its texts.
const OVERHEAD: usize = 256;

/// The requests of one HTTP request, or one of Doorward's own.
pub struct Exchange {
    child: Arc<Child>,
    client: Client,
    queue: Arc<ReplyQueue>,
    sent: Vec<u64>,
    outstanding: usize,
    is_own: bool,
    /// Whether dropping it cancels its calls, as it does in the stateless revisions.
    pub cancels: bool,
}

/// The child's response to a request of Doorward's own.
pub struct OwnResponse {
    pub text: String,
    /// The code, if it is an error.
    pub error: Option<i32>,
}

impl Exchange {
    pub fn new(child: &Arc<Child>, client: Client, queue: Arc<ReplyQueue>, cancels: bool) -> Self {
        Self { child: child.clone(), client, queue, sent: Vec::new(), outstanding: 0, is_own: false, cancels }
    }

    /// Sends one request. `subscribes` is the resource whose subscription an error takes back.
    pub fn send(
        &mut self,
        method: Method,
        message: ClientMessage,
        subscribes: Option<String>,
    ) -> Result<(), BackendError> {
        let id = message.get(&message.id).unwrap_or("null").to_owned();
        let progress_token = message.get(&message.progress_token).map(str::to_owned);
        let listen = (method == Method::Listen).then(|| message.for_replay());
        let kept = id.len()
            + [progress_token.as_ref(), subscribes.as_ref(), listen.as_ref().map(|copy| &copy.text)]
                .into_iter()
                .flatten()
                .map(String::len)
                .sum::<usize>();
        let mut charge = self.queue.allowance.empty_charge();
        charge.try_resize(OVERHEAD + kept, Stage::Request).or(Err(BackendError::Crowded))?;
        let call = PendingCall {
            client: self.client,
            is_own: self.is_own,
            method,
            id,
            progress_token,
            wants_logs: message.wants_logs,
            subscribes,
            task: message.tasks.first().copied(),
            ends_task: message.ends_task,
            listen: listen.map(|request| Box::new(Listen { request, is_acknowledged: false, is_client_told: false })),
            queue: Some(self.queue.clone()),
            since: Instant::now(),
            _charge: charge,
        };
        self.sent.push(self.child.router.lock().call(call, message)?);
        self.outstanding += 1;
        Ok(())
    }

    /// Answers a request in the child's place.
    pub fn settle(&mut self, response: Delivery) {
        self.queue.push(response);
        self.outstanding += 1;
    }

    /// `None` when every request has come to an end. It is safe to cancel.
    pub async fn next(&mut self) -> Option<Delivery> {
        if self.is_over() {
            return None;
        }
        let delivery = self.queue.next().await;
        self.outstanding -= usize::from(!matches!(delivery, Delivery::Message(_)));
        Some(delivery)
    }

    pub fn is_over(&self) -> bool {
        self.outstanding == 0
    }

    /// Sends a request of Doorward's own. `params` is JSON text.
    fn own(child: &Arc<Child>, method: Method, params: &str) -> Result<Self, BackendError> {
        let nobody = Client { account: Account::Anonymous, session: None };
        let mut exchange = Self::new(child, nobody, ReplyQueue::new(child.allowance.clone(), false), true);

        exchange.is_own = true;
        exchange.send(method, ClientMessage::own(method, params), None).map(|()| exchange)
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.is_over() {
            return;
        }
        let mut router = self.child.router.lock();
        for number in &self.sent {
            if self.cancels { router.cancel(*number, None) } else { router.leave(*number) }
        }
    }
}

/// Sends a request of Doorward's own at once, and returns the wait for its response, which the caller bounds.
pub fn request(
    child: &Arc<Child>,
    method: Method,
    params: &str,
) -> impl Future<Output = Result<OwnResponse, ProcessError>> + use<> {
    let (exchange, child) = (Exchange::own(child, method, params), child.clone());
    async move {
        if let Ok(mut exchange) = exchange
            && let Some(Delivery::Response { message, error }) = exchange.next().await
        {
            return Ok(OwnResponse { text: message.text, error });
        }
        Err(child.ended.get().map_or(ProcessError::Garbage("it gave no usable answer"), ExitReason::error))
    }
}

/// Sends a request of Doorward's own whose response does not matter.
pub fn send_detached(child: &Arc<Child>, method: Method, params: &Value) {
    if let Ok(mut exchange) = Exchange::own(child, method, &params.to_string()) {
        child.router.lock().detach(exchange.sent[0]);
        exchange.outstanding = 0;
    }
}

/// Tells a process that is stuck from one that is slow with one call, by a request that costs nothing.
/// Without any response in `limit`, the process takes no new calls.
pub async fn check_liveness(child: Arc<Child>, limit: Duration) {
    let response = async {
        match child.speaks(Era::Handshake) {
            true => request(&child, Method::Ping, "{}").await,
            false => discover(&child, &child.capabilities.to_json()).await,
        }
    };
    if timeout(limit, response).await.is_err() {
        child.retire(ExitReason::Failed(ProcessError::Timeout(limit)));
    }
}

/// Sends `server/discover`. The caller bounds the wait.
pub(super) async fn discover(child: &Arc<Child>, capabilities: &str) -> Result<OwnResponse, ProcessError> {
    request(child, Method::Discover, &format!(r#"{{"_meta":{}}}"#, stateless_meta(capabilities))).await
}

/// The `_meta` of a stateless request of Doorward's own.
pub fn stateless_meta(capabilities: &str) -> String {
    let mut meta = Object::default();
    meta.set(mcp::META_REVISION, json::quote(mcp::STATELESS_REVISION));
    meta.set(mcp::META_CAPABILITIES, capabilities);
    meta.set("io.modelcontextprotocol/clientInfo", mcp::implementation().to_string());
    meta.to_string()
}
