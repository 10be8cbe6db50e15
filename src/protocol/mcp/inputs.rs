//! What a tool's input schema says of where its arguments travel.

use http::HeaderName;

use super::arguments::splits;
use super::header::PARAM_PREFIX;
use super::json::Object;

const MIRROR_KEYWORD: &str = "x-mcp-header";
const MAX_DEPTH: usize = 16;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Inputs {
    /// The names of its arguments.
    pub names: Vec<String>,
    pub mirrors: Vec<Mirror>,
}

/// An argument that clients repeat in a header, so that a balancer can route on it.
#[derive(Clone, Debug, PartialEq)]
pub struct Mirror {
    pub path: Vec<String>,
    pub header: HeaderName,
}

impl Inputs {
    /// `schema` is JSON text.
    pub fn of(schema: &str) -> Self {
        let (mut inputs, whole) = (Self::default(), Object::parse_wide(schema).unwrap_or_default());
        inputs.names.extend(properties(&whole).keys().map(str::to_owned));
        if schema.contains(MIRROR_KEYWORD) {
            inputs.add_mirrors(&whole, &[]);
        }
        inputs
    }

    /// For a tool that is listed twice, as by a server that speaks both eras.
    pub fn merge(&mut self, other: Self) {
        if *self == other {
            return;
        }
        self.names.extend(other.names);
        self.names.sort();
        self.names.dedup();
        self.mirrors.extend(other.mirrors);
        self.mirrors.sort_by(|a, b| (&a.path, a.header.as_str()).cmp(&(&b.path, b.header.as_str())));
        self.mirrors.dedup();
    }

    /// The reading of `name` that the tool takes. `None` if its schema has none.
    pub fn path_of<'n>(&self, name: &'n str) -> Option<Vec<&'n str>> {
        let (key, below) = splits(name).filter(|(key, _)| self.names.iter().any(|known| known == key)).last()?;
        Some([key].into_iter().chain(below.into_iter().flat_map(|below| below.split('.'))).collect())
    }

    /// About how many bytes it holds.
    pub fn weight(&self) -> usize {
        const EACH: usize = 32;
        let steps = self.mirrors.iter().flat_map(|mirror| &mirror.path);
        let headers = self.mirrors.iter().map(|mirror| 2 * EACH + mirror.header.as_str().len());
        self.names.iter().chain(steps).map(|name| EACH + name.len()).chain(headers).sum()
    }

    /// MCP lets the keyword stand only where `properties` alone lead.
    fn add_mirrors(&mut self, schema: &Object<'_>, path: &[String]) {
        for (name, text) in properties(schema).members().filter(|(_, text)| text.contains(MIRROR_KEYWORD)) {
            let (property, path) = (Object::parse_wide(text).unwrap_or_default(), [path, &[name.to_owned()]].concat());
            match property.string(MIRROR_KEYWORD).and_then(|it| format!("{PARAM_PREFIX}{it}").parse().ok()) {
                Some(header) => self.mirrors.push(Mirror { path, header }),
                None if path.len() < MAX_DEPTH => self.add_mirrors(&property, &path),
                None => {}
            }
        }
    }
}

fn properties<'a>(schema: &'a Object<'_>) -> Object<'a> {
    schema.get("properties").and_then(Object::parse_wide).unwrap_or_default()
}
