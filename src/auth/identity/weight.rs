//! How many bytes a value holds on the heap. A token's length does not say: `[0,0,0]` grows 36-fold when it is parsed.

use serde_json::{Map, Value};

/// What the allocator rounds a small block up by, at most.
const SLACK: usize = 16;

pub fn block(bytes: usize) -> usize {
    if bytes == 0 { 0 } else { bytes + SLACK }
}

/// A list's own block, without what its items hold.
pub fn slots<T>(list: &Vec<T>) -> usize {
    block(list.capacity() * size_of::<T>())
}

pub fn texts<'a>(texts: impl IntoIterator<Item = &'a String>) -> usize {
    texts.into_iter().map(|text| block(text.capacity())).sum()
}

pub fn value(json: &Value) -> usize {
    match json {
        Value::String(text) => block(text.capacity()),
        Value::Array(items) => slots(items) + items.iter().map(value).sum::<usize>(),
        Value::Object(members) => object(members),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}

pub fn object(members: &Map<String, Value>) -> usize {
    // A member with its hash and its place in the index. A map does not tell its capacity, which starts at
    // three and doubles.
    const MEMBER: usize = size_of::<(String, Value)>() + 3 * size_of::<usize>();
    let capacity = if members.is_empty() { 0 } else { 2 * members.len() + 1 };
    block(capacity * MEMBER) + texts(members.keys()) + members.values().map(value).sum::<usize>()
}
