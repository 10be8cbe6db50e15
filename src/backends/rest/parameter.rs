//! The places in a request to which an argument can go.

use http::HeaderName;
use serde_json::Value;

use super::body::Body;
use super::style::Style;

pub struct Parameter {
    /// In the request.
    pub name: String,
    /// The same, unless an API has two parameters of one name.
    pub argument: String,
    pub place: Place,
    pub style: Style,
}

#[derive(PartialEq)]
pub enum Place {
    Placeholder,
    Query,
    Header(HeaderName),
}

/// What becomes of the arguments that are no parameter.
pub enum Rest {
    /// The schema allows none.
    Nothing,
    Query,
    /// They are the body's members.
    Members(Body),
    /// The one of this name is the whole body.
    Argument(String, Body),
}

impl Parameter {
    pub fn new(name: &str, place: Place, style: Style) -> Self {
        Self { name: name.to_owned(), argument: name.to_owned(), place, style }
    }
}

impl Rest {
    /// Laravel reads `_method` from a JSON body too.
    pub(super) fn overrides_method(&self, arguments: &Value) -> bool {
        match self {
            Self::Nothing | Self::Query => false,
            Self::Members(_) => arguments.get("_method").is_some(),
            Self::Argument(name, _) => arguments[name].get("_method").is_some(),
        }
    }
}
