//! Suggestions for a misspelt name.

/// The one of `known` that `typed` was probably meant to be.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| name.to_lowercase().replace(['-', '_', ' '], "");
    let typed = plain(typed);
    // Jaro-Winkler is blind to a swap in a short word.
    let score = |name: &str| match strsim::osa_distance(&typed, name) {
        1 if name.len() > 2 => 0.99,
        _ => strsim::jaro_winkler(&typed, name),
    };
    let scored = known.into_iter().map(|name| (score(&plain(name)), name));
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// The end of a message about a name that is none of `known`.
pub fn suggestion(typed: &str, known: &[&str]) -> String {
    match nearest(typed, known.iter().copied()) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.is_empty() => "none is defined".to_owned(),
        None => format!("expected one of: {}", known.join(", ")),
    }
}
