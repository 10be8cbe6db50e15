//! What clients are told: where to sign in, and what to ask for.

mod challenge;
mod issuer_documents;
mod resource;
#[cfg(test)]
mod tests;

pub use challenge::Challenge;
pub use issuer_documents::IssuerDocuments;
pub use resource::{METADATA_PATH, Resource};
