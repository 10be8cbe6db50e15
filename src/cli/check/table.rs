//! Lays out `check`'s tables.

use crate::cli::output::say;

/// What, who and the rule. A row without a what goes on with the one above.
pub type Row = [String; 3];

const WIDTH: usize = 100;
const GAP: &str = "  ";
/// Of the first and the last column, once the table is too wide.
const MAX_WHAT: usize = 32;
const MAX_RULE: usize = 26;

pub fn print_facts(facts: &[(&str, String)]) {
    let width = facts.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    facts.iter().for_each(|(name, value)| say(format!("{GAP}{name:width$}{GAP}{value}").trim_end()));
    say("");
}

/// No line passes 100 columns, unless one word does.
pub fn print_rows(rows: &[Row]) {
    let mut widths: [usize; 3] =
        std::array::from_fn(|column| rows.iter().map(|row| length(&row[column])).max().unwrap_or(0));
    let room = WIDTH - 3 * GAP.len();
    if widths.iter().sum::<usize>() > room {
        let (what, rule) = (widths[0].min(MAX_WHAT), widths[2].min(MAX_RULE));
        widths = [what, room - what - rule, rule];
    }
    say(rows.iter().flat_map(|row| lines(row, widths)).map(|line| line + "\n").collect::<String>());
}

fn lines([what, who, rule]: &Row, [what_width, who_width, _]: [usize; 3]) -> Vec<String> {
    let line = |what: &str, who: &str, rule: &str| {
        // What is too long for its column pushes the next one aside.
        let start = format!("{GAP}{what:what_width$}{GAP}{who}");
        let rule_column = (what_width + who_width + 2 * GAP.len()).min(WIDTH.saturating_sub(length(rule) + GAP.len()));
        format!("{start:rule_column$}{GAP}{rule}").trim_end().to_owned()
    };
    if let Some(whole) = Some(line(what, who, rule)).filter(|whole| length(whole) <= WIDTH) {
        return vec![whole];
    }
    let mut lines: Vec<_> = wrap(what, WIDTH - GAP.len()).iter().map(|part| line(part, "", "")).collect();
    let mut parts = wrap(who, who_width).into_iter();
    let (first, rest) = (parts.next().unwrap_or_default(), parts.map(|part| line("", &part, "")));
    let beside = if length(what) <= what_width { lines.pop().map_or("", |_| what) } else { "" };
    match line(beside, &first, rule) {
        whole if length(&whole) <= WIDTH => lines.extend([whole].into_iter().chain(rest)),
        _ => lines.extend([line(beside, &first, "")].into_iter().chain(rest).chain([format!("{rule:>WIDTH$}")])),
    }
    lines
}

fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in text.split_whitespace() {
        match lines.last_mut().filter(|line| length(line) + 1 + length(word) <= width) {
            Some(line) => line.extend([" ", word]),
            None => lines.push(word.to_owned()),
        }
    }
    lines
}

fn length(text: &str) -> usize {
    text.chars().count()
}
