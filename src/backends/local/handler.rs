//! One exchange with a handler.

use bytes::Bytes;
use http::header::{ACCEPT, LOCATION};
use http::{HeaderValue, Method, Response};
use http_body_util::BodyExt;
use hyper::body::Body;

use super::Handler;
use crate::backends::credentials::Credentials;
use crate::backends::query;
use crate::backends::reply::without_secrets;
use crate::backends::rest::{Redirects, Request};
use crate::base::budget::{Allowance, Buffer, NoRoom};
use crate::base::net::{Client, NetError, OutboundRequest, ResponseBody};

const FAILED: &str = "The tool failed. Try again later.";
const REDIRECTED: &str =
    "The tool's server answered with a redirect, which is not followed. The call may have taken effect.";

/// A fault of the backend. The model gets the `message`, and the log the `cause`.
pub struct HandlerError {
    pub message: &'static str,
    pub cause: String,
}

pub async fn send(
    client: &Client,
    handler: &Handler,
    request: Request,
    credentials: &Credentials<'_>,
) -> Result<Response<ResponseBody>, HandlerError> {
    let Request { target, mut headers, body } = request;
    headers.insert(ACCEPT, HeaderValue::from_static("application/json, */*;q=0.5"));
    headers.extend(handler.headers.clone());
    let target = query::join(&target, credentials.query(), &handler.route.closed)?;
    let build = || {
        let mut outgoing = OutboundRequest::new(handler.route.method.clone(), &target, body.clone()).accept_gzip();
        credentials.add_to(&mut outgoing, &headers, |_| false);
        outgoing
    };
    let steer = |next| match handler.route.redirects() {
        Redirects::OnTheOrigin => Some(next),
        Redirects::ForASlash => target.with_slash_of(&next),
        Redirects::Never => None,
    };
    let mut reply = client.send_following(build, steer).await?;
    credentials.note_status(reply.status());
    if reply.status().is_redirection()
        && let Some(location) = reply.headers_mut().get_mut(LOCATION)
    {
        let whole = str::from_utf8(location.as_bytes()).ok().and_then(|location| target.url().join(location).ok());
        *location = whole.and_then(|url| url.as_str().try_into().ok()).unwrap_or(HeaderValue::from_static(""));
    }
    Ok(reply)
}

/// The body has at most `limit` bytes, and is charged for as long as it is kept.
pub async fn read(
    handler: &Handler,
    response: Response<ResponseBody>,
    limit: usize,
    allowance: &Allowance,
) -> Result<Response<Bytes>, HandlerError> {
    let (head, mut body) = response.into_parts();
    let is_redirect = head.status.is_redirection() && head.headers.contains_key(LOCATION);
    if is_redirect && handler.route.method == Method::GET {
        return Ok(Response::from_parts(head, Bytes::new()));
    }
    if is_redirect && handler.route.redirects() != Redirects::OnTheOrigin {
        let cause = format!("it answered {}, and that redirect is not followed", head.status);
        return Err(HandlerError { message: REDIRECTED, cause });
    }
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit {
        return Err(NetError::TooLarge(limit).into());
    }
    // An object stands in a result twice: as text, and as `structuredContent`.
    let mut buffer = Buffer::for_reply(allowance, announced, limit, 2).await?;
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame?.into_data() else { continue };
        if buffer.len() + piece.len() > limit {
            return Err(NetError::TooLarge(limit).into());
        }
        buffer.push(&piece).await?;
    }
    let body = without_secrets(&head, buffer.finish().into_bytes(), allowance).await?;
    Ok(Response::from_parts(head, body))
}

impl HandlerError {
    pub fn failed(cause: impl ToString) -> Self {
        Self { message: FAILED, cause: cause.to_string() }
    }

    pub fn too_large(cause: impl ToString) -> Self {
        Self { message: "The tool's result is too large. Ask for less.", cause: cause.to_string() }
    }
}

impl From<NetError> for HandlerError {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Timeout(_) => {
                Self { message: "The tool took too long. It may still have taken effect.", cause: error.to_string() }
            }
            NetError::TooLarge(_) => Self::too_large(format!("{error} (server.max_response_size)")),
            _ => Self::failed(error),
        }
    }
}

impl From<NoRoom> for HandlerError {
    fn from(error: NoRoom) -> Self {
        Self { message: "The tool ran, but its result was lost.", cause: error.to_string() }
    }
}
