//! The headers that an upstream or a handler gets. They are built up from nothing, so the caller's
//! token, cookies and any forged `X-Auth-*` cannot be among them.

mod assertion;
mod exchange;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use assertion::{Asserter, Assertion};
pub use exchange::{Exchanger, Grant, TokenExchange};
use http::header::{AUTHORIZATION, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use self::exchange::Traded;
use super::{BackendError, ExchangeError};
use super::{CredentialSettings, Forwarding, query};
use crate::auth::identity::Presented;
use crate::auth::policy::Permit;
use crate::backends::Context;
use crate::base::crypto::{Digest, digest};
use crate::base::net::HttpUrl;
use crate::base::net::{AGENT, OutboundRequest};
use crate::protocol::mcp::{Call, Method};
use crate::protocol::reserved::{RELAYED_HEADERS, is_reserved};

pub struct CredentialProvider {
    pub asserter: Option<Arc<Asserter>>,
    exchanger: Option<Arc<Exchanger>>,
    settings: Arc<CredentialSettings>,
    forwarding: Arc<Forwarding>,
}

/// All that is to be said of one call's caller.
pub struct Credentials<'a> {
    permit: &'a Permit,
    provider: &'a CredentialProvider,
    query: String,
    exchange: Option<Exchange<'a>>,
    proofs: Vec<(HeaderName, HeaderValue)>,
}

struct Exchange<'a> {
    exchanger: &'a Exchanger,
    /// The only error here is that the user has not connected.
    traded: Traded,
    /// Whether the backend has answered 403.
    is_forbidden: AtomicBool,
}

impl CredentialProvider {
    pub fn new(
        context: &Context,
        settings: &Arc<CredentialSettings>,
        forwarding: &Arc<Forwarding>,
        earlier: Option<&Self>,
    ) -> Self {
        let earlier = earlier.and_then(|earlier| earlier.exchanger.as_ref());
        Self {
            asserter: Asserter::new(context, settings).map(Arc::new),
            exchanger: settings
                .token_exchange
                .as_ref()
                .map(|exchange| Exchanger::new(exchange, &context.client, earlier)),
            settings: settings.clone(),
            forwarding: forwarding.clone(),
        }
    }

    /// If the exchange fails, so does the call. But a user who has not connected an account may still connect and list.
    pub async fn credentials_for<'a>(&'a self, permit: &'a Permit) -> Result<Credentials<'a>, BackendError> {
        let query = query::select(permit.call().query(), &self.forwarding.query).unwrap_or_default();
        let mut credentials = Credentials { permit, provider: self, query, exchange: None, proofs: Vec::new() };
        let Some(caller) = permit.acting() else {
            credentials
                .proofs
                .extend(self.asserter.iter().filter(|_| permit.is_gateway()).map(|asserter| asserter.about_doorward()));
            return Ok(credentials);
        };
        let own_claims = self.settings.forward_claims.iter().filter(|_| self.settings.withheld_claims.is_some());
        credentials
            .proofs
            .extend(own_claims.filter_map(|(claim, header)| Some((header.clone(), caller.claim_header(claim)?))));
        credentials.proofs.extend(self.asserter.as_ref().map(|asserter| asserter.about(caller)));
        if let Some(exchanger) = self.exchanger.as_ref().filter(|exchanger| exchanger.serves(caller)) {
            let own = Presented::find(permit.call().headers(), &self.settings.token_headers)
                .map_or(&[][..], |sent| sent.token);
            let traded = Box::pin(exchanger.trade(caller, own)).await;
            match &traded {
                Ok(issued) => credentials.proofs.extend(as_header(&exchanger.settings.header, &issued.token)),
                // A list that was read without the token says nothing of the tools that the token opens.
                Err(ExchangeError::NotConnected { .. }) if !permit.is_lookup() && needs_no_account(permit.call()) => {}
                Err(error) => return Err(error.clone().into()),
            }
            credentials.exchange = Some(Exchange { exchanger, traded, is_forbidden: false.into() });
        }
        Ok(credentials)
    }
}

