//! The exporter's HTTP client: Doorward's own, so that `ca_file` and `proxy` hold for the collector too.

use std::fmt;

use bytes::Bytes;
use http::{Request, Response};
use opentelemetry_http::{HttpClient, HttpError};
use tokio::runtime::Handle;

use crate::base::net::{Client, HttpUrl};
use crate::base::telemetry::Status;

pub struct Collector {
    target: HttpUrl,
    client: Client,
    /// The exporter's thread has no runtime of its own.
    runtime: Handle,
    status: Status,
}

impl Collector {
    pub fn new(target: HttpUrl, client: Client) -> Self {
        Self { target, client, runtime: Handle::current(), status: Status::default() }
    }
}

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let (client, target) = (self.client.clone(), self.target.clone());
        let (head, body) = request.into_parts();
        let reply =
            self.runtime.spawn(async move { client.fetch(head.method, &target, head.headers, body).await }).await?;
        let failure = match &reply {
            Ok(reply) if reply.status().is_success() => None,
            Ok(reply) => Some(format!("it answered {}", reply.status())),
            Err(error) => Some(error.to_string()),
        };
        match failure {
            None => self.status.set(true, format!("traces reach {}", self.target)),
            Some(why) => self.status.set(false, format!("traces cannot be sent to {}: {why}", self.target)),
        }
        Ok(reply?)
    }
}

impl fmt::Debug for Collector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target.fmt(f)
    }
}
