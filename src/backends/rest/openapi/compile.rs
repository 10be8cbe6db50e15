//! The chosen operations as tools, and what there is to say of those that are not served.

use std::collections::HashSet;
use std::sync::Arc;

use super::document::Document;
use super::operation::{Naming, Operation, give_names, operations};
use super::routes::all_paths;
use super::schema::{Reading, Schemas};
use super::security::key_names;
use super::selection::{Chosen, Entry};
use super::settings::Settings;
use super::tool::Tool;
use crate::backends::rest::Paths;
use crate::base::telemetry::clip;

/// Of the schemas of all tools. Each stands alone, so together they can be far larger than the document.
const MAX_WEIGHT: usize = 16 * 1024 * 1024;
/// What a tool weighs beside its schema.
const PER_TOOL: usize = 256;
const MAX_WARNINGS: usize = 100;

#[derive(Default)]
pub struct Compiled {
    pub tools: Vec<Tool>,
    /// Of each of `tools`.
    pub names: Vec<Naming>,
    pub errors: Vec<String>,
    /// The entries of the allow-list that match nothing.
    pub unmatched: Vec<String>,
    pub warnings: Vec<String>,
}

pub fn compile(document: &Document, settings: &Settings<'_>) -> Compiled {
    let mut compiled = Compiled::default();
    let outcome = operations(document, settings.prefix).and_then(|operations| {
        let left_out = |(path, why): &(&str, String)| format!("the path {} is left out: {why}", clip(path));
        compiled.warnings = operations.unreadable.iter().map(left_out).collect();
        let paths = all_paths(document, &operations, settings)?;
        let chosen = compiled.choose(&operations.all, settings);
        compiled.add_tools(document, &named(operations.all, chosen)?, &paths, settings)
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
            let (entry, mut is_idle) = (Entry::new(text), true);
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
            self.unmatched.extend(is_idle.then(|| text.clone()));
        }
        chosen
    }

    fn add_tools(
        &mut self,
        document: &Document,
        chosen: &[(Operation<'_>, Chosen)],
        paths: &Arc<[Paths]>,
        settings: &Settings<'_>,
    ) -> Result<(), String> {
        let keys = key_names(document);
        let mut weight = 0;
        for (operation, chosen) in chosen {
            let mut attempt = |reading| {
                let mut schemas = Schemas::new(document, reading);
                let tool = Tool::new(operation, paths, &keys, settings, &mut schemas);
                weight += PER_TOOL + schemas.weight;
                (tool, schemas.has_left_out)
            };
            let (mut tool, is_cut) = attempt(Reading::Exact);
            if is_cut && tool.is_ok() {
                (tool, _) = attempt(Reading::Lenient);
                let what = "has so large a schema that its remoter definitions are left out, and take any value";
                self.warnings.push(format!("{} {what}", operation.label()));
            }
            match tool {
                Ok(tool) => {
                    self.tools.push(tool);
                    self.names.push(operation.naming());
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

/// The chosen operations. One that is not chosen has no say in their names.
fn named(all: Vec<Operation<'_>>, chosen: Vec<Chosen>) -> Result<Vec<(Operation<'_>, Chosen)>, String> {
    let (mut kept, chosen): (Vec<_>, Vec<_>) = all.into_iter().zip(chosen).filter(|(_, it)| *it != Chosen::No).unzip();
    give_names(&mut kept);
    let mut taken = HashSet::new();
    for (operation, chosen) in kept.iter_mut().zip(&chosen) {
        if *chosen == Chosen::ByHash {
            operation.name = operation.hashed.clone();
        }
        if !taken.insert(operation.name.clone()) {
            return Err(format!("{} has the name of another operation; choose one of them", operation.label()));
        }
    }
    Ok(kept.into_iter().zip(chosen).collect())
}
