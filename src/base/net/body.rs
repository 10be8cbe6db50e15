//! Reading a body into memory, within a bound.

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::Body;

use super::error::NetError;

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
