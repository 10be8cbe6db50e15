//! The command line, and the endpoint that it describes.

use std::path::Path;
use std::path::{self, PathBuf};

use clap::ArgGroup;
use serde_json::{Value, json};

use crate::base::net::HttpUrl;
use crate::cli::mcp_json::{self, Values};
use crate::cli::output::{self, Error};
use crate::cli::program::{Keys, Program, lines};
use crate::config::{Diagnostic, with_scheme};
use crate::protocol::mcp::json::quote;

pub const EXAMPLES: &str = "\
Examples:
  doorward demo                                                 a sample app, and a sign-in step by step
  doorward demo --upstream http://127.0.0.1:3000/mcp            your MCP server
  doorward demo --openapi http://127.0.0.1:8000/openapi.json    your REST API
  doorward demo -- npx -y @modelcontextprotocol/server-memory   a server that speaks stdio
  doorward demo --from .vscode/mcp.json                         all the servers of your editor or Claude Desktop
  doorward demo -c config.toml                                  your config, without its provider

Anyone on this machine can sign in while it runs. It calls none of your tools.";

#[derive(clap::Args)]
#[command(group(ArgGroup::new("backend").args(["upstream", "openapi", "config", "from", "command"])))]
#[command(group(ArgGroup::new("http").args(["upstream", "openapi"])))]
pub struct Options {
    /// The gateway's port on 127.0.0.1; 0 picks a free one
    #[arg(long, value_name = "N", default_value_t = 8080)]
    pub(super) port: u16,
    /// Your MCP server, which speaks Streamable HTTP
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// Your REST API's OpenAPI document
    #[arg(long, value_name = "FILE_OR_URL")]
    openapi: Option<String>,
    /// Its operations to offer: ids, 'prefix*', 'tag:NAME' or '*' [default: 'GET *']
    #[arg(long, value_name = "NAME", value_delimiter = ',', num_args = 1.., requires = "openapi")]
    operations: Vec<String>,
    /// Where that API is [default: as its document says]
    #[arg(long, value_name = "URL", requires = "openapi")]
    base_url: Option<String>,
    /// Sent to the server or API with every request
    #[arg(long, value_name = "NAME: VALUE", requires = "http")]
    header: Vec<String>,
    /// An mcp.json or claude_desktop_config.json, whose servers go behind one URL
    #[arg(long, value_name = "FILE")]
    pub(super) from: Option<PathBuf>,
    /// Your config, whose providers the demo's replaces
    #[arg(short, long, value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// A claim of the demo's user, as text or JSON
    #[arg(long, value_name = "NAME=VALUE", requires = "backend", value_parser = claim)]
    pub(super) claim: Vec<(String, Value)>,
    /// A variable of this environment that COMMAND gets
    #[arg(long, value_name = "NAME", requires = "command")]
    env: Vec<String>,
    /// Your MCP server, which speaks stdio, and its arguments
    #[arg(last = true)]
    command: Vec<String>,
}

impl Options {
    pub(super) fn has_backend(&self) -> bool {
        let has_file = self.config.is_some() || self.from.is_some();
        has_file || self.upstream.is_some() || self.openapi.is_some() || !self.command.is_empty()
    }

    /// The keys of an endpoint, as TOML. The config lies elsewhere, so its paths are whole.
    pub(super) fn endpoint(&self, data: &Path) -> Result<String, Error> {
        if let Some(from) = &self.from {
            let imported =
                mcp_json::read(from, data, Values::Copied).map_err(|why| Error::wrong(format!("--from {why}")))?;
            imported.warnings.iter().for_each(output::warning);
            return Ok(imported.tables);
        }
        let (table, keys) = match (&self.upstream, &self.openapi) {
            (Some(upstream), _) => ("upstream", vec![("url".to_owned(), url("--upstream", upstream)?)]),
            (_, Some(document)) => ("apis.api", self.api(document)?),
            _ => ("upstream", self.program()?.keys(data)),
        };
        let headers = self.header.iter().map(|line| header(line)).collect::<Result<Vec<_>, _>>()?;
        Ok(lines(&format!("{table}."), &[keys, headers].concat()))
    }

    fn api(&self, document: &str) -> Result<Keys, Error> {
        let document =
            if document.contains("://") { url("--openapi", document)? } else { quote(&whole_path(document)?) };
        let operations = if self.operations.is_empty() { json!(["GET *"]) } else { json!(self.operations) };
        let mut keys = vec![("openapi".to_owned(), document), ("operations".to_owned(), operations.to_string())];
        if let Some(base) = &self.base_url {
            keys.push(("base_url".to_owned(), url("--base-url", base)?));
        }
        Ok(keys)
    }

    /// It runs in this folder, as it would from the shell.
    fn program(&self) -> Result<Program, Error> {
        if self.env.iter().any(|name| name.contains('=')) {
            return Err(Error::wrong("--env takes only a name; write NAME=VALUE doorward demo --env NAME"));
        }
        let mut words = self.command.clone();
        if let Some(program) = words.first_mut().filter(|program| program.contains('/')) {
            *program = whole_path(program)?;
        }
        let env = self.env.iter().map(|name| (name.clone(), format!("{{ env = {} }}", quote(name)))).collect();
        Ok(Program { words, env, cwd: Some(whole_path(".")?.into()) })
    }
}

/// An error in the config that the demo wrote, said of the flag that it came from.
pub(super) fn of_flag(error: &Diagnostic) -> String {
    let key: Vec<_> = error.key().iter().skip(2).map(String::as_str).collect();
    let flag = match key[..] {
        ["upstream", "url"] => "--upstream".to_owned(),
        ["upstream", "command"] => "COMMAND".to_owned(),
        ["upstream", "env", name] => format!("--env {name}"),
        ["upstream", "headers", name] | ["apis", _, "headers", name] => format!("--header {name}"),
        ["upstreams", ..] => format!("--from {}", key[1..].join(".")),
        ["apis", _, name] => format!("--{}", name.replace('_', "-")),
        _ => return error.to_string(),
    };
    format!("{flag}: {}", error.problem)
}

fn url(flag: &str, text: &str) -> Result<String, Error> {
    let target = HttpUrl::parse(&with_scheme(text)).map_err(|why| Error::wrong(format!("{flag} {why}")))?;
    Ok(quote(target.url().as_str()))
}

fn whole_path(path: &str) -> Result<String, Error> {
    let whole =
        path::absolute(path).map_err(|error| Error::wrong(format!("the path {path:?} is unusable: {error}")))?;
    Ok(whole.to_string_lossy().into_owned())
}

/// The error does not repeat the line, which may hold a secret.
fn header(line: &str) -> Result<(String, String), Error> {
    let (name, value) = line.split_once(':').ok_or_else(|| Error::wrong("--header is written 'NAME: VALUE'"))?;
    Ok((format!("headers.{}", quote(name.trim())), quote(value.trim())))
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) = text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("write NAME=VALUE")?;
    if ["iss", "aud", "exp", "iat", "scope"].contains(&name) {
        return Err("the demo sets this claim itself");
    }
    Ok((name.to_owned(), serde_json::from_str(value).unwrap_or_else(|_| json!(value))))
}
