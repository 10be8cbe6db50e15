//! The commands.

mod api_key;
mod check;
#[cfg(feature = "demo")]
mod demo;
mod doctor;
mod init;
mod init_api;
mod load;
mod lock;
pub mod mcp_json;
mod output;
mod program;
mod reload;
mod sdk;
mod survey;
mod writers;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use self::load::Loader;
use self::output::Error;
use crate::backends::stdio::warden;
use crate::base::telemetry;
use crate::config;
use crate::gateway::traces;

const EXAMPLES: &str = "\
Examples:
  doorward init                                  write config.toml, and print the provider's steps
  doorward check                                 who may use what
  doorward serve                                 run the gateway
  doorward doctor https://mcp.example.com/mcp    why sign-in fails";
const CONFIG_EXAMPLES: &str = "\
Any key can also be set from the environment. DOORWARD_LOG is error, warn, info or debug,
and DOORWARD_LOG_FORMAT is text or json.

Examples:
  doorward check -c /etc/doorward/config.toml
  DOORWARD__SERVER__LISTEN=0.0.0.0:8080 doorward serve";

/// Puts OAuth in front of any MCP server.
#[derive(Parser)]
#[command(name = "doorward", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    #[command(after_help = CONFIG_EXAMPLES)]
    Serve(ConfigFile),
    /// Try it: a gateway, a throwaway sign-in and a sample app or your own backend
    #[cfg(feature = "demo")]
    #[command(after_help = crate::cli::demo::EXAMPLES)]
    Demo(crate::cli::demo::Options),
    /// Write a minimal config, and print the steps for the provider's dashboard
    #[command(after_help = init::EXAMPLES)]
    Init(Box<init::Options>),
    /// Validate the config offline, and print who may use what
    #[command(after_help = check::EXAMPLES)]
    Check(check::Options),
    /// Pin the backends' tools in a file, so that a change shows in review
    #[command(after_help = lock::EXAMPLES)]
    Lock(lock::Options),
    /// Find why sign-in fails, and name the fix
    #[command(after_help = doctor::command::EXAMPLES)]
    Doctor(doctor::command::Options),
    /// Print a new API key once, and its config entry
    #[command(after_help = "Example:\n  doorward api-key --subject nightly-report --scope items:read")]
    ApiKey(api_key::Options),
    /// Print the JSON Schema of the config, for editors
    #[command(after_help = "Example, for a config whose first line is `#:schema ./config.schema.json`:\n  \
                            doorward schema > config.schema.json")]
    Schema,
    /// Print a shell's completions
    #[command(after_help = "Example:\n  source <(doorward completions bash)")]
    Completions { shell: clap_complete::Shell },
    /// What `serve` starts to end the processes of upstream.command, should it be killed
    #[command(name = warden::COMMAND, hide = true)]
    Warden,
}

#[derive(Args)]
struct ConfigFile {
    /// The config file, or - for standard input [default: config.toml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(file) => serve(file.config.as_deref()),
        #[cfg(feature = "demo")]
        Command::Demo(options) => block_on(crate::cli::demo::run(&options)),
        Command::Check(options) => check::run(&options),
        Command::Lock(options) => lock::run(&options),
        Command::Init(options) => init::run(&options),
        Command::Doctor(options) => doctor::command::run(&options),
        Command::ApiKey(options) => api_key::run(&options),
        Command::Schema => schema(),
        Command::Completions { shell } => completions(shell),
        Command::Warden => return warden::run(),
    };
    let (status, messages) = match outcome {
        Ok(()) => (0, Vec::new()),
        Err(Error::Failed(message)) => (1, vec![message]),
        Err(Error::Reported) => (1, Vec::new()),
        Err(Error::Wrong(messages)) => (2, messages),
        Err(Error::Config(errors)) => (2, errors.iter().map(ToString::to_string).collect()),
    };
    messages.iter().for_each(output::error);
    ExitCode::from(status)
}

fn serve(path: Option<&Path>) -> Result<(), Error> {
    telemetry::start_log(LevelFilter::INFO).map_err(Error::wrong)?;
    let outcome = block_on(async {
        let (loader, loaded) = Loader::start(load::source(path)?).await?;
        let (endpoints, warnings) = (loaded.config.endpoints.clone(), loaded.warnings.clone());
        traces::start(&loaded.config.server);
        let server = reload::start(loader, loaded)?;
        for endpoint in endpoints {
            let (name, url) = (&endpoint.name, &endpoint.auth.resource);
            tracing::info!("endpoint {name}: paste this URL into ChatGPT or Claude: {url}");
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

/// Runs `work` on the main thread.
fn block_on<T>(work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    // Configs load on the runtime's other threads, and a deeply nested document needs as much stack as the main one has.
    let runtime = tokio::runtime::Builder::new_current_thread().thread_stack_size(8 << 20).enable_all().build()?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn schema() -> Result<(), Error> {
    output::deliver(format!("{:#}\n", config::json_schema()).as_bytes())
}

fn completions(shell: clap_complete::Shell) -> Result<(), Error> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "doorward", &mut script);
    output::deliver(&script)
}
