//! What a program on stdio writes.

use std::io;
use std::pin::Pin;
use std::slice::Chunks;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use serde_json::Value;
use tokio::io::{AsyncRead, ReadBuf};

use crate::backends::stdio::ProcessError;
use crate::backends::stdio::wire::{LineReader, Notification, Outline, Output, Response, ServerMessage, Span, splice};
use crate::base::budget::Allowance;
use crate::protocol::mcp::json::Unambiguous;

/// Small, so that the fuzzer passes it.
const LIMIT: usize = 1024;
const REQUEST: &str = "/params/requestId";
const TOKEN: &str = "/params/progressToken";
const SUBSCRIBED: &str = "/params/_meta/io.modelcontextprotocol~1subscriptionId";
const ENDED: &str = "/result/_meta/io.modelcontextprotocol~1subscriptionId";

/// A chunk size, then a child's stdout. Chunking changes no line, and replacing ids changes nothing else.
pub fn child(input: &[u8]) {
    let Some((size, stdout)) = input.split_first() else { return };
    let mut lines = LineReader::new(Pipe(stdout.chunks(usize::from(*size) + 1)), Allowance::unlimited());
    let mut next = || lines.next(LIMIT).now_or_never().expect("nothing has to wait");
    for written in stdout.split_inclusive(|byte| *byte == b'\n') {
        let written = written.strip_suffix(b"\n").unwrap_or(written);
        match next().expect("a line") {
            Output::Skipped(outline, _) => {
                assert!(written.len() > LIMIT);
                assert_eq!(outline.into_line().text, Outline::of(written).into_line().text);
            }
            Output::Line(line) => {
                assert_eq!(line.text, String::from_utf8_lossy(written).replace('\r', " "));
                replace_ids(&line.text);
            }
        }
    }
    assert_eq!(next().err(), Some(ProcessError::Exited));
}

/// A full JSON parse must find each new id where it belongs.
fn replace_ids(line: &str) {
    let only = |pointer, span| [(pointer, Some(span)), ("", None)];
    let places: [(&str, Option<Span>); 2] = match ServerMessage::read(line) {
        ServerMessage::Response(Response { id, .. }) if id.is_empty() => return,
        ServerMessage::Response(Response { id, subscription, .. }) => [("/id", Some(id)), (ENDED, subscription)],
        ServerMessage::Request { id, .. } => only("/id", id),
        ServerMessage::Notification(Notification::Progress { token }) if !token.is_empty() => only(TOKEN, token),
        ServerMessage::Notification(Notification::Subscribed { id, .. }) => only(SUBSCRIBED, id),
        ServerMessage::Notification(Notification::Cancelled { id }) => only(REQUEST, id),
        ServerMessage::Notification(_) | ServerMessage::Orphan | ServerMessage::Invalid => return,
    };
    let mut changed = line.to_owned();
    splice(&mut changed, places.clone().map(|(_, span)| (span, "\"new\"")));

    // It refuses a repeated key, numbers out of range and lone surrogates, which may stand in a result.
    let Ok(Unambiguous(mut expected)) = serde_json::from_str(line) else { return };
    for (pointer, _) in places.iter().filter(|(_, span)| span.is_some()) {
        *expected.pointer_mut(pointer).expect("the id is there") = "new".into();
    }
    assert_eq!(serde_json::from_str::<Value>(&changed).ok(), Some(expected));
}

/// Gives one chunk at each read.
struct Pipe<'a>(Chunks<'a, u8>);

impl AsyncRead for Pipe<'_> {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        buffer.put_slice(self.0.next().unwrap_or_default());
        Poll::Ready(Ok(()))
    }
}
