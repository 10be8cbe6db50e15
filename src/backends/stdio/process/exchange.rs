//! The requests of one HTTP request, from when they are sent until each is answered or given up.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::time::Instant;

use super::child::Child;
use crate::backends::stdio::failure::{Busy, ProcessError};
use crate::backends::stdio::routing::{Client, Mail, Mailbox, Pending};
use crate::backends::stdio::wire::{Draft, Parcel};
use crate::base::budget::{Account, Stage};
use crate::protocol::mcp::Method;

/// What a pending call costs beside its texts.
const OVERHEAD: usize = 256;

pub struct Exchange {
    child: Arc<Child>,
    client: Client,
    mailbox: Arc<Mailbox>,
    sent: Vec<u64>,
    outstanding: usize,
    /// Whether dropping it cancels its calls, as it does in the stateless revisions.
    pub cancels: bool,
}

/// The child's answer to a request of Doorward's own.
pub struct Answer {
    pub message: Parcel,
    pub error: Option<i32>,
}

impl Exchange {
    pub fn new(child: &Arc<Child>, client: Client, mailbox: Arc<Mailbox>, cancels: bool) -> Self {
        Self { child: child.clone(), client, mailbox, sent: Vec::new(), outstanding: 0, cancels }
    }

    /// `subscribes` is the resource whose subscription an error takes back.
    pub fn send(&mut self, method: Method, draft: Draft, subscribes: Option<String>) -> Result<(), ProcessError> {
        let id = draft.get(&draft.id).unwrap_or("null").to_owned();
        let progress_token = draft.get(&draft.progress_token).map(str::to_owned);
        let kept =
            OVERHEAD + id.len() + [&progress_token, &subscribes].into_iter().flatten().map(String::len).sum::<usize>();
        let mut charge = self.mailbox.allowance.empty_charge();
        charge.try_resize(kept, Stage::Request).map_err(|_| Busy::Memory)?;
        let call = Pending {
            client: self.client,
            method,
            id,
            progress_token,
            // In the stateless revisions, a request has to ask for them.
            wants_logs: draft.wants_logs || !draft.is_self_contained,
            subscribes,
            mailbox: Some(self.mailbox.clone()),
            since: Instant::now(),
            _charge: charge,
        };
        self.sent.push(self.child.board.lock().call(call, draft)?);
        self.outstanding += 1;
        Ok(())
    }

    /// Answers a request in the child's place.
    pub fn settle(&mut self, mail: Mail) {
        self.mailbox.put(mail);
        self.outstanding += 1;
    }

    pub fn fail(&mut self, id: String, failure: ProcessError) {
        self.settle(Mail::Failed { id, failure });
    }

    /// `None` when every request has come to an end.
    pub fn poll(&mut self, context: &mut Context<'_>) -> Poll<Option<Mail>> {
        if self.outstanding == 0 {
            return Poll::Ready(None);
        }
        let mail = ready!(self.mailbox.poll(context));
        if !matches!(mail, Mail::Note(_)) {
            self.outstanding -= 1;
        }
        Poll::Ready(Some(mail))
    }

    pub async fn next(&mut self) -> Option<Mail> {
        poll_fn(|context| self.poll(context)).await
    }

    pub fn is_over(&self) -> bool {
        self.outstanding == 0
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if self.is_over() {
            return;
        }
        let mut board = self.child.board.lock();
        for number in &self.sent {
            if self.cancels { board.cancel(*number, None) } else { board.leave(*number) }
        }
    }
}

/// Sends a request of Doorward's own at once. `params` is JSON text. The caller bounds the wait.
pub fn ask(
    child: &Arc<Child>,
    method: Method,
    params: &str,
) -> impl Future<Output = Result<Answer, ProcessError>> + use<> {
    let mut exchange = own(child, true);
    let sent = exchange.send(method, request(method, params), None);
    async move {
        sent?;
        match exchange.next().await {
            Some(Mail::Answer { message, error }) => Ok(Answer { message, error }),
            Some(Mail::Failed { failure, .. }) => Err(failure),
            _ => Err(ProcessError::Exited),
        }
    }
}

/// The same, where the answer does not matter.
pub fn instruct(child: &Arc<Child>, method: Method, params: &str) {
    let mut exchange = own(child, false);
    if exchange.send(method, request(method, params), None).is_ok() {
        child.board.lock().detach(exchange.sent[0]);
        exchange.outstanding = 0;
    }
}

fn own(child: &Arc<Child>, cancels: bool) -> Exchange {
    let nobody = Client { account: Account::Anonymous, session: None };
    Exchange::new(child, nobody, Mailbox::new(child.allowance.clone(), false), cancels)
}

fn request(method: Method, params: &str) -> Draft {
    Draft::new(&format!(r#"{{"jsonrpc":"2.0","id":0,"method":"{}","params":{params}}}"#, method.label()))
}
