//! Keeps a peer's text from ending a line, steering a terminal, or changing the direction of what follows.

use std::io::Write;

/// Escapes `lines` from `start` on. In JSON these characters can stand only inside a string, where
/// `\uXXXX` means the same, so one form serves both text and JSON.
pub fn escape_from(lines: &mut Vec<u8>, start: usize) {
    // Without an early exit, this compiles to vector instructions.
    if lines[start..].iter().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~')) {
        return;
    }
    let line = lines.split_off(start);
    for c in String::from_utf8_lossy(&line).chars() {
        // Writing to memory cannot fail.
        let _ = if is_unsafe(c) { write!(lines, "\\u{:04x}", u32::from(c)) } else { write!(lines, "{c}") };
    }
}

/// Controls, Unicode's line and paragraph separators, and its overrides and isolates of direction.
fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}
