//! What one caller can take from the others: memory, and time on a worker.
//!
//! Each request has an [`Allowance`]. Whatever is held for it is a [`Charge`] against that, which is
//! given back when it is dropped. `ledger` has the rule for what fits.

mod allowance;
mod buffer;
mod ledger;
#[cfg(test)]
mod tests;

pub use allowance::{Allowance, Budget, Charge, NoRoom};
pub use buffer::{Buffer, Held, cost_of_growing_to};
pub use ledger::{Account, Stage};
