//! The three pipes of a child, and the messages on them. Nothing here knows whose a message is.

mod chatter;
mod draft;
mod inlet;
mod lines;
mod parcel;
mod roots;
mod said;

pub use chatter::Chatter;
pub use draft::Draft;
pub use inlet::Inlet;
pub use lines::Lines;
pub use parcel::{Parcel, Span, splice};
pub use said::{Notice, Said};
