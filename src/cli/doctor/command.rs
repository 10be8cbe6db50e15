//! `doorward doctor`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use http::HeaderName;
use http::header::AUTHORIZATION;
use serde_json::Value;

use super::{Case, Check, Login, Report, Status};
use crate::base::net::HttpUrl;
use crate::cli::output::{self, BOLD, DIM, Error, GREEN, RED, YELLOW, say};
use crate::cli::{block_on, load};
use crate::config::{self, Source};

/// A longer word before a colon is rather the first line of a token, which must not be printed.
const MAX_HEADER_NAME: usize = 40;

pub const EXAMPLES: &str = "\
Examples:
  doorward doctor https://mcp.example.com/mcp      any MCP server, from outside
  doorward doctor -c config.toml                   every endpoint, with its upstream and keys
  doorward doctor --login                          sign in, and list tools with the token
  pbpaste | doorward doctor --token-file -         why a token is refused, or what it opens

BROWSER names the browser for --login. DOORWARD_CLIENT_SECRET holds the secret for --client-id, if it has one.
Exit status: 0 if no check fails, 1 if one does, 2 for wrong usage or config.";

#[derive(clap::Args)]
pub struct Options {
    /// The MCP URL, as a host is given it [default: each endpoint of the config]
    url: Option<String>,
    /// The config, or - for standard input [default: config.toml, unless a URL is given]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the checks as JSON
    #[arg(long)]
    json: bool,
    /// Explain the token in this file, or on standard input for -
    #[arg(long, value_name = "FILE", conflicts_with = "login")]
    token_file: Option<PathBuf>,
    /// Sign in with the browser, and explain the token
    #[arg(long)]
    login: bool,
    /// A client that you registered yourself
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// The port of the redirect URI, http://127.0.0.1:PORT/callback [default: any]
    #[arg(long, requires = "login")]
    port: Option<u16>,
    /// How long to wait for the browser [default: 5m]
    #[arg(long, value_name = "DURATION", requires = "login", value_parser = humantime::parse_duration)]
    wait: Option<Duration>,
}

pub fn run(options: &Options) -> Result<(), Error> {
    let stdin = Some(Path::new("-"));
    if options.config.as_deref() == stdin && options.token_file.as_deref() == stdin {
        return Err(Error::wrong("only one of -c and --token-file can be standard input"));
    }
    let url = options.url.as_deref().map(url).transpose()?;
    let loaded = match &options.config {
        None if url.is_some() || !Source::has_default() => None,
        path => Some(load::once(load::source(path.as_deref())?)?),
    };
    let config = loaded.as_ref().map(|loaded| &loaded.config);
    if url.is_none() && config.is_none() && options.token_file.is_none() {
        return Err(Error::wrong("there is no config.toml here; give the MCP server's URL, or -c FILE"));
    }
    if let Some(config) = config.filter(|config| options.login && url.is_none() && config.endpoints.len() > 1) {
        let urls: Vec<_> = config.endpoints.iter().map(|endpoint| endpoint.auth.resource.as_str()).collect();
        return Err(Error::wrong(format!("--login signs in to one endpoint; give -c and one of: {}", urls.join(", "))));
    }
    let case = Case {
        url,
        config,
        warnings: loaded.as_ref().map_or(&[], |loaded| &loaded.warnings),
        token: options.token_file.as_deref().map(read_token).transpose()?,
        client_id: options.client_id.as_deref(),
        login: options.login.then(|| Login {
            port: options.port.unwrap_or(0),
            wait: options.wait.unwrap_or(Duration::from_secs(300)),
            client_secret: std::env::var("DOORWARD_CLIENT_SECRET").ok().filter(|secret| !secret.is_empty()),
            show: |url| output::note(format_args!("\nSign in here, if no browser opens:\n{url}\n")),
        }),
    };

    let mut about = String::new();
    let mut report = Report::new(|check| {
        if !options.json {
            print(check, &mut about);
        }
    });
    block_on(async {
        super::examine(case, &mut report).await;
        Ok(())
    })?;
    let [passed, warned, failed] = [Status::Pass, Status::Warn, Status::Fail].map(|status| report.count(status));
    match options.json {
        true => say(format_args!("{:#}", serde_json::json!({ "checks": report.checks }))),
        false => say(format_args!("\n{passed} passed, {warned} warned, {failed} failed")),
    }
    if failed == 0 { Ok(()) } else { Err(Error::Reported) }
}

fn print(check: &Check, about: &mut String) {
    if *about != check.about {
        say(format_args!("{}{BOLD}{}{BOLD:#}", if about.is_empty() { "" } else { "\n" }, check.about));
        about.clone_from(&check.about);
    }
    let (style, status) = match check.status {
        Status::Pass => (GREEN, "pass"),
        Status::Warn => (YELLOW, "warn"),
        Status::Fail => (RED, "fail"),
        Status::Skip => (DIM, "skip"),
    };
    say(format_args!("  {style}{status}{style:#}  {}: {}", check.name, check.detail));
    if !check.fix.is_empty() {
        say(format_args!("        {BOLD}fix{BOLD:#}: {}", check.fix));
    }
    for line in &check.config {
        say(format_args!("          {line}"));
    }
}

// Neither error repeats its argument, in case a token was pasted there.

fn url(text: &str) -> Result<HttpUrl, Error> {
    if text.ends_with(".toml") || text.starts_with("eyJ") || text.starts_with(crate::auth::identity::API_KEY_PREFIX) {
        return Err(Error::wrong("expected a URL; a config goes after -c, and a token in the file of --token-file"));
    }
    HttpUrl::parse(&config::with_scheme(text)).map_err(|why| Error::wrong(format!("the URL {why}")))
}

pub fn read_token(path: &Path) -> Result<SavedToken, Error> {
    let text = config::read_argument(path).map_err(|error| error.to_string()).and_then(|bytes| config::decode(&bytes));
    let token = text.and_then(|text| SavedToken::read(&text).ok_or_else(|| "it is empty".to_owned()));
    token.map_err(|why| Error::wrong(format!("--token-file takes a file that holds the token, or -: {why}")))
}

/// A token in a file as people save it: bare, quoted, as a header line, or in a token endpoint's answer.
pub struct SavedToken {
    pub token: String,
    /// The header that it was copied with, unless that is `Authorization`.
    pub header: Option<HeaderName>,
}

impl SavedToken {
    pub fn bearer(token: String) -> Self {
        Self { token, header: None }
    }

    pub fn read(text: &str) -> Option<Self> {
        let answer: Value = serde_json::from_str(text).unwrap_or_default();
        let text = answer["access_token"].as_str().unwrap_or(text).trim().trim_matches(['"', '\'']);
        let mut words = text.split_whitespace().peekable();
        let header = words.next_if(|word| header_name(word).is_some()).and_then(header_name);
        words.next_if(|word| word.eq_ignore_ascii_case("bearer"));
        // A terminal or a mail may have wrapped it.
        let token: String = words.collect();
        (!token.is_empty()).then(|| Self { token, header: header.filter(|name| name != AUTHORIZATION) })
    }
}

fn header_name(word: &str) -> Option<HeaderName> {
    word.strip_suffix(':').filter(|name| name.len() <= MAX_HEADER_NAME)?.parse().ok()
}
