//! Whether a server could read two names as one. A rule on one name means nothing if a caller can spell it another way.

/// One spelling for all that a parser of queries, forms or headers may take for the same name. ASP.NET ignores
/// case, PHP reads `.` and a space as `_` and stops at a NUL, and many read `a[]`, `a[b]` and `[a]` as `a`.
pub fn fold(name: &str) -> String {
    letters(stem(name)).collect()
}

/// Whether some server takes `key` for `name`: they `fold` alike but for separators, which Go may ignore
/// and Pydantic's aliases drop (`orgId` is `org_id`). A `name` such as `filter[org]` is compared whole.
pub fn resembles(key: &str, name: &str) -> bool {
    // This settles most pairs, and is asked of every request's keys.
    if let (Some(a), Some(b)) = (key.bytes().next(), name.bytes().next())
        && a.is_ascii_alphanumeric()
        && b.is_ascii_alphanumeric()
        && !a.eq_ignore_ascii_case(&b)
    {
        return false;
    }
    let (key, name) = match name.contains(['[', ']']) {
        true => (until_nul(key).trim_end_matches("[]"), until_nul(name).trim_end_matches("[]")),
        false => (stem(key), stem(name)),
    };
    let is_kept = |c: &char| !matches!(c, '_' | '-') && !c.is_whitespace();
    letters(key).filter(is_kept).eq(letters(name).filter(is_kept))
}

fn stem(name: &str) -> &str {
    until_nul(name).trim_start_matches([' ', '[', ']']).split(['[', ']']).next().unwrap_or_default().trim_end()
}

fn until_nul(name: &str) -> &str {
    name.split('\0').next().unwrap_or_default()
}

/// Under Unicode folding, as in Go, `ſ` is `s` and the Kelvin sign is `k`.
fn letters(name: &str) -> impl Iterator<Item = char> {
    const DOT_OF_TURKISH_I: char = '\u{307}';
    let lower = name.chars().flat_map(char::to_uppercase).flat_map(char::to_lowercase);
    lower.filter(|c| *c != DOT_OF_TURKISH_I).map(|c| if matches!(c, '.' | ' ') { '_' } else { c })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_fold_alike_also_resemble_each_other() {
        for key in ["org_id", "ORG.ID", "org id", " org_id[]", "[org_id]", "org_id[x]", "org_id\0x", "org_İd", "org_ıd"]
        {
            assert_eq!(fold(key), "org_id", "{key:?}");
            assert!(resembles(key, "org_id"), "{key:?}");
        }
    }

    #[test]
    fn separators_part_two_parameters_but_not_a_key_from_a_ruled_name() {
        for key in ["orgId", "org-id", "_org_id"] {
            assert!(fold(key) != "org_id" && resembles(key, "org_id"), "{key:?}");
        }
        assert!(!resembles("org_ids", "org_id") && !resembles("filter[state]", "filter[org]"));
        assert!(resembles("Filter[org][]", "filter[org]"));
    }
}
