//! The commands for people: `doctor`, `init` and `check`, and the reading of configs.

mod apis;
mod backends;
mod check;
mod clinic;
mod config_errors;
mod config_forms;
mod credentials;
mod diagnoses;
mod doctor;
mod init;
mod init_api;
mod login;
mod mcp_json;
mod released;
pub mod run;
mod schema;
mod terminal;
mod tokens;
