//! The command line, one file a command.

mod account;
mod apply;
mod audit;
mod captures;
mod check;
mod client;
mod console;
mod demo;
mod dissect;
mod export;
mod fields;
mod habits;
mod history;
mod log;
mod manual;
mod output;
mod peer;
mod route;
mod rule;
mod run;
mod sessions;
mod sink;
mod status;
mod summary;
mod target;
mod token;
mod top;
mod trace;
mod trunk;
mod view;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::daemon::StartError;
use crate::printable::Printable;
use client::Changing;

#[derive(Parser)]
#[command(version, about)]
struct Cli {
    #[command(flatten)]
    place: client::Place,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Show a switch, a target behind it and live traffic, with nothing to set up
    Demo(demo::Demo),
    /// Run the switch
    #[command(mut_args = run::also_from_environment)]
    Run(Box<crate::daemon::Options>),
    /// Say what is wrong now; the exit status is 0 only if nothing is
    Status(status::Status),
    /// Show the busiest and the slowest LUNs, next hops and sessions, live
    Top(top::Top),
    /// Print the link that signs in to the console
    Console(console::Console),
    /// Make the table equal to a file, and print the difference
    Apply(apply::Apply),
    /// Print the table as a file that apply takes
    Export(export::Export),
    /// List the table's recent revisions, or show what one changed
    History(history::History),
    /// Bring an earlier table back
    Restore(history::Restore),
    /// Add, list, remove and explain routes; show and drain their next hops
    Route(Changing<route::RouteCommand>),
    /// Add, list and remove the targets that the switch serves itself
    Target(Changing<target::TargetCommand>),
    /// Add, list and remove policies and faults
    Rule(Changing<rule::RuleCommand>),
    /// Add, list and remove the places that records are shipped to
    Sink(Changing<sink::SinkCommand>),
    /// Add, list and remove the switches that sessions may cross to and from over TLS
    Trunk(Changing<trunk::TrunkCommand>),
    /// Add, list and remove the switches that this console and these commands reach
    Peer(Changing<peer::PeerCommand>),
    /// Show this switch and its peers, with the health of their links
    Topology(peer::Topology),
    /// List sessions, or show or end one
    Sessions(sessions::Sessions),
    /// Print PDUs as they pass
    Trace(trace::Trace),
    /// Print the PDUs and findings of a capture file
    Dissect(dissect::Dissect),
    /// Open capture files in the console, with no running switch
    View(view::View),
    /// List the fields that filters and JSON records have
    Fields(fields::Fields),
    /// Make, list and revoke tokens for the console and the API
    #[command(subcommand)]
    Token(token::TokenCommand),
    /// List who changed what
    Audit(audit::Audit),
    /// Run the conformance cases against any target
    Check(check::Check),
    /// Print the completion script for a shell
    Completions(manual::Completions),
    /// Write the man pages
    Manual(manual::Manual),
}

/// Why a command ends early.
#[derive(Debug)]
enum Failure {
    /// Exit status 1.
    Failed(String),
    /// The same, for an output that has said why.
    Unwell,
    /// Exit status 2.
    BadInput(String),
    /// The same, at a key of the table.
    BadKey(crate::table::Invalid),
    /// Whoever read our output has had enough, which is no error.
    OutputClosed,
}

impl Failure {
    fn failed(error: impl std::error::Error) -> Self {
        Self::Failed(error.to_string())
    }

    fn bad_input(error: impl std::error::Error) -> Self {
        Self::BadInput(error.to_string())
    }
}

impl From<String> for Failure {
    fn from(message: String) -> Self {
        Self::Failed(message)
    }
}

impl From<StartError> for Failure {
    fn from(error: StartError) -> Self {
        match error {
            StartError::BadInput(message) => Self::BadInput(message),
            other => Self::failed(other),
        }
    }
}

type Outcome = Result<(), Failure>;

/// The switch opens the file, and its working directory is not ours.
fn absolute(flag: &str, path: Option<PathBuf>) -> Result<Option<PathBuf>, Failure> {
    let absolute = path.map(std::path::absolute).transpose();
    absolute.map_err(|error| Failure::BadInput(format!("{flag}: {error}")))
}

/// Templates for containers and units set variables to nothing to mean "not given".
fn without_empty_variables(command: clap::Command) -> clap::Command {
    let is_empty = |name| std::env::var_os(name).is_some_and(|value| value.is_empty());
    let command = command.mut_args(|arg| {
        if arg.get_env().map(ToOwned::to_owned).is_some_and(is_empty) { arg.env(None) } else { arg }
    });
    command.mut_subcommands(without_empty_variables)
}

/// Runs the `iscsi-switch` command with the process's arguments.
pub fn main() -> ExitCode {
    let parser = || habits::with_synonyms(without_empty_variables(Cli::command()));
    let matches = match parser().try_get_matches() {
        Ok(matches) => matches,
        Err(error) if !error.use_stderr() => error.exit(),
        Err(error) => {
            let arguments: Vec<_> =
                std::env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
            let message = habits::usage_error(&error, parser(), &arguments);
            message.lines().for_each(|line| drop(writeln!(io::stderr(), "{}", Printable(line))));
            return ExitCode::from(2);
        }
    };
    let Cli { place, command } =
        Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let outcome = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let outcome = runtime.block_on(command.run(&place));
            runtime.shutdown_background();
            outcome
        }
        Err(error) => Err(format!("cannot start: {error}").into()),
    };
    let (status, message) = match outcome {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Unwell) => return ExitCode::FAILURE,
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::BadInput(message)) => (2, message),
        Err(Failure::BadKey(invalid)) => {
            (2, habits::in_terms_of_flags(&invalid, &Cli::command(), &matches))
        }
    };
    output::remark(message);
    ExitCode::from(status)
}

impl Command {
    async fn run(self, place: &client::Place) -> Outcome {
        match self {
            Self::Run(options) => run::run(*options, place.data_dir()).await,
            Self::Status(status) => status.run(place).await,
            Self::Top(top) => top.run(place).await,
            Self::Console(console) => console.run(place).await,
            Self::Apply(apply) => apply.run(place).await,
            Self::Export(export) => export.run(place).await,
            Self::Trunk(given) => trunk::TrunkCommand::run(given, place).await,
            Self::Peer(given) => peer::PeerCommand::run(given, place).await,
            Self::Topology(topology) => topology.run(place).await,
            Self::Rule(given) => rule::RuleCommand::run(given, place).await,
            Self::Token(token) => token.run(place).await,
            Self::Audit(audit) => audit.run(place).await,
            Self::Sink(given) => sink::SinkCommand::run(given, place).await,
            Self::Dissect(dissect) => dissect.run(),
            Self::View(view) => view.run().await,
            Self::Fields(fields) => fields.run(),
            Self::Completions(completions) => completions.run(),
            Self::Manual(manual) => manual.run(),
            Self::Check(check) => check.run(),
            Self::Demo(demo) => demo.run().await,
            Self::Target(given) => target::TargetCommand::run(given, place).await,
            Self::History(history) => history.run(place).await,
            Self::Restore(restore) => restore.run(place).await,
            Self::Route(given) => route::RouteCommand::run(given, place).await,
            Self::Sessions(sessions) => sessions.run(place).await,
            Self::Trace(trace) => trace.run(place).await,
        }
    }
}
