//! `fields`: keeps some members of a JSON reply, in one pass and without building its tree.

use std::borrow::Cow;
use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

/// `body` with only the members at `paths`, which pass through lists. It is no longer than `body`.
/// `None` unless `body` is an object or a list.
pub fn keep(body: &str, paths: &[String]) -> Option<Vec<u8>> {
    let paths: Vec<_> = paths.iter().map(String::as_str).collect();
    let (mut json, mut out) = (serde_json::Deserializer::from_str(body), Vec::with_capacity(body.len()));
    Filter { paths: &paths, out: &mut out }.deserialize(&mut json).and_then(|()| json.end()).ok()?;
    out.shrink_to_fit();
    matches!(out.first(), Some(b'{' | b'[')).then_some(out)
}

/// Writes what `paths` name in one value. A plain value has no members, so nothing is written of it.
struct Filter<'a> {
    paths: &'a [&'a str],
    out: &'a mut Vec<u8>,
}

impl Filter<'_> {
    /// Ends a list or an object, each of whose entries is followed by a comma.
    fn close(self, bracket: u8) {
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }
}

impl<'de> DeserializeSeed<'de> for Filter<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Filter<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<(), M::Error> {
        #[derive(serde::Deserialize)]
        struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

        self.out.push(b'{');
        while let Some(Key(key)) = map.next_key()? {
            let is_kept = self.paths.contains(&&*key);
            let below: Vec<_> =
                self.paths.iter().filter_map(|path| path.strip_prefix(&*key)?.strip_prefix('.')).collect();
            if !is_kept && below.is_empty() {
                map.next_value::<IgnoredAny>()?;
                continue;
            }
            let start = self.out.len();
            serde_json::to_writer(&mut *self.out, &key).map_err(M::Error::custom)?;
            self.out.push(b':');
            match is_kept {
                true => self.out.extend(map.next_value::<&RawValue>()?.get().as_bytes()),
                false => map.next_value_seed(Filter { paths: &below, out: self.out })?,
            }
            if self.out.ends_with(b":") { self.out.truncate(start) } else { self.out.push(b',') }
        }
        self.close(b'}');
        Ok(())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<(), S::Error> {
        self.out.push(b'[');
        while items.next_element_seed(Filter { paths: self.paths, out: self.out })?.is_some() {
            if !matches!(self.out.last(), Some(b'[' | b',')) {
                self.out.push(b',');
            }
        }
        self.close(b']');
        Ok(())
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        self.out.extend(b"null");
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }

    fn visit_str<E>(self, _: &str) -> Result<(), E> {
        Ok(())
    }
}
