//! One request of a client. Most go to the child as they are. Those about a session are settled
//! here, since to the child all sessions are one.

use std::time::Duration;

use serde_json::Value;
use tokio::time::sleep;

use super::failure::{Busy, ProcessError};
use super::process::{Child, Era, Exchange, supported_revisions};
use super::routing::{Client, Level, Mail, Privacy};
use super::wire::{Draft, Parcel, splice};
use crate::base::budget::Allowance;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Message, Method, Target, rpc};

const MAX_WAITS_FOR_TURN: usize = 100;

pub struct Turn<'a> {
    pub child: &'a Child,
    pub client: Client,
    pub era: Era,
    pub allowance: &'a Allowance,
}

enum Step {
    Send {
        subscribes: Option<String>,
    },
    /// With an empty result.
    Done,
    Refuse(i32, &'static str),
}

impl Turn<'_> {
    /// Two sessions that call in the same instant take turns, for the length of a blink. Most
    /// servers that ask something do so at once, and it is then known whom they mean.
    pub async fn wait(&self) {
        let may_be_asked = self.child.privacy == Privacy::Personal && self.client.abilities().allow_questions();
        for _ in 0..MAX_WAITS_FOR_TURN {
            if !may_be_asked || self.child.board.lock().take_turn(self.client) {
                return;
            }
            Box::pin(sleep(Duration::from_millis(2))).await;
        }
    }

    pub fn take(&self, message: &Message, mut draft: Draft, exchange: &mut Exchange) -> Result<(), ProcessError> {
        let id = message.id.as_deref().unwrap_or("null");
        let (text, error) = match self.step(message, &mut draft)? {
            Step::Send { subscribes } => return exchange.send(message.method, draft, subscribes),
            Step::Done => (rpc::result(id, "{}"), None),
            Step::Refuse(code, why) => (rpc::error(Some(id), code, why), Some(code)),
        };
        exchange.settle(Mail::Answer { message: Parcel::slight(text), error });
        Ok(())
    }

    fn step(&self, message: &Message, draft: &mut Draft) -> Result<Step, Busy> {
        const SEND: Step = Step::Send { subscribes: None };
        let (child, client) = (self.child, self.client);
        let subject = draft.get(&draft.subject).and_then(json::string).unwrap_or_default().into_owned();
        let is_communal = child.privacy == Privacy::Communal;
        let uri = message.targets.first().map_or("", Target::name);
        Ok(match (message.method, self.era) {
            (Method::Task, _) if is_communal && message.method_name() == "tasks/list" => {
                Step::Refuse(rpc::METHOD_NOT_FOUND, "A shared process's tasks are not listed")
            }
            (Method::Task, _) if is_communal && !child.board.lock().owns_task(client.account, &subject) => {
                Step::Refuse(rpc::INVALID_PARAMS, "Task not found")
            }
            (Method::Listen, Era::Handshake) => Step::Refuse(rpc::METHOD_NOT_FOUND, "Method not found"),
            (Method::SetLogLevel, Era::Handshake) => match Level::parse(&subject) {
                None => Step::Refuse(rpc::INVALID_PARAMS, "Invalid log level"),
                // Its log messages go to nobody.
                Some(_) if is_communal => Step::Done,
                Some(level) => {
                    let mut sessions = child.sessions.lock();
                    sessions.set_level(client, level, self.allowance)?;
                    let lowest = sessions.lowest_level().unwrap_or(level);
                    let mut text = std::mem::take(&mut draft.text);
                    splice(&mut text, [(draft.subject.clone(), &json::quote(lowest.name()))]);
                    *draft = Draft { charge: draft.charge.take(), ..Draft::new(&text) };
                    SEND
                }
            },
            (Method::Subscribe, Era::Handshake) => {
                let is_new = child.sessions.lock().subscribe(client, uri, self.allowance)?;
                Step::Send { subscribes: is_new.then(|| uri.to_owned()) }
            }
            (Method::Unsubscribe, Era::Handshake) => {
                let mut sessions = child.sessions.lock();
                sessions.unsubscribe(&client, uri);
                let is_still_wanted = sessions.subscribers(uri).next().is_some();
                if is_still_wanted { Step::Done } else { SEND }
            }
            _ => SEND,
        })
    }
}

/// The error for a stateless request in a revision that the child has not named. The official SDK
/// checks that of each request over HTTP, but on stdio only of the first, which was Doorward's.
pub fn unsupported(child: &Child, asked: &str) -> Option<Value> {
    if asked == mcp::STATELESS_REVISION {
        return None;
    }
    let answer = child.greeting().and_then(|greeting| Object::parse(&greeting.answer.text)).unwrap_or_default();
    let result = answer.object("result").unwrap_or_default();
    let supported = supported_revisions(&result);
    (!supported.iter().any(|revision| revision == asked)).then(|| rpc::unsupported_revision(asked, &supported))
}

/// The result of the child's one `initialize`, for a client that `asked` for a revision.
pub fn welcome(child: &Child, asked: &str) -> String {
    let answer = child.greeting().and_then(|greeting| Object::parse(&greeting.answer.text)).unwrap_or_default();
    let mut result = answer.object("result").unwrap_or_default();
    // Each revision only adds to the last, so a server of a newer one can serve an older client.
    let is_known = asked == mcp::FIRST_REVISION || mcp::HANDSHAKE_REVISIONS.contains(&asked);
    if is_known && result.string("protocolVersion").is_none_or(|spoken| asked < &*spoken) {
        result.set("protocolVersion", json::quote(asked));
    }
    result.to_string()
}
