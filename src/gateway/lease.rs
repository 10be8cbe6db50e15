//! A request's right to go on, from its head to the last byte of its reply.
//!
//! Whatever the request waits for, it waits for through [`Lease::during`]. When the config or a
//! provider's keys change, `admission` is asked again, and a refusal ends the wait. A running call
//! outlives its token's `exp` and a shutdown. A stream that only listens outlives neither.

use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::admission::{self, Lists, Unidentified, refusal_of};
use super::callers_list;
use super::inbound::Received;
use super::limits::counted_as;
use super::record::Record;
use super::refusal::{Fault, Refusal};
use super::route::Route;
use super::state::{Entry, Gateway, Phase, StreamPlace};
use crate::auth::identity::{Caller, Identity, Occasion, TokenError};
use crate::auth::policy::{Permit, Standing, ToolList};
use crate::backends::query;
use crate::base::budget::{Account, Allowance, Charge, Stage};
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
    callers_list: Option<Arc<ToolList>>,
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

    /// Judges the call, under the config that is current now that its body is complete.
    pub async fn admit(&mut self, received: Received, record: &mut Record) -> Result<Permit, Refusal> {
        let Received { call, uri, charge } = received;
        if self.has_changed() {
            Box::pin(self.identify_again(call.headers())).await.map_err(|lapse| lapse.refusal)?;
        }
        let forwarded = &self.route.service.endpoint.backends.forwarding.query;
        let call = call.with_query(query::select(uri.query().unwrap_or_default(), forwarded).ok_or(Fault::LongQuery)?);
        let size = self.route.resource.policy(None).rewritten_size(self.who(), &call);
        let rewritten = self.allowance.charge(size, Stage::Request).await.map_err(|_| Fault::Crowded)?;
        // After a notice that the tools have changed, the list at hand decides nothing until it has been read again.
        let own = self.route.service.lister.as_ref().filter(|lister| lister.is_settled());
        let mut lists = Lists { own: own.and_then(|lister| lister.own_list().usable()), callers: None };
        let mut judged = self.judge(&call, lists.clone()).await;
        if judged.lacks_list() {
            record.items = judged.items;
            let asker = self.counted_as();
            lists = Box::pin(callers_list::consult(&self.route, &self.caller, asker, &call, &self.allowance)).await?;
            judged = self.judge(&call, lists.clone()).await;
        }
        record.items = judged.items;
        let permit = judged.verdict.map_err(|denial| refusal_of(denial, &self.caller))?;
        self.route.service.backend.check_token(&call, &self.caller)?;
        let (call, standing) = (call.without_body(), permit.standing());
        let argument_grounds = self.argument_grounds(&call);
        self.terms = Some(Terms { call, standing, argument_grounds, callers_list: lists.callers, _charge: charge });
        Ok(permit.under(rewritten))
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
        counted_as(&self.caller, self.address)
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

    /// An outage, of the provider or of the upstream's list, is no news about this call, and ends nothing.
    async fn renew(&mut self) -> Result<(), Refusal> {
        let Some(terms) = &self.terms else { return Ok(()) };
        let (earlier, user) = (self.route.clone(), self.caller.identity().map(|it| it.user));
        let (call, standing, callers) = (terms.call.clone(), terms.standing, terms.callers_list.clone());
        let argument_grounds = terms.argument_grounds;
        if let Err(Lapse { refusal, is_outage: false }) = self.identify_again(call.headers()).await {
            return Err(refusal);
        }
        if self.caller.identity().map(|it| it.user) != user {
            return Err(Fault::OtherUser.into());
        }
        if self.route.lost_a_tool_of(&call, &earlier) {
            return Err(Fault::ToolRemoved.into());
        }
        // An outage must not hide this.
        if let Some(identity) = self.caller.identity() {
            let revoked = identity.check_revocation(&self.gateway.site().config.revoked);
            revoked.map_err(|error| Refusal::of_token(&error, Vec::new()))?;
        }
        match self.judge(&call, Lists { own: self.route.catalog(), callers }).await.verdict {
            Ok(permit) if permit.standing() == Standing::AsAnonymous && standing == Standing::AsCaller => {
                Err(Fault::Demoted.into())
            }
            Err(denial) if !denial.lacks_list() => Err(refusal_of(denial, &self.caller)),
            _ if self.argument_grounds(&call) != argument_grounds => Err(Fault::ArgumentsOutdated.into()),
            _ => Ok(()),
        }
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
            is_outage: matches!(&why, Unidentified::BadToken(it) if matches!(it.error, TokenError::Unavailable { .. })),
            refusal: why.refusal(self.route.resource.endpoint.rules.scopes.clone()),
        })?;
        Ok(())
    }

    fn who(&self) -> Option<&Identity> {
        self.caller.identity().map(Arc::as_ref)
    }

    fn argument_grounds(&self, call: &Call) -> Option<Digest> {
        self.route.resource.policy(None).argument_grounds(self.who(), call)
    }

    async fn judge(&self, call: &Call, lists: Lists) -> admission::Judged {
        admission::judge(&self.route, &self.caller, call, lists, &self.allowance).await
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
