//! The processes of one endpoint: which there are, and each one's life from start to end.

mod child;
mod exchange;
mod life;
mod opening;
mod pool;
mod pulse;
mod seat;
mod settings;

pub use child::{Child, Era, Hold};
pub use exchange::{Exchange, ask, instruct};
pub use life::end_all;
pub use opening::{Unspoken, stateless_meta, supported_revisions};
pub use pool::Pool;
pub use pulse::check_pulse;
pub use seat::{Need, Owner};
pub use settings::{Program, Recipe, Settings, Sharing, USER_PLACEHOLDER};
