//! Takes the arguments that Doorward sets out of a listed tool's schema, so that no model is asked for them.

use crate::protocol::mcp::arguments::splits;
use crate::protocol::mcp::json::{self, Object};

/// A schema may refer to itself, and to one part from many places.
const MAX_STEPS: usize = 200;

struct Pruner<'a> {
    root: &'a str,
    steps: usize,
}

/// `None` if `schema` does not name the argument.
pub fn without_argument(schema: &str, name: &str) -> Option<String> {
    Pruner { root: schema, steps: 0 }.prune(schema, name)
}

impl Pruner<'_> {
    /// `None` if nothing changes.
    fn prune(&mut self, text: &str, name: &str) -> Option<String> {
        self.steps += 1;
        if self.steps > MAX_STEPS {
            return None;
        }
        let mut schema = Object::parse_wide(text)?;
        let mut changes = vec![
            ("properties", schema.get("properties").and_then(|members| self.properties(members, name))),
            ("required", schema.get("required").and_then(|names| required(names, name))),
        ];
        changes.extend(
            ["allOf", "anyOf", "oneOf"]
                .map(|key| (key, schema.get(key).and_then(|branches| self.each(branches, name)))),
        );
        let referred = schema.string("$ref").and_then(|to| self.prune(&self.resolve(&to)?, name));
        if referred.is_none() && changes.iter().all(|(_, change)| change.is_none()) {
            return None;
        }
        for (key, change) in changes {
            change.into_iter().for_each(|text| schema.set(key, text));
        }
        // Other arguments may refer to the same part, so this one gets a copy.
        if let Some(referred) = referred {
            schema.remove("$ref");
            inline(&mut schema, &referred);
        }
        Some(schema.to_string())
    }

    fn properties(&mut self, text: &str, name: &str) -> Option<String> {
        let (mut properties, mut is_changed) = (Object::parse_wide(text)?, false);
        for (key, below) in splits(name) {
            let Some(property) = properties.get(key) else { continue };
            match below.map(|below| self.prune(property, below)) {
                None => properties.remove(key),
                Some(Some(pruned)) => properties.set(key, pruned),
                Some(None) => continue,
            }
            is_changed = true;
        }
        is_changed.then(|| properties.to_string())
    }

    fn each(&mut self, list: &str, name: &str) -> Option<String> {
        let parts = json::entries(list)?;
        let pruned: Vec<_> = parts.iter().map(|part| self.prune(part, name)).collect();
        let texts: Vec<_> = pruned.iter().zip(parts).map(|(pruned, part)| pruned.as_deref().unwrap_or(part)).collect();
        pruned.iter().any(Option::is_some).then(|| format!("[{}]", texts.join(",")))
    }

    fn resolve(&self, reference: &str) -> Option<String> {
        let mut steps = reference.strip_prefix("#/")?.split('/').map(|step| step.replace("~1", "/").replace("~0", "~"));
        steps.try_fold(self.root.to_owned(), |part, step| Some(Object::parse_wide(&part)?.get(&step)?.to_owned()))
    }
}

fn required(list: &str, name: &str) -> Option<String> {
    let all = json::entries(list)?;
    let kept: Vec<_> =
        all.iter().copied().filter(|entry| json::string(entry).is_none_or(|required| required != name)).collect();
    (kept.len() < all.len()).then(|| format!("[{}]", kept.join(",")))
}

/// What stood beside the reference, such as a description, wins.
fn inline(schema: &mut Object<'_>, referred: &str) {
    for (key, text) in Object::parse_wide(referred).unwrap_or_default().members() {
        if schema.get(key).is_none() {
            schema.set(key, text.to_owned());
        }
    }
}
