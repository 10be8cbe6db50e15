//! Why a request got no whole reply. No text here holds a URL, whose query may be a credential.

use std::error::Error;
use std::io;
use std::time::Duration;

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("TLS failed: {0} (a private CA goes in server.ca_file)")]
    Tls(io::Error),
    #[error("the connection broke: {0}")]
    Broken(String),
    #[error("no answer within {}", humantime::format_duration(*.0))]
    Timeout(Duration),
    #[error("the body is larger than {0} bytes")]
    TooLarge(usize),
}

impl NetError {
    /// Classifies the failure of a connection that had `limit` to open.
    pub(super) fn from_connect(error: &(dyn Error + 'static), limit: Duration) -> Self {
        if let Some(tls) = causes(error).find_map(|cause| cause.downcast_ref::<rustls::Error>()) {
            return Self::Tls(io::Error::other(tls.clone()));
        }
        let is_late = |cause: &(dyn Error + 'static)| {
            cause.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::TimedOut)
                || cause.downcast_ref::<reqwest::Error>().is_some_and(reqwest::Error::is_timeout)
        };
        if causes(error).any(is_late) {
            return Self::Timeout(limit);
        }
        Self::Connect(io::Error::other(root_cause(error)))
    }

    /// Adds `note` to an error that came of opening a connection.
    pub(super) fn with_note(self, note: Option<&str>) -> Self {
        let Some(note) = note else { return self };
        let noted = |cause: &dyn Error| io::Error::other(format!("{cause}; {note}"));
        match self {
            Self::Connect(cause) => Self::Connect(noted(&cause)),
            Self::Tls(cause) => Self::Tls(noted(&cause)),
            Self::Timeout(_) => Self::Connect(noted(&self)),
            Self::Broken(_) | Self::TooLarge(_) => self,
        }
    }
}

impl From<hyper::Error> for NetError {
    fn from(error: hyper::Error) -> Self {
        Self::Broken(error.source().map_or_else(|| error.to_string(), |cause| format!("{error}: {cause}")))
    }
}

impl From<reqwest::Error> for NetError {
    fn from(error: reqwest::Error) -> Self {
        Self::Broken(root_cause(&error.without_url()))
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

/// `error`, and all that led to it. The `source` of an `io::Error` skips the error that it wraps.
fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(wrapper) => wrapper.get_ref().map(|inner| inner as &(dyn Error + 'static)),
        None => error.source(),
    })
}
