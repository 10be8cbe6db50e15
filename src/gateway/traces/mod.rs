//! OpenTelemetry traces: a span for each call, sent over OTLP. Without the cargo feature `traces`,
//! `absent` stands in for all of it.

#[cfg(not(feature = "traces"))]
mod absent;
#[cfg(feature = "traces")]
mod carriers;
#[cfg(feature = "traces")]
mod collector;
mod ending;
#[cfg(feature = "traces")]
mod export;
mod settings;
#[cfg(feature = "traces")]
mod span;
#[cfg(feature = "traces")]
mod trace;

#[cfg(not(feature = "traces"))]
pub use absent::{Trace, flush, start};
pub use ending::Ending;
#[cfg(feature = "traces")]
pub use export::{flush, start};
#[cfg(feature = "traces")]
pub use trace::Trace;
