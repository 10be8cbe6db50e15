//! `doorward init`: the smallest right config, from flags or by asking.

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use url::Host;

use super::init_api::Described;
use super::mcp_json::{self, Values};
use super::output::{BOLD, Error, note, say};
use super::program::{Program, lines};
use super::{api_key, load, output};
use crate::auth::identity::Kind;
use crate::base::crypto::{hex, random};
use crate::base::net::{self, HttpUrl};
use crate::config::{self, Loaded, Source};
use crate::gateway::Config;
use crate::protocol::mcp::json::quote;

const GITHUB: &str = "hosts cannot sign in at GitHub by themselves: it registers no clients, and its tokens name no \
    resource; add GitHub as a social connection of WorkOS, Auth0, Clerk, Keycloak or Dex, and choose that provider";

pub const EXAMPLES: &str = "\
On a terminal it asks for whatever is left out.

Examples:
  doorward init
  doorward init --provider workos --domain acme.authkit.app \\
    --public-url https://mcp.example.com --upstream http://127.0.0.1:3000/mcp
  doorward init --openapi http://127.0.0.1:8000/openapi.json
  doorward init --from .vscode/mcp.json
  doorward init -- npx -y @modelcontextprotocol/server-memory";

#[derive(clap::Args)]
pub struct Options {
    /// workos, auth0, privy, okta, stytch, cognito, firebase, entra, keycloak, google, dex, zitadel, clerk,
    /// supabase, descope, cloudflare-access, oidc or api-keys
    #[arg(long, value_name = "KIND")]
    provider: Option<String>,
    /// The provider's domain; for oidc its issuer, for keycloak, dex and descope its URL
    #[arg(long, visible_aliases = ["issuer", "url"])]
    domain: Option<String>,
    /// The gateway's URL, as clients see it
    #[arg(long, value_name = "URL")]
    public_url: Option<String>,
    /// The URL of your MCP server
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// In place of --upstream: an mcp.json or claude_desktop_config.json, whose servers go behind one URL
    #[arg(long, value_name = "FILE", conflicts_with_all = ["upstream", "command"])]
    from: Option<PathBuf>,
    /// Your REST API's OpenAPI document, in place of an MCP server or beside one
    #[arg(long, value_name = "FILE_OR_URL")]
    openapi: Option<String>,
    /// Its operations to turn on: ids, 'prefix*', 'tag:NAME' or '*' [default: 'GET *']
    #[arg(long, value_name = "NAME", value_delimiter = ',', num_args = 1.., requires = "openapi")]
    operations: Vec<String>,
    /// Where the API is, if its document does not say
    #[arg(long, value_name = "URL", requires = "openapi")]
    base_url: Option<String>,
    /// For privy
    #[arg(long, value_name = "ID")]
    app_id: Option<String>,
    /// For okta [default: default] and descope
    #[arg(long, value_name = "ID")]
    server_id: Option<String>,
    /// For stytch, firebase, zitadel and descope
    #[arg(long, value_name = "ID")]
    project_id: Option<String>,
    /// For cognito
    #[arg(long, value_name = "ID")]
    user_pool_id: Option<String>,
    /// For entra
    #[arg(long, value_name = "ID")]
    tenant_id: Option<String>,
    /// For entra (the API's own), google and dex
    #[arg(long, value_name = "ID")]
    client_id: Option<String>,
    /// For keycloak
    #[arg(long)]
    realm: Option<String>,
    /// For cloudflare-access
    #[arg(long, value_name = "TAG")]
    aud_tag: Option<String>,
    /// The file to write, which must not exist, or - for standard output
    #[arg(short, long, value_name = "FILE", default_value = "config.toml")]
    config: PathBuf,
    /// In place of --upstream: the command of a server that speaks stdio
    #[arg(last = true, conflicts_with = "upstream")]
    command: Vec<String>,
}

/// Takes each value from its flag, or else from the terminal.
struct Prompter {
    can_ask: bool,
    errors: Vec<String>,
}

/// What the flags and the user's answers say.
struct Answers {
    kind: Kind,
    /// The lines of the provider's table.
    provider: String,
    public_url: String,
    upstream: Option<String>,
    api: Option<Described>,
}

