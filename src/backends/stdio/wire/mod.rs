//! The three pipes of a child, and the messages on them. Nothing here knows whose a message is.

mod client_message;
mod line;
mod roots;
mod server_message;
mod stderr;
mod stdin;

pub use client_message::ClientMessage;
pub use line::{Line, LineReader, Outline, Output, Span, splice};
pub use server_message::{Notification, Response, ServerMessage, TaskState};
pub use stderr::StderrLog;
pub use stdin::Stdin;
