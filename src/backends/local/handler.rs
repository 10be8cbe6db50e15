//! One exchange with a handler.

use bytes::Bytes;
use http::header::{ACCEPT, LOCATION};
use http::{HeaderValue, Response};
use http_body_util::BodyExt;
use hyper::body::Body;
use tokio::time::timeout;

use super::Handler;
use crate::backends::credentials::Credentials;
use crate::backends::query;
use crate::backends::rest::{Redirects, Request};
use crate::base::budget::{Allowance, Buffer, Charge, NoRoom, Stage};
use crate::base::net::{Client, NetError, OutboundRequest, ResponseBody};

const FAILED: &str = "The tool failed. Try again later.";
const REDIRECTED: &str =
    "The tool's server answered with a redirect, which is not followed. The call may have taken effect.";

/// A fault of the backend. The model is `told` only that there was one.
pub struct Hidden {
    pub told: &'static str,
    pub cause: String,
}

/// The reply's body is charged for as long as it is kept, and has at most `limit` bytes.
pub async fn ask(
    client: &Client,
    handler: &Handler,
    (request, charge): (Request, Charge),
    credentials: &Credentials<'_>,
    limit: usize,
    allowance: &Allowance,
) -> Result<Response<Bytes>, Hidden> {
    let exchange = async {
        let (head, body) = send(client, handler, request, credentials).await?.into_parts();
        drop(charge);
        credentials.note_status(head.status);
        Ok(Response::from_parts(head, read(body, limit, allowance).await?))
    };
    timeout(handler.timeout, exchange).await.unwrap_or_else(|_| Err(NetError::Timeout(handler.timeout).into()))
}

async fn send(
    client: &Client,
    handler: &Handler,
    request: Request,
    credentials: &Credentials<'_>,
) -> Result<Response<ResponseBody>, Hidden> {
    let Request { target, mut headers, body } = request;
    headers.insert(ACCEPT, HeaderValue::from_static("application/json, */*;q=0.5"));
    headers.extend(handler.headers.clone());
    let method = handler.route.method.clone();
    let target = query::join(&target, credentials.query(), &handler.route.closed)?;
    let mut outgoing = OutboundRequest::new(method, &target, body);
    credentials.add_to(&mut outgoing, &headers, |_| false);
    let steer = |next| match handler.route.redirects() {
        Redirects::OnTheOrigin => Some(next),
        Redirects::ForASlash => target.with_slash_of(&next),
        Redirects::Never => None,
    };
    let reply = client.send_steering(&outgoing, steer).await?;
    let is_redirect = reply.status().is_redirection() && reply.headers().contains_key(LOCATION);
    if is_redirect && handler.route.redirects() != Redirects::OnTheOrigin {
        let cause = format!("it answered {}, and that redirect is not followed", reply.status());
        return Err(Hidden { told: REDIRECTED, cause });
    }
    Ok(reply)
}

async fn read(mut body: ResponseBody, limit: usize, allowance: &Allowance) -> Result<Bytes, Hidden> {
    let announced = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    if announced > limit {
        return Err(NetError::TooLarge(limit).into());
    }
    let mut buffer = Buffer::new(allowance, announced, Stage::Reply).await?;
    while let Some(frame) = body.frame().await {
        let Ok(piece) = frame?.into_data() else { continue };
        if buffer.len() + piece.len() > limit {
            return Err(NetError::TooLarge(limit).into());
        }
        buffer.push(&piece).await?;
    }
    Ok(buffer.finish().into_bytes())
}

impl Hidden {
    pub fn failed(cause: impl ToString) -> Self {
        Self { told: FAILED, cause: cause.to_string() }
    }

    pub fn too_large(cause: impl ToString) -> Self {
        Self { told: "The tool's result is too large. Ask for less.", cause: cause.to_string() }
    }
}

impl From<NetError> for Hidden {
    fn from(error: NetError) -> Self {
        match error {
            NetError::Timeout(_) => {
                Self { told: "The tool took too long. It may still have taken effect.", cause: error.to_string() }
            }
            NetError::TooLarge(_) => Self::too_large(format!("{error} (server.max_response_size)")),
            _ => Self::failed(error),
        }
    }
}

impl From<NoRoom> for Hidden {
    fn from(error: NoRoom) -> Self {
        Self { told: "The tool ran, but its result was lost.", cause: error.to_string() }
    }
}
