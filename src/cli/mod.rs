//! The commands. Results go to standard output; what went wrong, with its causes, to standard error.

/// As `println!`, but an error such as a closed pipe is returned.
macro_rules! say {
    ($($argument:tt)*) => {
        $crate::cli::output::line(format!($($argument)*))
    };
}

mod account;
mod arguments;
mod audit;
mod backup;
pub mod cases;
mod check;
mod clients;
mod cluster;
mod connect;
mod doctor;
mod examples;
mod held;
mod history;
mod host;
pub mod init;
mod output;
mod plan;
mod question;
#[cfg(test)]
mod reference;
mod replay;
mod serve;
mod setup;
mod tables;
mod times;
mod track;
mod user;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use self::arguments::{Arguments, Command};
use self::host::unit::SYSTEM_CONFIG;
use self::output::Form;

/// Runs the `sievegate` command with the arguments of this process.
pub fn run() -> ExitCode {
    let Arguments { config, json, command } = Arguments::parse();
    if json && !command.has_json_form() {
        Arguments::command()
            .error(clap::error::ErrorKind::ArgumentConflict, "this command has no report for --json")
            .exit();
    }
    let local =
        ["config/sievegate.toml", "sievegate.toml"].map(PathBuf::from).into_iter().find(|path| path.exists());
    let config = config.or(local).unwrap_or(SYSTEM_CONFIG.into());
    let form = if json { Form::Json } else { Form::Text };
    let mut runtime = match command {
        Command::Serve(_) => {
            crate::system::heap::keep_free_memory();
            tokio::runtime::Builder::new_multi_thread()
        }
        _ => {
            crate::service::logging::start_for_command();
            tokio::runtime::Builder::new_current_thread()
        }
    };
    let result = runtime.enable_all().build().map_err(Into::into).and_then(|runtime| {
        let result = runtime.block_on(dispatch(command, &config, form));
        runtime.shutdown_background();
        result
    });
    match result {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) if is_broken_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("sievegate: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &anyhow::Error) -> bool {
    error.downcast_ref::<std::io::Error>().is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}

/// Runs a command. Gives false if the command found something wrong, which makes the exit status 1.
async fn dispatch(command: Command, config: &Path, form: Form) -> Result<bool> {
    match command {
        Command::Check { script: None, .. } => return check::run(config, form).await,
        Command::Check { script: Some(script), system } => {
            return check::script(config, &script, system, form);
        }
        Command::Track(arguments) => track::run(config, arguments, form).await,
        Command::Replay(arguments) => return replay::run(config, arguments, form).await,
        Command::Test { files } => return cases::run(config, files, form).await,
        Command::Map { table, input, flags, explain } => {
            return tables::map(config, &table, &input, &flags, explain, form).await;
        }
        Command::Match { pattern, text } => return tables::try_pattern(&pattern, &text, form),
        Command::Outbox(command) => return held::outbox(config, command, form).await,
        Command::Held(command) => return held::held(config, command, form).await,
        Command::Doctor(arguments) => return doctor::run(config, arguments, form).await,
        Command::Import { format, file } => return tables::import(format, &file),
        Command::Init(arguments) => return init::run(arguments).await,
        Command::Connect { dry_run } => connect::connect(config, dry_run).await,
        Command::Disconnect { dry_run } => connect::disconnect(config, dry_run).await,
        Command::Backup { file } => backup::run(config, &file),
        Command::Manual { dir } => init::manual(&dir),
        Command::Serve(arguments) => serve::run(config, arguments).await,
        Command::Account(command) => account::run(config, command, form).await,
        Command::User(command) => user::run(config, command, form).await,
        Command::Audit(arguments) => audit::run(config, arguments, form).await,
        Command::History { command } => history::run(config, command, form),
        Command::Cluster(command) => cluster::run(config, command, form).await,
        Command::Address { ip } => clients::address(config, ip, form).await,
        Command::Blocked(command) => clients::blocked(config, command, form).await,
        Command::Trust { ip, user } => clients::trust(config, ip, &user).await,
    }
    .map(|()| true)
}