pub fn run(options: &Options) -> Result<(), Error> {
    let file = Some(options.config.as_path()).filter(|path| *path != Path::new("-"));
    if let Some(file) = file.filter(|file| file.symlink_metadata().is_ok()) {
        return Err(exists(file));
    }
    let data = std::path::absolute(options.config.with_file_name("data"))?;
    let imported = options.from.as_deref().map(|from| mcp_json::read(from, &data, Values::Referenced)).transpose();
    let imported = imported.map_err(|why| Error::wrong(format!("--from {why}")))?.unwrap_or_default();
    let Answers { kind, mut provider, public_url, upstream, api } = Prompter::ask_all(options)?;
    let (preset, url) = (kind.preset(), format!("{public_url}/mcp"));
    let mut steps: Vec<_> = preset.setup.iter().map(|step| step.replace("{url}", &url)).collect();
    if kind == Kind::ApiKeys {
        let (key, entry) = api_key::make("ci", &[]);
        provider += &format!("keys = [{entry}]\n");
        steps.push(format!("Store this key, which is shown only now: {key}"));
    }

    let mut text = format!("[server]\npublic_url = {}\n", quote(&public_url));
    text += &listen_line(&public_url, upstream.as_deref())?;
    text += "proxy = \"https\"\nstrict = true\n";
    let secret = options.config.with_added_extension("secret");
    let secret_name = file.and(secret.file_name()).map(|name| quote(&name.to_string_lossy()));
    text.extend(secret_name.map(|name| format!("secret = {{ file = {name} }}\n")));
    text += &format!("\n[providers.{0}]\nkind = \"{0}\"\n{provider}", preset.name);
    text += &preset.init_provider.replace("{url}", &url);
    text += &format!("\n[endpoints.main]\n{}", preset.init_endpoint);
    text.extend(upstream.map(|url| format!("upstream.url = {}\n", quote(&url))));

    if !options.command.is_empty() {
        let program = Program::from_words(&options.command, Path::new("."));
        text += &lines("upstream.", &program.keys(&data));
        steps.push(kept_apart(&data));
        steps.extend(program.notes());
    }
    text += &imported.tables;
    steps.extend(imported.has_programs.then(|| kept_apart(&data)));
    steps.extend(imported.steps);
    imported.warnings.iter().for_each(output::warning);
    let load = |text: &str| load::once(Source::from_text(&options.config, text).draft().without_secrets());
    if let Some(api) = api {
        let trial = load(&format!("{text}\n{}", api.table_of(&options.operations)))?;
        // Why an operation cannot be served. The config that is written names none of those.
        let left_out = trial.warnings.iter().filter(|found| found.key().last().is_some_and(|key| key == "operations"));
        left_out.for_each(output::warning);
        text += &format!("{}\n{}", api.instructions(), api.table_like(&trial.config).map_err(Error::wrong)?);
    }

    let numbered =
        |steps: Vec<String>| (1..).zip(steps).map(|(at, step)| format!("\n{at}. {step}")).collect::<String>();
    let Loaded { config, warnings, .. } = load(&text)?;
    if let Some(file) = file {
        make_secret(&secret)?;
        write_new(file, 0o666, &text)?;
        steps.push(format!("Keep {} out of version control. With it, sessions outlast a restart.", secret.display()));
        steps.extend(closing_steps(&config, file));
        say(format_args!("{BOLD}Wrote {}.{BOLD:#} Next:\n{}", file.display(), numbered(steps)));
    } else {
        output::deliver(text.as_bytes())?;
        steps.push("Set server.secret, so that sessions outlast a restart. `openssl rand -hex 32` makes one.".into());
        steps.extend(closing_steps(&config, Path::new("config.toml")));
        note(numbered(steps));
    }
    warnings.iter().for_each(output::warning);
    Ok(())
}

fn kept_apart(data: &Path) -> String {
    format!(
        "Each user gets a home and a working folder under {}. If a program saves anywhere else, put {{user}} in that \
         path too.",
        data.display()
    )
}

/// One that an earlier `init` has left is kept, since sessions may depend on it.
fn make_secret(path: &Path) -> Result<(), Error> {
    match path.symlink_metadata() {
        Ok(file) if file.is_file() && file.mode() & 0o077 == 0 && file.len() > 32 => Ok(()),
        _ => write_new(path, 0o600, &format!("{}\n", hex(&random::<32>()))),
    }
}

