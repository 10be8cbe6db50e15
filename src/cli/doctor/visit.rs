//! What was learned of one URL.

use super::backend::Tools;
use super::issuer::Issuer;
use crate::auth::oauth::Resource;
use crate::base::net::HttpUrl;

pub struct Visit {
    pub url: HttpUrl,
    pub answers: bool,
    pub issuer: Option<Issuer>,
    /// Its side in the config.
    pub inside: Option<(Resource, Tools)>,
}
