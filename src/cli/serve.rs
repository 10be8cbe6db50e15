//! `doorward serve`.

use std::path::Path;

use tracing::level_filters::LevelFilter;

use super::output::Error;
use super::reload;
use super::start::{block_on, load};
use crate::base::telemetry;
use crate::gateway::traces;

pub fn run(path: Option<&Path>) -> Result<(), Error> {
    telemetry::start_log(LevelFilter::INFO).map_err(Error::wrong)?;
    let (source, loaded) = load(path)?;
    let (endpoints, warnings) = (loaded.config.endpoints.clone(), loaded.warnings.clone());
    let outcome = block_on(async {
        traces::start(&loaded.config.server);
        let server = reload::start(source, loaded)?;
        for endpoint in endpoints {
            tracing::info!(
                "endpoint {}: paste this URL into ChatGPT or Claude: {}",
                endpoint.name,
                endpoint.auth.resource
            );
        }
        tracing::info!("listening on {}", server.address);
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        server.run_until(std::future::pending()).await;
        traces::flush().await;
        Ok(())
    });
    telemetry::flush();
    outcome
}
