//! What a command starts from: the config, and a runtime.

use std::path::Path;

use super::output::Error;
use crate::config::{self, Loaded, Source};

pub fn load(path: Option<&Path>) -> Result<(Source, Loaded), Error> {
    let source = Source::from_argument(path)
        .map_err(|error| Error::Wrong(vec![format!("the config cannot be read: {error}")]))?;
    let loaded = config::load(&source)?;
    Ok((source, loaded))
}

/// Runs `work` on the main thread.
pub fn block_on<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}
