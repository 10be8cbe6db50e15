//! Work whose cost a peer chooses gets a moment on the worker, and else a thread of its own.

use crate::backends::rest::validation::{Effort, TooCostly};
use crate::base::budget::{Allowance, Charge};

/// The largest input that a worker reads itself.
const SMALL: usize = 32 * 1024;

/// `size` is that of the input which `work` reads, and `charge` is for all that it holds. The
/// charge goes along with the work, which is not stopped when its caller hangs up.
pub async fn bounded<T: Send + 'static>(
    allowance: &Allowance,
    size: usize,
    charge: Charge,
    work: impl Fn(Effort) -> Result<T, TooCostly> + Send + 'static,
) -> Result<(T, Charge), TooCostly> {
    if size <= SMALL
        && let Ok(done) = work(Effort::BRIEF)
    {
        return Ok((done, charge));
    }
    Box::pin(allowance.off_worker(move || Ok((work(Effort::FULL)?, charge)))).await
}
