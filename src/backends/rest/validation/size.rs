//! How much memory JSON takes once it is parsed, which can be 200 times its length.

use serde_json::Value;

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