fn write_new(path: &Path, mode: u32, text: &str) -> Result<(), Error> {
    let file = File::options().write(true).create_new(true).mode(mode).open(path);
    file.and_then(|mut file| file.write_all(text.as_bytes())).map_err(|error| match error.kind() {
        io::ErrorKind::AlreadyExists => exists(path),
        _ => Error::Failed(format!("cannot write {}: {error}", path.display())),
    })
}

fn exists(path: &Path) -> Error {
    Error::wrong(format!("{} exists, and is never overwritten; name another config with -c", path.display()))
}

impl Prompter {
    fn ask_all(options: &Options) -> Result<Answers, Error> {
        let mut prompter = Self { can_ask: io::stdin().is_terminal(), errors: Vec::new() };
        let kinds = Kind::names().join(", ");
        let kind = prompter.value("provider", options.provider.as_deref(), &format!("Provider ({kinds})"), kind);
        let provider = kind.map(|kind| prompter.provider_keys(kind, options).concat());
        let question = "The gateway's public URL (such as https://mcp.example.com)";
        let public_url = prompter.value("public-url", options.public_url.as_deref(), question, public_url);
        let question = "Your MCP server's URL (such as http://127.0.0.1:3000/mcp)";
        let has_other = options.openapi.is_some() || options.from.is_some() || !options.command.is_empty();
        let has_upstream = options.upstream.is_some() || !has_other;
        let upstream =
            has_upstream.then(|| prompter.value("upstream", options.upstream.as_deref(), question, upstream));
        let api = options.openapi.as_deref().and_then(|location| prompter.api(location, options));
        match (kind, provider, public_url) {
            (Some(kind), Some(provider), Some(public_url)) if prompter.errors.is_empty() => {
                Ok(Answers { kind, provider, public_url, upstream: upstream.flatten(), api })
            }
            _ => Err(Error::Wrong(prompter.errors)),
        }
    }

    fn api(&mut self, location: &str, options: &Options) -> Option<Described> {
        let mut api =
            self.value("openapi", Some(location), "", |location| Described::read(location, &options.config))?;
        let why = api.needs_base.as_ref().map(|why| format!(", since {why}"));
        if why.is_some() || options.base_url.is_some() {
            let question = format!("The API's base URL (such as http://127.0.0.1:8000){}", why.unwrap_or_default());
            api.base_url = Some(self.value("base-url", options.base_url.as_deref(), &question, upstream)?);
        }
        Some(api)
    }

    /// The lines of the provider's table.
    fn provider_keys(&mut self, kind: Kind, options: &Options) -> Vec<String> {
        let wanted = if kind == Kind::Oidc { &["issuer"] } else { kind.preset().keys };
        let address = ["issuer", "url"].into_iter().find(|key| wanted.contains(key)).unwrap_or("domain");
        let flags = [
            (address, &options.domain, kind.preset().domain_example),
            ("app_id", &options.app_id, "from the Privy dashboard"),
            ("server_id", &options.server_id, "the MCP server's, from the console"),
            ("project_id", &options.project_id, "from the project's settings"),
            ("user_pool_id", &options.user_pool_id, "such as us-east-1_AbC123"),
            ("tenant_id", &options.tenant_id, "the directory's GUID"),
            (
                "client_id",
                &options.client_id,
                if kind == Kind::Entra { "of the API's app registration" } else { "which MCP clients will use" },
            ),
            ("realm", &options.realm, "as in /realms/NAME"),
            ("aud_tag", &options.aud_tag, "the Access application's Audience Tag"),
        ];
        let mut lines = Vec::new();
        for (key, given, example) in flags {
            let flag = key.replace('_', "-");
            let has_default = kind.preset().defaults.iter().any(|(name, _)| *name == key);
            if wanted.contains(&key) && (given.is_some() || !has_default) {
                let question = format!("The provider's {} ({example})", key.replace('_', " "));
                let value = self.value(&flag, given.as_deref(), &question, |text| provider_value(key, text));
                lines.extend(value.map(|value| format!("{key} = {}\n", quote(&value))));
            } else if given.is_some() {
                self.errors.push(format!("--{flag} is not for provider {}; leave it out", kind.preset().name));
            }
        }
        lines
    }

