//! TOML text in, figment's values out, with the place of each. figment's own TOML reader keeps no
//! line numbers, and its errors quote the text, which may hold a secret.

use std::collections::BTreeMap;

use figment::value::{Dict, Value};
use toml::de::{DeTable, DeValue};

use super::diagnostic::{Key, Place};

const MAX_ERRORS: usize = 20;

/// Where each value was written.
pub type Places = BTreeMap<Key, Place>;

pub struct SyntaxError {
    pub place: Place,
    pub message: String,
}

/// Reads a whole file. It fails with the first error of each faulty line.
pub fn parse_file(text: &str, places: &mut Places) -> Result<Value, Vec<SyntaxError>> {
    let breaks: Vec<_> = memchr::memchr_iter(b'\n', text.as_bytes()).collect();
    let line_at = |offset: usize| 1 + breaks.partition_point(|at| *at < offset);
    let (table, mut errors) = DeTable::parse_recoverable(text);
    if errors.is_empty() {
        let mut reader = Reader { places, place_at: &|offset| Place::Line(line_at(offset)) };
        return Ok(reader.value(DeValue::Table(table.into_inner()), &Key::default()));
    }
    let line_of = |error: &toml::de::Error| line_at(error.span().map_or(0, |span| span.start));
    errors.sort_by_key(line_of);
    errors.dedup_by_key(|error| line_of(error));
    let explain = |error: &toml::de::Error| {
        let line = line_of(error);
        let hint = match error.message().contains("duplicate") {
            true => "; it is written above too, so merge the two",
            false => syntax_hint(text.split('\n').nth(line - 1).unwrap_or_default()),
        };
        SyntaxError { place: Place::Line(line), message: format!("not valid TOML: {}{hint}", error.message()) }
    };
    Err(errors.iter().take(MAX_ERRORS).map(explain).collect())
}

/// Reads a list or a table that stands by itself at `place`, as the value of `key`.
pub fn parse_inline(text: &str, key: &Key, place: &Place, places: &mut Places) -> Option<Value> {
    let text = Some(text.trim()).filter(|text| text.starts_with(['[', '{']))?;
    let value = DeValue::parse(text).ok()?.into_inner();
    Some(Reader { places, place_at: &|_| place.clone() }.value(value, key))
}

struct Reader<'a> {
    places: &'a mut Places,
    place_at: &'a dyn Fn(usize) -> Place,
}

impl Reader<'_> {
    fn value(&mut self, value: DeValue<'_>, key: &Key) -> Value {
        match value {
            DeValue::String(text) => text.into_owned().into(),
            DeValue::Datetime(time) => time.to_string().into(),
            DeValue::Boolean(value) => value.into(),
            DeValue::Integer(number) => match i64::from_str_radix(number.as_str(), number.radix()) {
                Ok(number) => number.into(),
                Err(_) => number.as_str().into(),
            },
            DeValue::Float(number) => match number.as_str().parse::<f64>().unwrap_or(f64::NAN) {
                // Helm writes every number as a float.
                whole if whole.fract() == 0.0 && whole.abs() < 9e15 => (whole as i64).into(),
                number => number.into(),
            },
            DeValue::Array(items) => {
                let mut list = Vec::new();
                for (index, item) in items.into_iter().enumerate() {
                    list.push(self.placed(item.span().start, item.into_inner(), key.at(index)));
                }
                list.into()
            }
            DeValue::Table(members) => {
                let mut table = Dict::new();
                for (name, member) in members {
                    let member = self.placed(name.span().start, member.into_inner(), key.at(name.get_ref()));
                    table.insert(name.into_inner().into_owned(), member);
                }
                table.into()
            }
        }
    }

    fn placed(&mut self, offset: usize, value: DeValue<'_>, key: Key) -> Value {
        let value = self.value(value, &key);
        self.places.insert(key, (self.place_at)(offset));
        value
    }
}

fn syntax_hint(line: &str) -> &'static str {
    let key = line.split('=').next().unwrap_or_default();
    if line.trim_start().starts_with("```") {
        "; remove this Markdown fence"
    } else if line.contains(['“', '”', '‘', '’']) {
        "; replace the curly quotes with straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "; the line holds a no-break or invisible space, so type its spaces again"
    } else if line.trim_end_matches('\r').contains('\r') {
        "; the lines end in CR alone, so save the file with LF or CRLF"
    } else if key.contains('*') && !key.contains(['"', '\'']) {
        "; a name with * needs quotes, as in \"delete_*\""
    } else if key.contains("://") && !key.contains(['"', '\'']) && line.contains('=') {
        "; a URI as a name needs quotes"
    } else if !line.contains('=') && key.split_whitespace().next().is_some_and(|word| word.ends_with(':')) {
        "; this looks like YAML or JSON, and TOML is written key = \"value\""
    } else if line.contains(":\\") {
        "; a backslash stays as it is only in 'single quotes'"
    } else {
        ""
    }
}
