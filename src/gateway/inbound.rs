//! From an HTTP request to a [`Call`], within bounds of size, time and the budget.

use std::net::IpAddr;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, Uri};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

use super::refusal::{Fault, Refusal};
use crate::backends::query;
use crate::base::budget::{Allowance, Buffer, Charge, Stage};
use crate::protocol::mcp::{Call, header};

const BODY_TIME: Duration = Duration::from_secs(30);
const GLANCE_TIME: Duration = Duration::from_secs(1);
const GLANCE_SIZE: usize = 16 * 1024;
/// What a header takes beside its text.
const HEADER_SLOT: usize = 112;
/// A parsed copy up to this size may be kept while it waits for room.
const MAY_WAIT: usize = 16 * 1024;

pub struct Inbound {
    pub method: Method,
    pub uri: Uri,
    pub headers: HeaderMap,
    /// The client's, as far as trusted proxies vouch for it.
    pub address: IpAddr,
    /// `None` once it has been read to its end.
    pub body: Option<Incoming>,
}

pub struct Received {
    /// Its body carries a charge of its own.
    pub call: Call,
    /// Of its query, only what `forward_query` names is ever looked at.
    pub uri: Uri,
    /// For the rest of it.
    pub charge: Charge,
}

impl Inbound {
    /// Takes the head with it.
    pub(super) async fn read(&mut self, limit: usize, allowance: &Allowance) -> Result<Received, Refusal> {
        let (uri, headers) = (std::mem::take(&mut self.uri), std::mem::take(&mut self.headers));
        let fields: usize = headers.iter().map(|(name, value)| HEADER_SLOT + name.as_str().len() + value.len()).sum();
        // What is passed on of the query is kept twice, and may have grown by its escapes.
        let head = fields + uri.query().map_or(0, |sent| sent.len() + 2 * query::MAX_SIZE.min(3 * sent.len()));
        let mut charge = allowance.charge(head, Stage::Request).await.map_err(|_| Fault::Crowded)?;
        let call = match self.method {
            Method::GET => Call::get(headers)?,
            Method::DELETE => Call::delete(headers)?,
            Method::POST => {
                let body =
                    timeout(BODY_TIME, self.read_body(limit, allowance)).await.map_err(|_| Fault::SlowBody)??;
                if !header::is_json(&headers) || !header::is_plain_utf8(&headers) {
                    return Err(Fault::MediaType.into());
                }
                allowance.compute(body.len(), move || Call::post(headers, body)).await?
            }
            _ => return Err(Fault::Method.into()),
        };
        let charged = match call.weight() {
            weight @ ..=MAY_WAIT => charge.resize(head + weight, Stage::Request).await,
            weight => charge.try_resize(head + weight, Stage::Request),
        };
        charged.map_err(|_| Fault::Crowded)?;
        Ok(Received { call, uri, charge })
    }

    /// A request that is refused anyway is read only for the sake of a better challenge.
    pub(super) async fn glance(&mut self, allowance: &Allowance) -> Option<Received> {
        timeout(GLANCE_TIME, self.read(GLANCE_SIZE, allowance)).await.ok()?.ok()
    }

    async fn read_body(&mut self, limit: usize, allowance: &Allowance) -> Result<Bytes, Fault> {
        let Some(body) = &mut self.body else { return Ok(Bytes::new()) };
        let announced = usize::try_from(body.size_hint().lower()).ok().filter(|size| *size <= limit);
        let announced = announced.ok_or(Fault::TooLarge(limit))?;
        let mut buffer = Buffer::new(allowance, announced, Stage::Request).await.map_err(|_| Fault::Crowded)?;
        while !body.is_end_stream()
            && let Some(frame) = body.frame().await
        {
            let piece = frame.map_err(|_| Fault::BrokenBody)?.into_data().unwrap_or_default();
            if buffer.len() + piece.len() > limit {
                return Err(Fault::TooLarge(limit));
            }
            buffer.push(&piece).await.map_err(|_| Fault::Crowded)?;
        }
        self.body = None;
        Ok(buffer.finish().into_bytes())
    }
}
