//! One endpoint's judge of tokens. It caches who a token stands for, never that it is good: time,
//! audience, revocation and the key's presence are looked at on every request.

use std::sync::{Arc, Weak};

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName};
use serde_json::{Map, Value};

use super::api_keys::ApiKeys;
use super::introspection::Introspector;
use super::keyring::Keyring;
use super::reader::ClaimReader;
use super::{Accepted, Caller, Identity, Keyrings, Keys, Kind, Provider, Revoked, TokenError, jwt};
use crate::auth::Protection;
use crate::base::cache::table::{self, Table};
use crate::base::clock;
use crate::base::crypto::{Digest, digest};
use crate::base::problem::Problem;
use crate::protocol::jose::{Compact, JwsError, KeyId};

const MAX_TOKEN: usize = 16 * 1024;
/// About 12,000 usual tokens.
const CACHE_BYTES: u64 = 16 << 20;

pub struct Verifier {
    endpoint: Arc<Protection>,
    /// In the order of `endpoint.providers`.
    keyrings: Vec<Arc<Keyring>>,
    reader: ClaimReader,
    revoked: Arc<Revoked>,
    /// Only what a provider has signed gets in, so junk evicts nobody.
    signed: Table<Signed>,
    api_keys: ApiKeys,
    introspector: Option<(Arc<Provider>, Arc<Introspector>)>,
    introspected: Table<Introspected>,
}

pub struct Rejection {
    pub error: TokenError,
    /// Whose token it is, if that much is certain.
    pub identity: Option<Arc<Identity>>,
}

#[derive(Clone)]
struct Signed {
    identity: Arc<Identity>,
    /// Which of the endpoint's providers.
    provider: usize,
    key: KeyId,
}

/// It holds for as long as the introspector gives this very answer.
#[derive(Clone)]
struct Introspected {
    identity: Arc<Identity>,
    answer: Weak<Map<String, Value>>,
}

impl Verifier {
    /// `all` are the providers of every endpoint.
    pub fn new(endpoint: &Arc<Protection>, all: &[Arc<Provider>], revoked: &Arc<Revoked>, keyrings: &Keyrings) -> Self {
        let reader = ClaimReader::new(endpoint);
        let providers = || endpoint.providers.iter().map(|accepted| &accepted.provider);
        Self {
            keyrings: providers().map(|provider| keyrings.of(provider)).collect(),
            api_keys: ApiKeys::new(all, endpoint, &reader),
            endpoint: endpoint.clone(),
            reader,
            revoked: revoked.clone(),
            signed: table::by_bytes(CACHE_BYTES, |signed: &Signed| signed.identity.weight()),
            introspector: providers().find_map(|provider| Some((provider.clone(), keyrings.introspector(provider)?))),
            introspected: table::by_bytes(CACHE_BYTES, |known: &Introspected| known.identity.weight()),
        }
    }

    /// `also` is one more audience to accept, in canonical form: a toolset's URL.
    pub async fn verify(
        &self,
        presented: Presented<'_>,
        also: Option<&str>,
        occasion: Occasion,
    ) -> Result<Caller, Rejection> {
        let hash = digest(presented.token);
        let identity = match self.signed.get(&hash).filter(|signed| self.keyrings[signed.provider].holds(signed.key)) {
            Some(signed) => signed.identity,
            None => {
                let identified = Box::pin(self.identify(presented, hash, occasion)).await;
                identified.map_err(|error| Rejection { error, identity: None })?
            }
        };
        match check_header(presented, &identity.provider).and_then(|()| self.check(&identity, also, occasion.moment()))
        {
            Ok(()) => Ok(Caller(Some(identity))),
            Err(error) => Err(Rejection { error, identity: Some(identity) }),
        }
    }

    fn check(&self, identity: &Identity, also: Option<&str>, moment: u64) -> Result<(), TokenError> {
        if identity.provider.kind == Kind::ApiKeys {
            // No other clock is involved, so there is no leeway. Nor does a key name an audience.
            identity.check_time(moment, 0)?;
        } else {
            let accepted =
                self.endpoint.providers.iter().filter(|accepted| Arc::ptr_eq(&accepted.provider, &identity.provider));
            identity
                .check_audience(accepted.flat_map(|accepted| &accepted.audiences).map(String::as_str).chain(also))?;
            identity.check_time(moment, identity.provider.leeway)?;
        }
        identity.check_revocation(&self.revoked)
    }

    async fn identify(
        &self,
        presented: Presented<'_>,
        hash: Digest,
        occasion: Occasion,
    ) -> Result<Arc<Identity>, TokenError> {
        let token = presented.token;
        if let Some(holder) = self.api_keys.identify(token, &hash) {
            return holder;
        }
        let readable = token.len() <= MAX_TOKEN && token.iter().all(u8::is_ascii_graphic);
        let token = str::from_utf8(token).ok().filter(|_| readable).ok_or(TokenError::Unreadable)?;
        match Compact::parse(token) {
            Ok(jws) => self.identify_jwt(jws, hash, occasion).await,
            Err(JwsError::Damaged) => Err(TokenError::Damaged),
            Err(JwsError::NotJws) => match &self.introspector {
                // What comes in another provider's header is that one's secret.
                Some((provider, introspector)) if presented.may_be_of(provider) => {
                    let claims = introspector.claims(token, &hash, provider, occasion).await?;
                    self.read_answer(provider, &claims, hash)
                }
                _ => Err(self.not_jwt(token, presented)),
            },
        }
    }

