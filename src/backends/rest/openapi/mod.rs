//! A compiler: an OpenAPI document in, the tools that a config could have spelled out. It does no I/O.
//!
//! `parse` reads text into a `node` tree, and `document` follows its references. `operation` lists
//! what it offers, and `tool` makes one tool of each chosen operation with the help of the other files.

mod body;
mod document;
mod keywords;
mod node;
mod operation;
mod parameters;
mod parse;
mod schema;
mod security;
mod servers;
mod swagger;
mod tool;

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

pub use document::Document;
use http::HeaderName;
pub use operation::{Operation, ToolNames, operations};
pub use parse::MAX_SIZE;
pub use servers::base_url;
pub use tool::Tool;

use self::operation::{Chosen, Selector, give_names};
use self::schema::{Schemas, Strictness};
use crate::backends::rest::Paths;
use crate::base::net::HttpUrl;

/// Of the schemas of all tools. Each stands alone, so together they can be far larger than the document.
const MAX_WEIGHT: usize = 16 * 1024 * 1024;
/// What a tool weighs beside its schema.
const PER_TOOL: usize = 256;
const MAX_WARNINGS: usize = 100;

/// What the config says of one API.
pub struct Settings<'a> {
    pub operations: &'a [String],
    pub base: &'a HttpUrl,
    /// Whether the config gave `base`, which then holds for operations with servers of their own too.
    pub base_is_written: bool,
    pub prefix: &'a str,
    /// An operation's id, name or route, with its tool's name.
    pub rename: &'a BTreeMap<String, String>,
    pub declared_schemes: bool,
    /// Whether a lock pins the tools. An entry of `operations` or `rename` that matches nothing is then drift, and no error.
    pub is_locked: bool,
    /// Whether the config's `headers` hold the cookies that an operation may require.
    pub sends_cookies: bool,
    /// Whether no argument may set a header. The second argument names the document's own credentials.
    pub is_reserved: &'a dyn Fn(&HeaderName, &[HeaderName]) -> bool,
    pub is_scope: fn(&str) -> bool,
}

#[derive(Default)]
pub struct Compiled {
    pub tools: Vec<Tool>,
    /// Of each of `tools`.
    pub names: Vec<ToolNames>,
    pub errors: Vec<String>,
    /// The entries of the allow-list that match nothing.
    pub unmatched: Vec<String>,
    pub warnings: Vec<String>,
    /// Where all the operations are, chosen or not.
    pub paths: Arc<[Paths]>,
}

pub fn compile(document: &Document, settings: &Settings<'_>) -> Compiled {
    let mut compiled = Compiled::default();
    let outcome = operations(document, settings.prefix).and_then(|mut operations| {
        compiled.warnings = operations.unreadable.iter().map(|(_, warning)| warning.clone()).collect();
        compiled.paths = servers::all_paths(document, &operations, settings)?;
        rename(&mut operations.all, settings)?;
        let chosen = compiled.choose(&operations.all, settings);
        // An entry may have missed its operation for this reason.
        compiled.errors.extend(compiled.warnings.first().filter(|_| !compiled.unmatched.is_empty()).cloned());
        compiled.add_tools(document, &named(operations.all, chosen)?, settings)
    });
    compiled.errors.extend(outcome.err());
    if compiled.warnings.len() > MAX_WARNINGS {
        let more = compiled.warnings.drain(MAX_WARNINGS..).count();
        compiled.warnings.push(format!("and {more} more like those"));
    }
    compiled
}

