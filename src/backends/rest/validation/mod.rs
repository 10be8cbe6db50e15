//! JSON Schema validation that ends in bounded time and memory, whatever the schema and the value.
//!
//! The validator has no limits of its own, but it reads a value only through traits. `instance`
//! and `pattern` implement those and report each read to `meter`, which stops the run.

mod instance;
mod meter;
mod pattern;

use std::collections::BTreeSet;

use instance::{Instance, Metered, Part};
use jsonschema::paths::Location;
use jsonschema::{Keyword, PatternOptions, ValidationError, Validator};
pub use meter::{Effort, TooCostly};
use pattern::Pattern;
pub use pattern::is_pattern;
use serde::de::IgnoredAny;
use serde_json::{Map, Value};

const MAX_VIOLATIONS: usize = 5;
const MAX_MESSAGE: usize = 300;
/// Errors hold member names, so each may be as large as the value's text. All together get this.
const ERROR_MEMORY: usize = 16 * 1024 * 1024;
const MAX_ERRORS: usize = 2000;

pub struct Schema {
    validator: Validator<Metered>,
    name_patterns: Vec<Pattern>,
}

/// One way in which a value breaks a schema.
pub struct Violation {
    /// For whoever sent the value. It may hold the names of members, but no value.
    pub message: String,
    /// A pointer into the schema.
    pub keyword: String,
}

impl Schema {
    /// There is no way to fetch, so a remote `$ref` fails here.
    pub fn compile(schema: &Value) -> Result<Self, String> {
        let validator = jsonschema::options_for::<Metered>()
            .with_pattern_options(PatternOptions::fancy_regex().backtrack_limit(100_000))
            .with_keyword("pattern", pattern_keyword)
            .with_format("regex", is_regex)
            .with_content_media_type("application/json", |text| serde_json::from_str::<IgnoredAny>(text).is_ok())
            .build(schema)
            .map_err(|error| error.to_string())?;
        let mut sources = BTreeSet::new();
        find_name_patterns(schema, &mut sources);
        Ok(Self { validator, name_patterns: sources.into_iter().filter_map(Pattern::new).collect() })
    }

    /// Empty if `value` fits. `text_size` is the length of its JSON.
    pub fn violations(&self, value: &Value, text_size: usize, effort: Effort) -> Result<Vec<Violation>, TooCostly> {
        let instance = Part { inner: value, name_patterns: &self.name_patterns };
        if meter::run(effort, usize::MAX, || self.validator.is_valid(instance))? {
            return Ok(Vec::new());
        }
        // Saying why can cost far more than finding out. The validator gathers every error before
        // it yields one, and even its first holds those of every branch of an `anyOf`.
        let max_errors = (ERROR_MEMORY / text_size.max(1)).clamp(2, MAX_ERRORS);
        let several =
            || self.validator.iter_errors(instance).take(MAX_VIOLATIONS).map(Violation::from).collect::<Vec<_>>();
        let first = || self.validator.validate(instance).err().into_iter().map(Violation::from).collect();
        let found = meter::run(effort, max_errors, several).or_else(|_| meter::run(effort, max_errors, first));
        match found {
            Ok(violations) if !violations.is_empty() => Ok(violations),
            Err(TooCostly) if effort == Effort::BRIEF => Err(TooCostly),
            _ => Ok(vec![Violation { message: "they do not fit the schema".to_owned(), keyword: "/".to_owned() }]),
        }
    }
}

impl From<ValidationError<'_>> for Violation {
    fn from(error: ValidationError<'_>) -> Self {
        let (place, why) = (error.instance_path().to_string(), error.masked_with("the value").to_string());
        let text = if place.is_empty() { why } else { format!("{place}: {why}") };
        let message = text[..text.floor_char_boundary(MAX_MESSAGE)].to_owned();
        Self { message, keyword: error.schema_path().to_string() }
    }
}

fn find_name_patterns<'a>(part: &'a Value, sources: &mut BTreeSet<&'a str>) {
    match part {
        Value::Array(items) => items.iter().for_each(|item| find_name_patterns(item, sources)),
        Value::Object(members) => {
            let own = members.get("patternProperties").and_then(Value::as_object);
            sources.extend(own.into_iter().flat_map(Map::keys).map(String::as_str));
            members.values().for_each(|member| find_name_patterns(member, sources));
        }
        _ => {}
    }
}

/// The older drafts assert this format, and translating a pattern is quadratic.
fn is_regex(text: &str) -> bool {
    meter::scan(text.len().saturating_mul(text.len()).saturating_mul(16));
    jsonschema_regex::to_rust_regex(text).is_ok()
}

fn pattern_keyword<'a>(
    _parent: &'a Map<String, Value>,
    source: &'a Value,
    _place: Location,
) -> Result<Box<dyn for<'i> Keyword<'i, Metered>>, ValidationError<'a>> {
    match source.as_str().and_then(Pattern::new) {
        Some(pattern) => Ok(Box::new(pattern)),
        None => Err(ValidationError::custom(format!("{source} is not a regular expression"))),
    }
}

impl<'i> Keyword<'i, Metered> for Pattern {
    fn validate(&self, instance: Instance<'i>) -> Result<(), ValidationError<'i>> {
        match self.is_valid(instance) {
            true => Ok(()),
            false => Err(ValidationError::custom(format!("the value does not match \"{}\"", self.source))),
        }
    }

    fn is_valid(&self, instance: Instance<'i>) -> bool {
        instance.inner.as_str().is_none_or(|text| self.matches(text))
    }
}

/// Of lists, objects and their places for values: room for about 200,000 members, or 450,000 items.
const MAX_STRUCTURE: usize = 64 * 1024 * 1024;

/// The most that `text` takes as a [`Value`]. `None` if it holds too many values to be parsed.
pub fn parsed_size(text: &[u8]) -> Option<usize> {
    // A list starts with room for four values and doubles it. A member has a name and a hash too.
    const PER_CONTAINER: usize = 4 * size_of::<Value>();
    const PER_VALUE: usize = 2 * size_of::<Value>();
    const PER_NAME: usize = 128;
    let (mut structure, mut quoted, mut escaped) = (0, false, false);
    for byte in text {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => quoted = !quoted,
            _ if quoted => {}
            b'[' | b'{' => structure += PER_CONTAINER,
            b',' => structure += PER_VALUE,
            b':' => structure += PER_NAME,
            _ => {}
        }
    }
    (structure <= MAX_STRUCTURE).then_some(structure + text.len())
}
