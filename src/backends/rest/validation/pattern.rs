//! A schema's regular expression, matched under the meter.
//!
//! A limit on backtracking is no limit on time: each look-ahead may read the whole text. So the
//! engine gets the text through a type that reports each read.

use fancy_regex::{Assertion, Expr, Input, Regex};
use jsonschema::Validator;
use serde_json::{Value, json};

use super::meter;

pub struct Pattern {
    pub source: String,
    engine: Engine,
    /// The most states that one pass over a text can have to follow at once.
    width: usize,
}

enum Engine {
    General(Regex),
    /// The validator counts characters for some patterns that are too large to compile, such as
    /// `^.{1,100000}$`.
    Counting(Validator),
}

impl Pattern {
    /// `source` is in JavaScript's syntax.
    pub fn new(source: &str) -> Option<Self> {
        let translated = jsonschema_regex::to_rust_regex(source).ok()?;
        let engine = match Regex::new(&translated) {
            Ok(regex) => Engine::General(regex),
            Err(_) => Engine::Counting(jsonschema::validator_for(&json!({ "pattern": source })).ok()?),
        };
        let width = Expr::parse_tree(&translated).map_or(source.len(), |tree| whole_width(&tree.expr));
        Some(Self { source: source.to_owned(), engine, width })
    }

    pub fn matches(&self, text: &str) -> bool {
        let cost = self.width.saturating_mul(text.len());
        meter::scan(cost);
        match &self.engine {
            // An unfinished match is no mismatch, which `not` would turn into a pass.
            Engine::General(regex) => regex.is_match(&Subject { text, cost }).unwrap_or_else(|_| meter::stop()),
            Engine::Counting(validator) => validator.is_valid(&Value::from(text)),
        }
    }
}

/// Whether a schema may hold `source`.
pub fn is_pattern(source: &str) -> bool {
    Pattern::new(source).is_some()
}

/// After `^` and single characters, a repeat of one character is only ever at one count.
fn whole_width(pattern: &Expr) -> usize {
    let Expr::Concat(parts) = pattern else { return width(pattern) };
    let [Expr::Assertion(Assertion::StartText), rest @ ..] = &parts[..] else { return width(pattern) };
    let first_free = rest.iter().position(|part| !part.is_leaf_node() && !matches!(part, Expr::LookAround(..)));
    let part_width = |(at, part): (usize, &Expr)| match part {
        Expr::Repeat { child, .. } if Some(at) == first_free && child.is_leaf_node() => width(child),
        _ => width(part),
    };
    rest.iter().enumerate().map(part_width).fold(1, usize::saturating_add)
}

fn width(part: &Expr) -> usize {
    match part {
        Expr::Repeat { child, lo, hi, .. } => {
            let copies = if *hi == usize::MAX { *lo } else { *hi };
            width(child).saturating_mul(copies.max(1))
        }
        Expr::Literal { val, .. } => val.len(),
        _ => part.children_iter().map(width).fold(0, usize::saturating_add).max(1),
    }
}

struct Subject<'a> {
    text: &'a str,
    /// Of one pass over it.
    cost: usize,
}

impl Input for Subject<'_> {
    type Match<'t>
        = ()
    where
        Self: 't;

    fn len(&self) -> usize {
        meter::step();
        self.text.len()
    }

    fn as_bytes(&self) -> &[u8] {
        meter::read(self.cost);
        self.text.as_bytes()
    }

    fn is_char_boundary(&self, at: usize) -> bool {
        self.text.is_char_boundary(at)
    }

    fn is_ascii(&self) -> bool {
        self.as_bytes().is_ascii()
    }

    fn prev_codepoint_ix(&self, at: usize) -> usize {
        meter::step();
        self.text.prev_codepoint_ix(at)
    }

    fn make_match(&self, _start: usize, _end: usize) {}

    fn advance_position(&self, at: usize) -> usize {
        self.text.advance_position(at)
    }
}