impl Compiled {
    fn choose(&mut self, all: &[Operation<'_>], settings: &Settings<'_>) -> Vec<Chosen> {
        let mut chosen = vec![Chosen::No; all.len()];
        for text in settings.operations {
            let (entry, mut is_idle) = (Selector::new(text), true);
            let mut by_name = Vec::new();
            for (operation, so_far) in all.iter().zip(&mut chosen) {
                let now = entry.chooses(operation, settings.prefix);
                is_idle &= now == Chosen::No;
                by_name.extend((now >= Chosen::ByName).then_some(operation));
                *so_far = now.max(*so_far);
            }
            if let [first, second, ..] = by_name[..] {
                let both = format!("{} and {}", first.label(), second.label());
                self.errors.push(format!("{text:?} matches both {both}; write the route of the one that is meant"));
            }
            self.unmatched.extend((is_idle && !settings.is_locked).then(|| text.clone()));
        }
        chosen
    }

    fn add_tools(
        &mut self,
        document: &Document,
        chosen: &[(Operation<'_>, Chosen)],
        settings: &Settings<'_>,
    ) -> Result<(), String> {
        let keys = security::key_names(document)?;
        let mut weight = 0;
        for (operation, chosen) in chosen {
            let mut attempt = |strictness| {
                let mut schemas = Schemas::new(document, strictness);
                let tool = Tool::new(operation, &keys, settings, &mut schemas);
                weight += PER_TOOL + schemas.weight;
                (tool, schemas.has_left_out)
            };
            let (mut tool, is_cut) = attempt(Strictness::Exact);
            if is_cut && tool.is_ok() {
                (tool, _) = attempt(Strictness::Lenient);
                let what = "has so large a schema that its remoter definitions are left out, and take any value";
                self.warnings.push(format!("{} {what}", operation.label()));
            }
            match tool {
                Ok(mut tool) => {
                    self.warnings.extend(tool.warning.take().map(|warning| format!("{} {warning}", operation.label())));
                    self.tools.push(tool);
                    self.names.push(operation.names());
                }
                Err(why) if *chosen >= Chosen::ByName => {
                    self.errors.push(format!("{} cannot be served: {why}", operation.label()))
                }
                Err(why) => self.warnings.push(format!("{} is left out: {why}", operation.label())),
            }
            if weight > MAX_WEIGHT {
                return Err("the chosen operations' schemas come to more than 16 MiB; choose fewer".to_owned());
            }
        }
        Ok(())
    }
}

/// Gives each operation that `rename` names its new name, whether it is chosen or not.
fn rename(all: &mut [Operation<'_>], settings: &Settings<'_>) -> Result<(), String> {
    let mut renamed = BTreeMap::new();
    for (key, name) in settings.rename {
        let selector = Selector::new(key);
        let mut found = (0..all.len()).filter(|at| selector.chooses(&all[*at], settings.prefix) >= Chosen::ByName);
        let why = match (found.next(), found.next()) {
            (Some(at), None) if renamed.insert(at, name).is_none() => continue,
            (Some(_), None) => "an operation that it names in another way too; keep one",
            (Some(_), Some(_)) => "several operations; write the route of the one that is meant",
            (None, _) if settings.is_locked => continue,
            (None, _) => r#"no operation of the document; write an id, or a route such as "GET /items/{id}""#,
        };
        return Err(format!("`rename` has {key:?}, which is {why}"));
    }
    for (at, name) in renamed {
        (all[at].name, all[at].is_renamed) = (name.clone(), true);
    }
    Ok(())
}

/// The chosen operations. One that is not chosen has no say in their names.
fn named(all: Vec<Operation<'_>>, chosen: Vec<Chosen>) -> Result<Vec<(Operation<'_>, Chosen)>, String> {
    let (mut kept, chosen): (Vec<_>, Vec<_>) =
        all.into_iter().zip(chosen).filter(|(_, how)| *how != Chosen::No).unzip();
    give_names(&mut kept);
    let mut taken = HashSet::new();
    for (operation, chosen) in kept.iter_mut().zip(&chosen) {
        if *chosen == Chosen::ByHash && !operation.is_renamed {
            operation.name = operation.hashed.clone();
        }
        if !taken.insert(operation.name.clone()) {
            return Err(format!(
                "{} has the name of another operation; choose or rename one of them",
                operation.label()
            ));
        }
    }
    Ok(kept.into_iter().zip(chosen).collect())
}
