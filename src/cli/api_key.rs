//! `doorward api-key`.

use base64::Engine;

use super::output::{Error, say};
use crate::auth::identity::API_KEY_PREFIX;
use crate::auth::policy::is_scope;
use crate::base::crypto::{digest, hex, random};
use crate::protocol::jose::BASE64URL;
use crate::protocol::mcp::json::quote;

#[derive(clap::Args)]
pub struct Options {
    /// Who the key stands for
    #[arg(long, default_value = "ci")]
    subject: String,
    /// A scope that it grants; may be repeated
    #[arg(long = "scope", value_name = "SCOPE")]
    scopes: Vec<String>,
}

pub fn run(options: &Options) -> Result<(), Error> {
    if options.subject.is_empty() || !options.scopes.iter().all(|scope| is_scope(scope) && !scope.contains(',')) {
        return Err(Error::wrong("the subject must not be empty, and each --scope is one name"));
    }
    let (key, entry) = make(&options.subject, &options.scopes);
    say(format_args!(
        "{key}\n\n\
         # The key above is shown only now. The config holds its hash:\n\
         [providers.keys]\n\
         kind = \"api-keys\"\n\
         keys = [\n  {entry},\n]"
    ));
    Ok(())
}

/// A new key, and its entry in `keys`.
pub fn make(subject: &str, scopes: &[String]) -> (String, String) {
    let key = format!("{API_KEY_PREFIX}{}", BASE64URL.encode(random::<32>()));
    let (hash, subject) = (hex(&digest(key.as_bytes())), quote(subject));
    let scopes = scopes.iter().map(|scope| quote(scope)).collect::<Vec<_>>().join(", ");
    (key, format!("{{ sha256 = \"{hash}\", subject = {subject}, scopes = [{scopes}] }}"))
}
