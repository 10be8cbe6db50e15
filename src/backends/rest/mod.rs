//! How a tool's arguments become an HTTP request. Pure: a [`Route`] and JSON text in, a
//! [`Request`] out, or a complaint that the model can act on.

mod body;
pub mod hosts;
mod names;
pub mod openapi;

mod paths;
mod route;
mod style;
mod twins;
mod url;
pub mod validation;

pub use body::{Body, Content, Encoding, Field};
pub use names::{are_alike, can_be_set};
pub use paths::{Paths, RouteGuard};
pub use route::{Parameter, Place, Redirects, Remainder, Request, Route, largest_body};
pub use style::Style;
pub use url::UrlTemplate;