    fn value<T>(
        &mut self,
        flag: &str,
        given: Option<&str>,
        question: &str,
        read: impl Fn(&str) -> Result<T, String>,
    ) -> Option<T> {
        if let Some(text) = given {
            return read(text.trim()).map_err(|why| self.errors.push(format!("--{flag}: {why}"))).ok();
        }
        // Nobody is asked for answers that a wrong flag would waste.
        while self.can_ask && self.errors.is_empty() {
            let Some(answer) = output::ask(question) else { break };
            match read(&answer) {
                Ok(value) => return Some(value),
                Err(why) => output::error(why),
            }
        }
        self.errors.push(format!("--{flag} is missing: {question}"));
        None
    }
}

fn kind(text: &str) -> Result<Kind, String> {
    if text.eq_ignore_ascii_case("github") { Err(GITHUB.to_owned()) } else { Kind::parse(text) }
}

fn provider_value(key: &str, text: &str) -> Result<String, String> {
    let value = match key {
        // An issuer's trailing slash is part of its name, so that stays.
        "issuer" => config::with_scheme(text.split("/.well-known/").next().unwrap_or(text)),
        _ => config::preset_value(key, text)?,
    };
    if ["issuer", "url", "domain"].contains(&key) && !net::is_private_channel(HttpUrl::parse(&value)?.url()) {
        return Err("must be https".to_owned());
    }
    let bare = value.strip_prefix("https://").filter(|host| key == "domain" && config::with_scheme(host) == value);
    Ok(bare.unwrap_or(&value).to_owned())
}

/// People paste the URL that hosts will get, which ends in the endpoint's path.
fn public_url(text: &str) -> Result<String, String> {
    let url = HttpUrl::parse(&config::with_scheme(text))?;
    if url.url().query().or(url.url().fragment()).is_some() {
        return Err("must have no query and no fragment".to_owned());
    }
    let (origin, path) = (url.url().origin().ascii_serialization(), url.url().path().trim_end_matches('/'));
    Ok(origin + path.strip_suffix("/mcp").unwrap_or(path))
}

/// A plain-HTTP URL with a port on loopback has no proxy behind it, so the gateway itself must be there.
fn listen_line(public_url: &str, upstream: Option<&str>) -> Result<String, Error> {
    let Some(address) = loopback_address(public_url) else { return Ok(String::new()) };
    if upstream.and_then(loopback_address) == Some(address) {
        return Err(Error::wrong(format!("--public-url and --upstream are both at {address}; give each its own port")));
    }
    Ok(format!("listen = \"{address}\"\n"))
}

fn loopback_address(url: &str) -> Option<SocketAddr> {
    let target = HttpUrl::parse(url).ok().filter(|target| !target.is_https() && net::is_loopback(target.url()))?;
    let ip: IpAddr = match target.url().host()? {
        Host::Domain(_) => Ipv4Addr::LOCALHOST.into(),
        Host::Ipv4(ip) => ip.into(),
        Host::Ipv6(ip) => ip.into(),
    };
    Some(SocketAddr::new(ip, target.url().port()?))
}

/// Off loopback, http is as likely as https, so the scheme is not guessed.
fn upstream(text: &str) -> Result<String, String> {
    let whole = config::with_scheme(text);
    let url = if whole.starts_with("http://") { whole } else { text.to_owned() };
    HttpUrl::parse(&url)?;
    Ok(url)
}

fn closing_steps(config: &Config, path: &Path) -> Vec<String> {
    let file = match path.display().to_string() {
        name if name == "config.toml" => String::new(),
        name if name.contains(' ') => format!(" -c '{name}'"),
        name => format!(" -c {name}"),
    };
    let (listen, public_url) = (config.server.listen, config.server.public_url());
    let mut steps = vec![format!("Run `doorward serve{file}`. It listens on {listen}, where {public_url} must lead.")];
    match config.endpoints.iter().find(|endpoint| endpoint.auth.offers_sign_in()) {
        Some(endpoint) => steps.extend([
            format!("Run `doorward doctor{file} --login` to try the sign-in."),
            format!("Paste this URL into ChatGPT or Claude: {}", endpoint.auth.resource),
        ]),
        None => steps.push(format!("Run `doorward doctor{file} --token-file FILE` to try a token.")),
    }
    steps
}
