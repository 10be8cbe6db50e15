//! The part of a reply that is still under way, and the ways to read it within the budget.

use std::pin::Pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::timeout;

use crate::backends::BackendError;
use crate::base::budget::{Allowance, Buffer, Stage};
use crate::base::net::{NetError, ResponseBody, read_body};

/// How long a stream that has given its answers gets to end, so that its connection can be used again.
const LINGER: Duration = Duration::from_secs(1);
const MAX_LINGERING_BYTES: usize = 8 * 1024;

/// Dropping it tells the backend that nobody reads on.
pub enum ReplyBody {
    Http(ResponseBody),
    Stream(Pin<Box<dyn Stream<Item = Result<Bytes, BackendError>> + Send>>),
    Ended,
}

/// What bounds the memory of one reply.
#[derive(Clone)]
pub struct ReplyLimits {
    pub allowance: Allowance,
    /// `server.max_response_size`.
    pub limit: usize,
}

impl ReplyBody {
    /// `None` at the end. It is safe to cancel.
    pub async fn next(&mut self) -> Result<Option<Bytes>, BackendError> {
        let piece = match self {
            Self::Http(body) => body.frame().await.transpose()?.map(|frame| frame.into_data().unwrap_or_default()),
            Self::Stream(stream) => stream.next().await.transpose()?,
            Self::Ended => None,
        };
        if piece.is_none() || matches!(self, Self::Http(body) if body.is_end_stream()) {
            *self = Self::Ended;
        }
        Ok(piece)
    }

    pub fn has_ended(&self) -> bool {
        matches!(self, Self::Ended)
    }

    /// Of what is left, if it was announced.
    pub fn size(&self) -> Option<u64> {
        match self {
            Self::Http(body) => body.size_hint().exact(),
            Self::Stream(_) => None,
            Self::Ended => Some(0),
        }
    }

    /// Reads until it has ended, or has given more than `enough`.
    pub async fn start(&mut self, enough: usize, limits: &ReplyLimits) -> Result<Bytes, BackendError> {
        let announced = self.size().and_then(|size| usize::try_from(size).ok()).filter(|size| *size <= enough);
        let mut buffer = Buffer::new(&limits.allowance, announced.unwrap_or(0), Stage::Reply).await?;
        while buffer.len() <= enough
            && let Some(piece) = self.next().await?
        {
            buffer.push(&piece).await?;
        }
        Ok(buffer.finish().into_bytes())
    }

    /// Reads on from `start` to the end.
    pub async fn whole(mut self, start: Bytes, limits: &ReplyLimits) -> Result<Bytes, BackendError> {
        let too_large = || BackendError::Net(NetError::TooLarge(limits.limit));
        let announced = self.size().map_or(0, |size| size.saturating_add(start.len() as u64));
        let announced = usize::try_from(announced).ok().filter(|size| *size <= limits.limit).ok_or_else(too_large)?;
        let mut buffer = Buffer::for_reply(&limits.allowance, announced, limits.limit, 0).await?;
        let mut next = Some(start);
        while let Some(piece) = next {
            if buffer.len() + piece.len() > limits.limit {
                return Err(too_large());
            }
            buffer.push(&piece).await?;
            drop(piece);
            next = self.next().await?;
        }
        Ok(buffer.finish().into_bytes())
    }

    pub fn linger(self) {
        if let Self::Http(mut body) = self {
            tokio::spawn(timeout(LINGER, async move { read_body(&mut body, MAX_LINGERING_BYTES).await }));
        }
    }
}
