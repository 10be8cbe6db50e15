//! One endpoint's judge of tokens. It caches who a token stands for, never that it is good: time,
//! audience, revocation and the key's presence are looked at on every request.

use crate::base::problem::Problem;
use std::sync::{Arc, Weak};

use serde_json::{Map, Value};

use super::api_keys::ApiKeys;
use super::credential::Presented;
use super::introspection::Introspector;
use super::keyring::Keyring;
use super::occasion::Occasion;
use super::reader::Reader;
use super::{Accepted, Caller, Identity, Keyrings, Keys, Kind, Provider, Revoked, TokenError, jwt};
use crate::auth::Protection;
use crate::base::cache::table::{self, Table};
use crate::base::crypto::{Digest, digest};
use crate::protocol::jose::{Compact, JwsError, KeyId};

const MAX_TOKEN: usize = 16 * 1024;
/// About 12,000 usual tokens.
const CACHE_BYTES: u64 = 16 << 20;

pub struct Verifier {
    endpoint: Arc<Protection>,
    /// In the order of `endpoint.providers`.
    keyrings: Vec<Arc<Keyring>>,
    reader: Reader,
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
        let reader = Reader::new(endpoint);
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
        let identity = match self.signed.get(&hash).filter(|it| self.keyrings[it.provider].holds(it.key)) {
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
            let accepted = self.endpoint.providers.iter().filter(|it| Arc::ptr_eq(&it.provider, &identity.provider));
            identity.check_audience(accepted.flat_map(|it| &it.audiences).map(String::as_str).chain(also))?;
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
        let Some(at) = all.iter().position(|it| signs(it) && it.provider.issues_as(&issuer)) else {
            let accepted = all.iter().filter(|it| signs(it)).flat_map(|it| it.provider.issuers()).map(str::to_owned);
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
