//! Doorward's own requests, which go to a process that is no user's.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;
use tokio::time::timeout;

use super::ProcessError;
use super::Sharing;
use super::process::{ChildSpec, Owner, Pool, Settings, request, stateless_meta};
use crate::backends::BackendError;
use crate::backends::handshake::Era;
use crate::base::budget::Allowance;
use crate::base::sync::Locked;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{self, Call, List, Method, Target, mirrors};

pub struct Listing {
    owner: Owner,
    /// What is kept of the tool list of each era, as it was last read.
    pages: Locked<HashMap<(Era, Option<String>), Page>>,
}

/// What it would take to read the tool list again.
#[derive(PartialEq)]
pub enum Reread {
    /// Its processes run, or the last read did not succeed.
    AtOnce,
    /// A process must start, and there is room for it.
    AfterStart,
    /// A process must start, which would cost a user server_id.
    NoRoom,
}

struct Page {
    /// The input schemas that mirror arguments into headers, by their tool's name.
    mirroring: HashMap<String, Arc<Value>>,
}

impl Listing {
    pub fn new(settings: &Settings) -> Self {
        let owner = match settings.program.recipe.sharing {
            Sharing::PerUser => Owner::Gateway,
            Sharing::Shared => Owner::Shared,
        };
        Self { owner, pages: Locked::default() }
    }

    pub async fn ask(
        &self,
        pool: &Arc<Pool>,
        settings: &Arc<Settings>,
        era: Era,
        method: Method,
        params: Value,
    ) -> Result<Option<Bytes>, BackendError> {
        if method != Method::List(List::Tools) {
            return Ok(self.send(pool, settings, era, method, params).await?.map(|(answer, _)| answer));
        }
        let key = (era, params["cursor"].as_str().map(str::to_owned));
        let outcome = self.send(pool, settings, era, method, params).await;
        let page = match &outcome {
            Ok(Some((answer, None | Some(mcp::rpc::METHOD_NOT_FOUND)))) => {
                let answer = answer.clone();
                Some(Allowance::unlimited().compute(answer.len(), move || Page::read(&answer, era)).await)
            }
            _ => None,
        };
        let mut pages = self.pages.lock();
        // A list is read from its first page, and nothing is kept of one that failed.
        if key.1.is_none() || page.is_none() {
            pages.retain(|(of, _), _| *of != era);
        }
        pages.extend(page.map(|page| (key, page)));
        Ok(outcome?.map(|(answer, _)| answer))
    }

    pub fn reread(&self, pool: &Pool) -> Reread {
        let running = pool.running(self.owner);
        let is_gone = |era: &Era| !running.iter().any(|child| child.speaks(*era) && child.serves());
        let eras: HashSet<_> = self.pages.lock().keys().map(|(era, _)| *era).collect();
        match eras.into_iter().filter(is_gone).count() {
            0 => Reread::AtOnce,
            // One place is left for the caller who needs the list.
            gone if gone < pool.free_places() => Reread::AfterStart,
            _ => Reread::NoRoom,
        }
    }

    pub fn revision(&self, pool: &Pool, era: Era) -> Option<String> {
        let child = pool.running(self.owner).into_iter().find(|child| child.speaks(era))?;
        child.hello()?.offer.revisions.first().cloned()
    }

    /// The first `Mcp-Param-*` header that says otherwise than the call's arguments.
    pub async fn contradicted_header(&self, call: &Call, allowance: &Allowance) -> Option<String> {
        let message = &call.messages()[0];
        let [Target::Tool(name)] = &message.targets[..] else { return None };
        let schema = self.pages.lock().values().find_map(|page| page.mirroring.get(name).cloned())?;
        let (body, headers) = (call.body().clone(), call.headers().clone());
        let check = move || {
            let message = Object::parse(str::from_utf8(&body).ok()?)?;
            let params = message.object("params")?;
            mirrors::mismatch(&schema, &params.object("arguments").unwrap_or_default(), &headers)
        };
        Box::pin(allowance.compute(call.body().len(), check)).await
    }

    /// The answer, and its code if it is an error.
    async fn send(
        &self,
        pool: &Arc<Pool>,
        settings: &Arc<Settings>,
        era: Era,
        method: Method,
        params: Value,
    ) -> Result<Option<(Bytes, Option<i32>)>, BackendError> {
        let need = ChildSpec { is_use: false, ..ChildSpec::new(settings, self.owner, era) };
        // The opening has a limit of its own, and its end tells more than a timeout here would.
        let Ok(child) = pool.acquire(&need).await? else { return Ok(None) };
        let params = params.to_string();
        let mut params = Object::parse(&params).unwrap_or_default();
        if era == Era::Stateless {
            params.set("_meta", stateless_meta(&child.capabilities.to_json()));
        }
        let limit = pool.settings().timeout;
        let answer = request(&child, method, &params.to_string());
        let answer = timeout(limit, answer).await.map_err(|_| ProcessError::Timeout(limit))??;
        Ok(Some((answer.text.into(), answer.error)))
    }
}

impl Page {
    fn read(answer: &[u8], era: Era) -> Self {
        let text = str::from_utf8(answer).ok().filter(|it| era == Era::Stateless && it.contains("x-mcp-header"));
        let message = text.and_then(Object::parse).unwrap_or_default();
        let result = message.object("result").unwrap_or_default();
        let tools = result.get("tools").and_then(|tools| json::array(tools, usize::MAX)).unwrap_or_default();
        let schema = |tool: &str| {
            let tool = Object::parse(tool)?;
            let schema = tool.get("inputSchema").filter(|schema| schema.contains("x-mcp-header"))?;
            Some((tool.string("name")?.into_owned(), Arc::new(serde_json::from_str(schema).ok()?)))
        };
        let mirroring = tools.into_iter().filter_map(schema).collect();
        Self { mirroring }
    }
}
