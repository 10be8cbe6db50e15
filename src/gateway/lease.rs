//! A request's right to go on, from its head to the last byte of its reply.
//!
//! Once a call has been allowed, every wait for its backend or its client goes through [`Lease::during`].
//! When the config or a provider's keys change, the call is judged again, and a refusal ends the wait.
//! A running call outlives its token's `exp` and a shutdown. A stream that only listens outlives neither.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::admission::{self, Examined, Unidentified};
use super::refusal::{Fault, Refusal};
use super::route::Route;
use super::state::{Entry, Gateway, Phase, StreamPlace};
use crate::auth::identity::{Caller, Identity, Occasion, TokenError};
use crate::auth::policy::{Permit, Policy, Resolved, ServerSet, ServerView, Standing, View};
use crate::base::budget::{Account, Allowance, Charge};
use crate::base::clock;
use crate::base::crypto::Digest;
use crate::protocol::mcp::Call;

/// How soon a listening stream learns of revocation at the provider.
const RECHECK: Duration = Duration::from_secs(30);

pub struct Lease {
    /// Follows reloads, so that an old stream keeps no old config alive.
    pub route: Arc<Route>,
    pub caller: Caller,
    pub allowance: Allowance,
    address: IpAddr,
    admitted_at: u64,
    gateway: Arc<Gateway>,
    changes: watch::Receiver<Phase>,
    /// `None` until the call has been allowed.
    terms: Option<Terms>,
    listening: Option<Box<Listening>>,
}

/// What was allowed, and on what grounds.
struct Terms {
    /// Without its body.
    call: Call,
    standing: Standing,
    /// The arguments went with the body, so they hold only while their rules and claims stay the same.
    argument_grounds: Option<Digest>,
    /// The servers that it could reach.
    servers: ServerSet,
    /// Under `Lease::route`. Its lists stand in for those that cannot be read later.
    examined: Examined,
    _charge: Charge,
}

struct Listening {
    ends: u64,
    next_check: Instant,
    _place: StreamPlace,
}

impl Lease {
    /// Finds out who is calling, before any of the body is read.
    pub async fn begin(entry: Entry<'_>, address: IpAddr, headers: &HeaderMap) -> Result<Self, Unidentified> {
        let Entry { route, gateway, changes } = entry;
        let admitted_at = clock::now();
        let caller = admission::identify(&route, address, headers, Occasion::NewRequest).await?;
        let account = caller.identity().map_or(Account::Anonymous, |identity| Account::User(identity.user));
        let (allowance, gateway) = (gateway.budget.allowance(account), gateway.clone());
        Ok(Self { route, caller, allowance, address, admitted_at, gateway, changes, terms: None, listening: None })
    }

    /// Moves on to the present config, if that has changed while the body was on its way.
    pub async fn catch_up(&mut self, headers: &HeaderMap) -> Result<(), Refusal> {
        if self.has_changed() {
            Box::pin(self.identify_again(headers)).await.map_err(|lapse| lapse.refusal)
        } else {
            Ok(())
        }
    }

    /// Notes on what grounds `call` was allowed. `charge` is for all of it but its body.
    pub fn grant(&mut self, call: &Call, permit: &Permit, examined: Examined, charge: Charge) {
        let Examined { view, resolved } = examined;
        self.terms = Some(Terms {
            call: call.without_body(),
            standing: permit.standing(),
            argument_grounds: Policy::argument_grounds(self.who(), &resolved),
            servers: permit.servers(),
            examined: Examined { view: view.kept_for(&resolved), resolved },
            _charge: charge,
        });
    }

    /// Makes it the lease of a stream that only listens.
    pub fn listen(&mut self) -> Result<(), Fault> {
        let place = self.gateway.stream_place(self.counted_as(), self.route.server().max_streams_per_caller)?;
        let ends = self.caller.identity().map_or(u64::MAX, |identity| identity.ends(clock::now()));
        let is_closing = *self.changes.borrow() == Phase::Closing;
        let next_check = Instant::now() + if is_closing { Duration::ZERO } else { clock::until(ends, RECHECK) };
        self.listening = Some(Box::new(Listening { ends, next_check, _place: place }));
        Ok(())
    }

    pub fn listens(&self) -> bool {
        self.listening.is_some()
    }

    /// Whom its limits are counted against.
    pub fn counted_as(&self) -> Digest {
        admission::counted_as(&self.caller, self.address)
    }

    /// Fails if the call would no longer be allowed.
    pub async fn check(&mut self) -> Result<(), Refusal> {
        let is_late = self.listening.as_ref().is_some_and(|listening| listening.next_check <= Instant::now());
        if self.has_changed() || is_late { Box::pin(self.renew()).await } else { Ok(()) }
    }

    /// Runs `work` for as long as the call would still be allowed. Its outcome is given up if that
    /// is no longer so when it is done.
    pub async fn during<T>(&mut self, mut work: Pin<&mut impl Future<Output = T>>) -> Result<T, Refusal> {
        loop {
            tokio::select! {
                biased;
                outcome = &mut work => return self.check().await.map(|()| outcome).map_err(Refusal::cutting_short),
                () = self.due() => Box::pin(self.renew()).await.map_err(Refusal::cutting_short)?,
            }
        }
    }