    async fn identify_jwt(
        &self,
        token: Compact,
        hash: Digest,
        occasion: Occasion,
    ) -> Result<Arc<Identity>, TokenError> {
        let issuer = token.issuer().map_err(|_| TokenError::Damaged)?.ok_or(TokenError::BadClaim("iss"))?;
        let signs = |accepted: &Accepted| accepted.provider.kind != Kind::ApiKeys;
        let all = &self.endpoint.providers;
        let Some(at) = all.iter().position(|accepted| signs(accepted) && accepted.provider.issues_as(&issuer)) else {
            let accepted = all
                .iter()
                .filter(|accepted| signs(accepted))
                .flat_map(|accepted| accepted.provider.issuers())
                .map(str::to_owned);
            return Err(TokenError::Issuer { accepted: accepted.collect(), found: issuer });
        };
        let provider = &all[at].provider;
        if matches!(provider.keys, Keys::Opaque) {
            let fix = "send the access token, or set accept_id_tokens = true";
            return Err(TokenError::NotAccessToken(Problem::new("this provider signs only ID tokens", fix)));
        }
        let verified = jwt::check(token, provider, &self.keyrings[at], occasion).await?;
        let identity = Arc::new(self.reader.read(provider, &verified.claims, hash)?);
        identity.expires.ok_or(TokenError::BadClaim("exp"))?;
        self.signed.insert(hash, Signed { identity: identity.clone(), provider: at, key: verified.key });
        Ok(identity)
    }

    fn read_answer(
        &self,
        provider: &Arc<Provider>,
        claims: &Arc<Map<String, Value>>,
        hash: Digest,
    ) -> Result<Arc<Identity>, TokenError> {
        let answer = Arc::downgrade(claims);
        if let Some(known) = self.introspected.get(&hash).filter(|known| known.answer.ptr_eq(&answer)) {
            return Ok(known.identity);
        }
        let identity = Arc::new(self.reader.read(provider, claims, hash)?);
        self.introspected.insert(hash, Introspected { identity: identity.clone(), answer });
        Ok(identity)
    }

    fn not_jwt(&self, token: &str, presented: Presented<'_>) -> TokenError {
        let providers = self.endpoint.providers.iter().map(|accepted| &accepted.provider);
        let likeliest = self.endpoint.advertised().chain(providers).find(|provider| presented.may_be_of(provider));
        let fix = likeliest.map_or("", |provider| provider.kind.preset().opaque_fix);
        TokenError::NotJwt { parts: token.split('.').count(), fix }
    }
}

fn check_header(presented: Presented<'_>, provider: &Provider) -> Result<(), TokenError> {
    match presented.header.filter(|_| !presented.may_be_of(provider)) {
        Some(header) => Err(TokenError::WrongHeader { provider: provider.name.clone(), header: header.to_string() }),
        None => Ok(()),
    }
}

#[cfg(test)]
impl Verifier {
    pub(super) fn cached(&self) -> u64 {
        self.signed.run_pending_tasks();
        self.signed.entry_count()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Occasion {
    NewRequest,
    /// A stream that only listens ends with its token.
    OpenStream,
    /// A running call outlives its token's `exp`, and nothing else that would refuse the token.
    RunningCall {
        admitted_at: u64,
    },
}

impl Occasion {
    /// When the token must be, or have been, in date.
    pub fn moment(self) -> u64 {
        match self {
            Self::NewRequest | Self::OpenStream => clock::now(),
            Self::RunningCall { admitted_at } => admitted_at,
        }
    }
}

/// A token as a request brings it.
#[derive(Clone, Copy)]
pub struct Presented<'a> {
    pub token: &'a [u8],
    /// `None` for `Authorization`.
    pub header: Option<&'a HeaderName>,
}

impl<'a> Presented<'a> {
    /// `named` are the providers' `token_header`s. Where one is present, `Authorization` is not looked at: it may be
    /// a front proxy's own.
    pub fn find(headers: &'a HeaderMap, named: &'a [HeaderName]) -> Option<Self> {
        let presented = match named.iter().find_map(|name| Some((name, headers.get(name)?))) {
            Some((name, value)) => Self { token: value.as_bytes().trim_ascii(), header: Some(name) },
            None => Self::bearer(bearer(headers)?),
        };
        (!presented.token.is_empty()).then_some(presented)
    }

    pub fn bearer(token: &'a [u8]) -> Self {
        Self { token, header: None }
    }

    /// A named header carries the tokens of those providers alone that name it.
    pub(super) fn may_be_of(&self, provider: &Provider) -> bool {
        self.header.is_none() || self.header == provider.shape.header.as_ref()
    }
}

/// Whether two readers of the request could each pick another token.
pub fn has_two_tokens(headers: &HeaderMap, named: &[HeaderName]) -> bool {
    let mut in_named = named.iter().flat_map(|name| headers.get_all(name));
    in_named.nth(1).is_some() || headers.get_all(AUTHORIZATION).iter().nth(1).is_some()
}

/// Another scheme is no token (RFC 6750, section 3.1).
fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then(|| token.trim_ascii())
}
