//! Not knowing is not allowing. Servers list tools per user and per session, so what Doorward's own
//! list lacks is looked up in the list that this caller sees, by a `tools/list` in their name.
//! So is everything for a call with forwarded headers or parameters, which that request carries too.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::admission::{Lists, refusal_of};
use super::lookups::Listed;
use super::refusal::{Fault, Refusal};
use super::route::Route;
use crate::auth::identity::Caller;
use crate::auth::policy::{Cause, ToolList};
use crate::backends::{Answer, Awaited, BackendError, Pages, Reading};
use crate::base::budget::{Allowance, Stage};
use crate::base::crypto::{Digest, digest, hex, random};
use crate::protocol::mcp::{self, Call, List, Target, header};

/// Of `_meta`, only these can bear on what a server lists.
const META_KEPT: [&str; 3] = [mcp::META_REVISION, mcp::META_CAPABILITIES, "io.modelcontextprotocol/clientInfo"];
const MAX_META_MEMBER: usize = 8 * 1024;

/// All that one call needs looked up.
struct Inquiry {
    route: Arc<Route>,
    caller: Caller,
    /// Doorward's own list, if it was read under the call's view, and if it was not.
    own: Option<Arc<ToolList>>,
    of_other_view: Option<Arc<ToolList>>,
    /// Of the `tools/list`: the call's, but for those that are about the call itself.
    headers: HeaderMap,
    query: String,
    meta: Value,
    /// Stands for everything that the upstream's answer may depend on.
    view: Digest,
    /// What Doorward's own list is silent on.
    open: Vec<Target>,
    /// All else that the call names.
    settled: Vec<Target>,
}

/// The lists by which `call` can be judged. `asker` is whom the reads are paced for.
pub async fn consult(
    route: &Arc<Route>,
    caller: &Caller,
    asker: Digest,
    call: &Call,
    allowance: &Allowance,
) -> Result<Lists, Refusal> {
    if let Some(lister) = &route.service.lister {
        lister.settled().await;
        lister.wake().await;
    }
    let (size, own) = (call.body().len() + call.weight(), route.catalog());
    let job = {
        let (route, caller, call, own) = (route.clone(), caller.clone(), call.clone(), own.clone());
        move || {
            let inquiry = Arc::new(Inquiry::new(route, caller, &call, own));
            (inquiry.recall(), inquiry)
        }
    };
    let (recalled, inquiry) = allowance.compute(size, job).await;
    if let Some(callers) = recalled {
        return Ok(Lists { own, callers: Some(Arc::new(callers)) });
    }

    let read = route.service.lookups.read(asker, inquiry.view, inquiry.read(allowance));
    let late = |_| Refusal::of_lookup("the caller's own list did not come in time");
    let listed = timeout(route.service.list_patience(), read).await.map_err(late)??;
    let size = call.weight() + listed.catalog.weight();
    let callers = allowance.compute(size, move || inquiry.learn(&listed.catalog)).await;
    let callers = callers.map_err(|cause| refusal_of(cause.into(), caller))?;
    Ok(Lists { own, callers: Some(Arc::new(callers)) })
}

impl Inquiry {
    fn new(route: Arc<Route>, caller: Caller, call: &Call, own: Option<Arc<ToolList>>) -> Self {
        let (own, of_other_view) = if route.has_own_view(call) { (None, own) } else { (own, None) };
        let policy = route.resource.policy(own.as_deref());
        let targets = call.messages().iter().flat_map(|message| &message.targets);
        let (open, settled) =
            targets.cloned().partition(|target| policy.needs_callers_list(target) || policy.lacks_inputs(call, target));
        let (headers, query, meta) = (list_headers(call), call.query().to_owned(), list_meta(call));

        let notices = route.service.lister.as_ref().map_or(0, |lister| lister.notices());
        let mut view = format!("{notices}\0{meta}\0{query}\0").into_bytes();
        view.extend(caller.identity().map_or([0; 32], |identity| identity.grant));
        // The sealed session id stands for the sticky cookies too.
        for name in
            [header::SESSION, header::REVISION].iter().chain(&route.service.endpoint.backends.forwarding.headers)
        {
            view.push(b'\n');
            for value in headers.get_all(name) {
                view.push(b'\0');
                view.extend(value.as_bytes());
            }
        }
        Self { view: digest(&view), route, caller, own, of_other_view, headers, query, meta, open, settled }
    }

    /// `None` unless each open name has been learnt lately.
    fn recall(&self) -> Option<ToolList> {
        let mut known = self.known_already();
        for target in &self.open {
            let learnt = self.route.service.lookups.recall(&self.key(target))?;
            known.copy_from(&learnt, &learnt.names().collect::<Vec<_>>());
        }
        Some(known)
    }

    /// What `listed` says of the open names, and of no other.
    fn learn(&self, listed: &ToolList) -> Result<ToolList, Cause> {
        let (service, mut known) = (&self.route.service, self.known_already());
        let lasts =
            service.endpoint.backends.upstream.as_ref().map(|upstream| upstream.list_refresh).unwrap_or_default();
        for target in &self.open {
            if self.is_hidden(target, listed) {
                return Err(if matches!(target, Target::Tool(_)) { Cause::UnknownTool } else { Cause::Denied });
            }
            let (tools, mut learnt) = (self.tools_behind(target, listed), self.empty_catalog());
            learnt.copy_from(listed, &tools);
            known.copy_from(listed, &tools);
            // A tool that is refused as unknown is looked up anew, so it works as soon as it appears.
            let is_unknown = matches!(target, Target::Tool(name) if !listed.has(name));
            if !is_unknown || service.endpoint.auth.rules.default.access.is_some() {
                service.lookups.learn(self.key(target), Arc::new(learnt), lasts);
            }
        }
        Ok(known)
    }