    fn has_changed(&self) -> bool {
        self.changes.has_changed().unwrap_or(true)
    }

    async fn due(&mut self) {
        match &self.listening {
            None => drop(self.changes.changed().await),
            Some(listening) => tokio::select! {
                _ = self.changes.changed() => {}
                () = Box::pin(sleep_until(listening.next_check)) => {}
            },
        }
    }

    /// Judges the call again. An outage, of the provider or of a list that the call was judged by, is no news about it.
    async fn renew(&mut self) -> Result<(), Refusal> {
        let Some(call) = self.terms.as_ref().map(|terms| terms.call.clone()) else { return Ok(()) };
        let (earlier, user) = (self.route.clone(), self.who().map(|identity| identity.user));
        if let Err(Lapse { refusal, is_outage: false }) = self.identify_again(call.headers()).await {
            return Err(refusal);
        }
        if self.who().map(|identity| identity.user) != user {
            return Err(Fault::OtherUser.into());
        }
        // An outage must not hide this.
        if let Some(identity) = self.who() {
            let revoked = identity.check_revocation(&self.gateway.site().config.revoked);
            revoked.map_err(|error| Refusal::of_token(&error, Vec::new()))?;
        }

        let (call, Some(terms)) = (&call, &self.terms) else { return Ok(()) };
        let mut examined = admission::resolve(self, call, self.view_after(&earlier, terms)).await;
        if examined.lacks_list(self, call) {
            examined = admission::look_up(self, call, examined).await?;
        }
        let (policy, before) = (examined.policy(&self.route), terms.examined.policy(&earlier));
        let has_moved = |(now, then): (&Resolved, &Resolved)| {
            then.backend.is_some()
                && (policy.backend_name(now), now.own_name()) != (before.backend_name(then), then.own_name())
        };
        let standing = policy.judge(self.who(), call.messages(), &examined.resolved);
        let (standing, servers) =
            (standing.map_err(|denial| Refusal::of_denial(denial, &self.caller)), policy.servers_for(self.who()));
        let is_gone = examined.resolved.iter().zip(&terms.examined.resolved).any(has_moved);
        let fault = match standing {
            _ if is_gone => Fault::ToolRemoved,
            Err(refusal) => return Err(refusal),
            Ok(Standing::AsAnonymous) if terms.standing == Standing::AsCaller => Fault::Demoted,
            _ if Policy::argument_grounds(self.who(), &examined.resolved) != terms.argument_grounds => {
                Fault::ArgumentsOutdated
            }
            _ if self.listens()
                && !self.route.service.backends.listens_like(
                    call,
                    servers,
                    &earlier.service.backends,
                    terms.servers,
                ) =>
            {
                Fault::ServersChanged
            }
            _ => {
                let examined =
                    Examined { view: examined.view.kept_for(&examined.resolved), resolved: examined.resolved };
                self.terms = self.terms.take().map(|terms| Terms { servers, examined, ..terms });
                return Ok(());
            }
        };
        Err(fault.into())
    }

    /// What is known now, or else what was known of the same server when the call was last judged.
    fn view_after(&self, earlier: &Route, terms: &Terms) -> View {
        let backends = &self.route.service.backends;
        let mut view = backends.catalog.view(&self.caller, &terms.call);
        for (server, now) in backends.servers.iter().zip(&mut view.0) {
            let mut all_earlier = earlier.service.backends.servers.iter().zip(&terms.examined.view.0);
            let Some((_, then)) = all_earlier.find(|(other, _)| other.settings.name == server.settings.name) else {
                continue;
            };
            *now = ServerView {
                callers: then.callers.clone(),
                ..if now.is_current || !then.is_current { now.clone() } else { then.clone() }
            };
        }
        view
    }

    /// Moves on to the present config, and asks it who is calling.
    async fn identify_again(&mut self, headers: &HeaderMap) -> Result<(), Lapse> {
        let phase = *self.changes.borrow_and_update();
        let occasion = match &mut self.listening {
            None => Occasion::RunningCall { admitted_at: self.admitted_at },
            Some(_) if phase == Phase::Closing => return Err(Fault::Shutdown.into()),
            Some(listening) if clock::now() >= listening.ends => return Err(Fault::Expired.into()),
            Some(listening) => {
                listening.next_check = Instant::now() + clock::until(listening.ends, RECHECK);
                Occasion::OpenStream
            }
        };
        self.route = self.gateway.site().successor(&self.route).ok_or(Fault::EndpointRemoved)?;
        let caller = admission::identify(&self.route, self.address, headers, occasion).await;
        self.caller = caller.map_err(|why| Lapse {
            is_outage: matches!(&why, Unidentified::BadToken(rejection) if matches!(rejection.error, TokenError::Unavailable { .. })),
            refusal: why.refusal(self.route.resource.endpoint.rules.scopes.clone()),
        })?;
        Ok(())
    }

    pub fn who(&self) -> Option<&Identity> {
        self.caller.identity().map(Arc::as_ref)
    }
}

/// Why the caller could not be identified again.
struct Lapse {
    refusal: Refusal,
    is_outage: bool,
}

impl From<Fault> for Lapse {
    fn from(fault: Fault) -> Self {
        Self { refusal: fault.into(), is_outage: false }
    }
}
