//! What commands print, and how they fail. Colour reaches only a terminal, and never with `NO_COLOR`.

use std::fmt::Display;
use std::io::{self, Write};

use anstyle::{AnsiColor, Style};

use crate::base::secret::redact;
use crate::config;

pub const BOLD: Style = Style::new().bold();
pub const DIM: Style = Style::new().dimmed();
pub const GREEN: Style = AnsiColor::Green.on_default().bold();
pub const RED: Style = AnsiColor::Red.on_default().bold();
pub const YELLOW: Style = AnsiColor::Yellow.on_default().bold();

/// How a command fails, which decides the exit status.
pub enum Error {
    /// Status 1.
    Failed(String),
    /// Status 1, and the output has said why.
    Reported,
    /// Status 2: wrong usage or config.
    Wrong(Vec<String>),
    /// Status 2: a config that does not load.
    Config(Vec<config::Diagnostic>),
}

impl Error {
    pub fn wrong(message: impl Into<String>) -> Self {
        Self::Wrong(vec![message.into()])
    }
}

impl From<config::Invalid> for Error {
    fn from(invalid: config::Invalid) -> Self {
        Self::Config(invalid.errors)
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// A reader that has gone, as `head` does, is no error.
pub fn say(text: impl Display) {
    let _ = writeln!(anstream::stdout(), "{}", redact(&text.to_string()));
}

/// What is meant to be saved, so that a full disk is an error.
pub fn deliver(content: &[u8]) -> Result<(), Error> {
    match io::stdout().write_all(content) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

/// `None` at the end of the input.
pub fn ask(question: &str) -> Option<String> {
    let _ = write!(anstream::stderr(), "{BOLD}{question}{BOLD:#}: ");
    let answer = io::stdin().lines().next().and_then(Result::ok);
    if answer.is_none() {
        note("");
    }
    answer.map(|answer| answer.trim().to_owned())
}

/// For the person, where standard output may be for a program.
pub fn note(text: impl Display) {
    let _ = writeln!(anstream::stderr(), "{}", redact(&text.to_string()));
}

pub fn warning(text: impl Display) {
    note(format_args!("{YELLOW}warning{YELLOW:#}: {text}"));
}

pub fn error(text: impl Display) {
    note(format_args!("{RED}error{RED:#}: {text}"));
}