    /// A client picks its view, and must not get `default` in place of a tool's schemes by picking one
    /// in which the tool is not listed. A server may run it all the same.
    fn is_hidden(&self, target: &Target, listed: &ToolList) -> bool {
        let shows = |list: &ToolList| self.tools_behind(target, list).iter().any(|tool| list.has(tool));
        let is_listed_elsewhere = self.of_other_view.as_deref().is_some_and(shows);
        is_listed_elsewhere && !shows(listed) && self.route.resource.policy(None).needs_catalog(target)
    }

    /// What Doorward's own list says of the rest. That list may be gone when the call is judged
    /// again, and its tools must not then pass for ones that the caller's list lacks.
    fn known_already(&self) -> ToolList {
        let mut known = self.empty_catalog();
        if let Some(own) = &self.own {
            let tools: Vec<_> = self.settled.iter().flat_map(|target| self.tools_behind(target, own)).collect();
            known.copy_from(own, &tools);
        }
        known
    }

    async fn read(&self, allowance: &Allowance) -> Result<Listed, Refusal> {
        let room = self.route.room(allowance);
        let mut charge = allowance.empty_charge();
        let mut pages = Pages::new(List::Tools, room.limit, self.empty_catalog(), ToolList::add_entry);
        let catalog = loop {
            let answer = self.ask(pages.params(), allowance).await?;
            // What is kept of a page is seldom larger than its text.
            charge.resize(charge.size() + answer.text.len(), Stage::Request).await.map_err(|_| Fault::Crowded)?;
            match pages.take(answer, allowance).await.map_err(unread)? {
                Reading::More(more) => pages = more,
                Reading::Whole(catalog) => break catalog,
            }
        };
        charge.resize(catalog.weight(), Stage::Request).await.map_err(|_| Fault::Crowded)?;
        let is_listed = |target: &Target| matches!(target, Target::Tool(name) if catalog.has(name));
        Ok(Listed { is_miss: !self.open.iter().all(is_listed), catalog, _charge: charge })
    }

    /// One page. It is judged and sent like any request of this caller.
    async fn ask(&self, mut params: Value, allowance: &Allowance) -> Result<Answer, Refusal> {
        if !self.meta.is_null() {
            params["_meta"] = self.meta.clone();
        }
        // The session is the client's, so the id must be none that the client could be using.
        let id = format!("doorward-{}", hex(&random::<8>()));
        let request = json!({ "jsonrpc": "2.0", "id": id, "method": "tools/list", "params": params });
        let call = Call::post(self.headers.clone(), request.to_string().into())?.with_query(self.query.clone());
        let has_session = call.session().is_some();
        let permit = self.route.resource.policy(None).decide(self.caller.clone(), call);
        let permit = permit.map_err(|denial| refusal_of(denial, &self.caller))?.for_lookup();

        let room = self.route.room(allowance);
        let reply = self.route.service.backend.send(&permit, &room).await.map_err(unread)?;
        if reply.status == StatusCode::NOT_FOUND && has_session {
            return Err(Fault::SessionLost.into());
        }
        let text = reply.content.gather(Awaited::One, &room, |_| ()).await.map_err(unread)?;
        Ok(Answer { status: reply.status, text })
    }

    fn tools_behind<'a>(&'a self, target: &'a Target, listed: &'a ToolList) -> Vec<&'a str> {
        self.route.resource.policy(self.own.as_deref()).with_callers_list(Some(listed)).tools_behind(target)
    }

    fn key(&self, target: &Target) -> Digest {
        let kind = if matches!(target, Target::Tool(_)) { b"t" } else { b"w" };
        digest(&[&self.view, &kind[..], target.name().as_bytes()].concat())
    }

    fn empty_catalog(&self) -> ToolList {
        ToolList::new(&[], self.route.resource.endpoint.rules.allow_anonymous)
    }
}

fn list_headers(call: &Call) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in call.headers() {
        if name == header::METHOD {
            headers.insert(name, HeaderValue::from_static("tools/list"));
        } else if name != header::NAME
            && name != header::LAST_EVENT_ID
            && !name.as_str().starts_with(header::PARAM_PREFIX)
        {
            headers.append(name, value.clone());
        }
    }
    headers
}

/// Null in the revisions that have a handshake.
fn list_meta(call: &Call) -> Value {
    let Some(message) = call.messages().first().filter(|_| call.is_stateless()) else { return Value::Null };
    let params = call.params(message);
    let meta = params.object("_meta").unwrap_or_default();
    let read = |key| serde_json::from_str::<Value>(meta.get(key).filter(|text| text.len() <= MAX_META_MEMBER)?).ok();
    META_KEPT.into_iter().filter_map(|key| Some((key, read(key)?))).collect()
}

/// What is about the caller is theirs to hear. The rest is an outage, and the call has not been sent.
fn unread(failure: BackendError) -> Refusal {
    match failure {
        BackendError::ForeignSession
        | BackendError::SessionNeedsToken
        | BackendError::Forbidden
        | BackendError::Exchange(_) => failure.into(),
        _ => Refusal::of_lookup(&failure.to_string()),
    }
}
