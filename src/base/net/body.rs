//! The body of a reply, and ways to read one into memory within a bound.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, Response};
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::error::NetError;
use super::gzip::Gunzip;
use super::pool::{self, PooledConnection, Transport};
use super::request::OutboundRequest;

/// The body of a reply. Read to its end, it frees the connection for the next call. Dropped
/// sooner, it closes the connection, which is how a stateless upstream learns of a cancellation.
/// It holds nothing of the request.
pub struct ResponseBody {
    raw: RawBody,
    /// For a body that is compressed.
    gunzip: Option<Box<Gunzip>>,
}

struct RawBody {
    source: Source,
    /// `None` once the body has ended.
    connection: Option<Box<PooledConnection>>,
}

enum Source {
    Http1(Incoming),
    Reqwest(reqwest::Body),
}

/// Sends `request`, and returns when the head of the reply has come.
pub(super) async fn exchange(
    mut connection: Box<PooledConnection>,
    request: OutboundRequest<'_>,
) -> Result<Response<ResponseBody>, NetError> {
    let accepts_gzip = request.accepts_gzip;
    let reply = match &mut connection.transport {
        Transport::Http1(http1) => http1.send(request.into_hyper()).await?.map(Source::Http1),
        // Boxed, so that reqwest's state is no part of every call's future.
        Transport::Reqwest(client) => Box::pin(client.send(request.into_reqwest())).await?.map(Source::Reqwest),
    };
    check_coding(reply.headers())?;
    connection.note_head(&reply);
    let (mut head, source) = reply.into_parts();
    let mut body = ResponseBody { raw: RawBody { source, connection: Some(connection) }, gunzip: None };
    if body.raw.source.has_ended() {
        body.raw.finish();
    }
    if accepts_gzip
        && head.headers.get(CONTENT_ENCODING).is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"gzip"))
    {
        head.headers.remove(CONTENT_ENCODING);
        head.headers.remove(CONTENT_LENGTH);
        body.gunzip = Some(Box::default());
    }
    Ok(Response::from_parts(head, body))
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = NetError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, NetError>>> {
        let Self { raw, gunzip } = self.get_mut();
        let piece = match gunzip {
            Some(gunzip) => gunzip.poll_piece(cx, |cx| raw.poll_piece(cx)),
            None => raw.poll_piece(cx),
        };
        piece.map(|piece| piece.map(|piece| piece.map(Frame::data)).transpose())
    }

    fn is_end_stream(&self) -> bool {
        self.raw.connection.is_none() && self.gunzip.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.raw.source {
            _ if self.gunzip.is_some() => SizeHint::new(),
            _ if self.raw.connection.is_none() => SizeHint::with_exact(0),
            Source::Http1(body) => body.size_hint(),
            Source::Reqwest(body) => body.size_hint(),
        }
    }
}

impl RawBody {
    /// `None` at the end. Trailers are passed over.
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, NetError>> {
        while let Some(connection) = &mut self.connection {
            let frame = match (&mut self.source, &mut connection.transport) {
                (Source::Http1(body), Transport::Http1(http1)) => ready!(http1.poll_body(body, cx)).transpose()?,
                (Source::Reqwest(body), _) => ready!(Pin::new(body).poll_frame(cx)).transpose()?,
                (Source::Http1(_), Transport::Reqwest(_)) => None,
            };
            connection.note_piece(frame.as_ref().and_then(Frame::data_ref).map_or(0, Bytes::len));
            if frame.is_none() || self.source.has_ended() {
                self.finish();
            }
            if let Some(Ok(piece)) = frame.map(Frame::into_data) {
                return Poll::Ready(Ok(Some(piece)));
            }
        }
        Poll::Ready(Ok(None))
    }

    fn finish(&mut self) {
        if let Some(connection) = self.connection.take() {
            pool::give_back(connection);
        }
    }
}

impl Source {
    fn has_ended(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Reqwest(body) => body.is_end_stream() || body.size_hint().exact() == Some(0),
        }
    }
}

/// Reads a whole body of at most `limit` bytes.
pub async fn read_body<B>(body: &mut B, limit: usize) -> Result<Bytes, NetError>
where
    B: Body<Data = Bytes, Error: Into<NetError>> + Unpin,
{
    if body.size_hint().lower() <= limit as u64
        && let (whole, true) = read_while(body, |size| size <= limit).await?
    {
        return Ok(whole);
    }
    Err(NetError::TooLarge(limit))
}

/// Reads for as long as the size so far `fits`. Returns what it has read, and whether that is all
/// and fits. A body that comes in one piece is not copied.
pub async fn read_while<B>(body: &mut B, mut fits: impl FnMut(usize) -> bool) -> Result<(Bytes, bool), NetError>
where
    B: Body<Data = Bytes, Error: Into<NetError>> + Unpin,
{
    let mut read = Vec::new();
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame.map_err(Into::into)?.into_data() else { continue };
        let fits = fits(read.len() + piece.len());
        if read.is_empty() && (body.is_end_stream() || !fits) {
            return Ok((piece, fits));
        }
        read.extend_from_slice(&piece);
        if !fits {
            return Ok((read.into(), false));
        }
    }
    Ok((read.into(), true))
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