impl Credentials<'_> {
    /// The name and the value of the variable in which a child gets the caller's traded token.
    pub fn variable(&self) -> Option<(&str, &str)> {
        let Exchange { exchanger, traded, .. } = self.exchange.as_ref()?;
        Some((exchanger.settings.env.as_deref()?, &*traded.as_ref().ok()?.token))
    }

    /// The client's query parameters that are to be passed on.
    pub fn query(&self) -> &str {
        &self.query
    }

    /// What to tell the user if the backend will not do without an account that they have not
    /// connected, or has answered 403 to a token that lacks scopes.
    pub fn not_connected(&self) -> Option<BackendError> {
        let exchange = self.exchange.as_ref()?;
        let error = match &exchange.traded {
            Ok(issued) => issued.shortfall.as_deref().filter(|_| exchange.is_forbidden.load(Relaxed))?,
            Err(error) => error,
        };
        Some(error.clone().into())
    }

    /// Of the client's headers, trace context, language and `forward_headers` pass, and those for which `passes` holds.
    /// A configured header replaces the client's, and a proof replaces either.
    pub fn add_to(&self, request: &mut OutboundRequest<'_>, configured: &HeaderMap, passes: impl Fn(&str) -> bool) {
        // A user who has not connected must not act under a fixed credential in the token's place.
        let for_token = self.exchange.as_ref().map(|exchange| &exchange.exchanger.settings.header);
        let is_proof =
            |name: &HeaderName| for_token == Some(name) || self.proofs.iter().any(|(proof, _)| proof == name);
        let is_free = |name: &HeaderName| !configured.contains_key(name) && !is_proof(name);
        let passes = |name: &str| RELAYED_HEADERS.contains(&name) || passes(name);
        // An API's header parameters are among `configured`, and may be spelled another way.
        let is_forwarded = |name: &HeaderName| {
            self.provider.forwarding.headers.contains(name) && !is_reserved(name, configured.keys())
        };
        let sent = self.permit.call().headers();
        for (name, value) in
            sent.iter().filter(|(name, _)| (passes(name.as_str()) || is_forwarded(name)) && is_free(name))
        {
            request.add(name, value);
        }
        if is_free(&USER_AGENT) && !(is_forwarded(&USER_AGENT) && sent.contains_key(USER_AGENT)) {
            request.add(&USER_AGENT, &AGENT);
        }
        for (name, value) in configured.iter().filter(|(name, _)| !is_proof(name)) {
            request.add(name, value);
        }
        let withheld = self.provider.settings.withheld_claims.as_deref().unwrap_or_default();
        let identity = self
            .permit
            .acting()
            .into_iter()
            .flat_map(|caller| &caller.headers)
            .filter(|(name, _)| !withheld.contains(name));
        for (name, value) in identity.chain(&self.proofs) {
            request.add(name, value);
        }
    }

    /// The headers of [`Self::add_to`] that hold for more than one call, for a connection to `url` that many share.
    /// The digest is equal for two calls if the backend is told the same of both, though an assertion may be newer.
    pub fn for_connection(&self, url: &HttpUrl, configured: &HeaderMap) -> (HeaderMap, Digest) {
        let mut request = OutboundRequest::new(http::Method::GET, url, Default::default());
        self.add_to(&mut request, configured, |_| false);
        let mut headers = request.into_headers();
        let is_meant = |name: &str| {
            configured.contains_key(name) || self.provider.forwarding.headers.iter().any(|forwarded| forwarded == name)
        };
        for name in RELAYED_HEADERS.into_iter().filter(|name| !is_meant(name)) {
            headers.remove(name);
        }

        let assertion = self.provider.settings.assertion.as_ref().map(|assertion| &assertion.header);
        let lasting = headers.iter().filter(|(name, _)| Some(*name) != assertion);
        let mut lasting: Vec<_> = lasting.map(|(name, value)| (name.as_str(), value.as_bytes())).collect();
        lasting.sort_by_key(|(name, _)| *name);
        let asserted = self.permit.acting().filter(|_| assertion.is_some());
        let asserted = asserted.map(|caller| (&caller.scopes, &caller.client, &caller.session));
        let digest = digest(serde_json::json!([lasting, asserted, self.query]).to_string().as_bytes());
        (headers, digest)
    }

    /// Notes how the backend took them. A traded token may be revoked before it expires, and one that
    /// lacks scopes may be replaced, so after such a refusal the caller's next call gets a new one.
    pub fn note_status(&self, status: StatusCode) {
        let Some((Exchange { exchanger, traded: Ok(issued), is_forbidden }, caller)) =
            self.exchange.as_ref().zip(self.permit.acting())
        else {
            return;
        };
        is_forbidden.store(status == StatusCode::FORBIDDEN, Relaxed);
        if status == StatusCode::UNAUTHORIZED || status == StatusCode::FORBIDDEN && issued.shortfall.is_some() {
            exchanger.forget(caller);
        }
    }
}

fn as_header(name: &HeaderName, token: &str) -> Option<(HeaderName, HeaderValue)> {
    let scheme = if name == AUTHORIZATION { "Bearer " } else { "" };
    let mut value = HeaderValue::try_from(format!("{scheme}{token}")).ok()?;
    value.set_sensitive(true);
    Some((name.clone(), value))
}

/// Whether all that `call` does is keep up a connection, or list what there is.
fn needs_no_account(call: &Call) -> bool {
    use Method::*;
    call.messages().iter().map(|message| message.method).all(|method| {
        matches!(
            method,
            OpenStream
                | ResumeStream
                | Listen
                | Initialize
                | Discover
                | Ping
                | SetLogLevel
                | List(_)
                | Notification
                | Response
                | EndSession
        )
    })
}
