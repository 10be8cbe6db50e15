//! A request on a link, and the reply that holds the link until its end.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, Response};
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::error::NetError;
use super::link::{Carrier, Link};
use super::outgoing::OutboundRequest;
use super::pool;
use super::target::HttpUrl;

/// The body of a reply. Read to its end, it frees the connection for the next call. Dropped
/// sooner, it closes the connection, which is how a stateless upstream learns of a cancellation.
/// It holds nothing of the request.
pub struct ResponseBody {
    source: Source,
    /// `None` once the body has ended.
    link: Option<Box<Link>>,
}

enum Source {
    Hop(Incoming),
    Lane(reqwest::Body),
}

impl ResponseBody {
    /// Sends `request` to `target`, which is its own or where that redirects to.
    pub(super) async fn start(
        mut link: Box<Link>,
        target: &HttpUrl,
        request: &OutboundRequest<'_>,
    ) -> Result<Response<Self>, NetError> {
        let reply = match &mut link.carrier {
            Carrier::Hop(hop) => hop.exchange(target, request).await?.map(Source::Hop),
            // Boxed, so that reqwest's state is no part of every call's future.
            Carrier::Lane(lane) => Box::pin(lane.exchange(target, request)).await?.map(Source::Lane),
        };
        check_coding(reply.headers())?;
        link.heed(&reply);
        let mut reply = reply.map(|source| Self { source, link: Some(link) });
        if reply.body().source.has_ended() {
            reply.body_mut().finish();
        }
        Ok(reply)
    }

    fn poll_source(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, NetError>>> {
        match (&mut self.source, self.link.as_mut().map(|link| &mut link.carrier)) {
            (Source::Hop(body), Some(Carrier::Hop(hop))) => hop.poll_body(body, cx).map_err(NetError::from),
            (Source::Lane(body), Some(_)) => Pin::new(body).poll_frame(cx).map_err(NetError::from),
            _ => Poll::Ready(None),
        }
    }

    fn finish(&mut self) {
        if let Some(link) = self.link.take().filter(|link| link.is_clean()) {
            pool::give_back(link);
        }
    }
}

impl Source {
    fn has_ended(&self) -> bool {
        match self {
            Self::Hop(body) => body.is_end_stream(),
            Self::Lane(body) => body.is_end_stream() || body.size_hint().exact() == Some(0),
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = NetError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, NetError>>> {
        let this = self.get_mut();
        loop {
            let frame = ready!(this.poll_source(cx)).transpose()?;
            if let Some((link, piece)) = this.link.as_mut().zip(frame.as_ref().and_then(Frame::data_ref)) {
                link.heed_piece(piece.len());
            }
            if frame.is_none() || this.source.has_ended() {
                this.finish();
            }
            // Trailers are passed over.
            if frame.as_ref().is_none_or(Frame::is_data) {
                return Poll::Ready(frame.map(Ok));
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.link.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            _ if self.link.is_none() => SizeHint::with_exact(0),
            Source::Hop(body) => body.size_hint(),
            Source::Lane(body) => body.size_hint(),
        }
    }
}

/// hyper undoes one `chunked`, and would hand on a body in any other coding as if it were plain.
fn check_coding(headers: &HeaderMap) -> Result<(), NetError> {
    let mut codings = headers.get_all(TRANSFER_ENCODING).iter();
    match codings.next() {
        Some(first) if !first.as_bytes().eq_ignore_ascii_case(b"chunked") || codings.next().is_some() => {
            Err(NetError::Broken("the reply has a transfer coding other than chunked".to_owned()))
        }
        _ => Ok(()),
    }
}
