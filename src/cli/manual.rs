//! The man pages and shell completions, made from the commands themselves.

use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::{Cli, Outcome, output};

/// The arguments of the command that prints shell completions.
#[derive(clap::Args)]
pub struct Completions {
    shell: Shell,
}

/// The arguments of the command that writes the man pages.
#[derive(clap::Args)]
pub struct Manual {
    /// Where to write a page for each command
    directory: PathBuf,
}

impl Completions {
    pub fn run(self) -> Outcome {
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut Cli::command(),
            env!("CARGO_PKG_NAME"),
            &mut script,
        );
        output::raw(&script)
    }
}

impl Manual {
    pub fn run(self) -> Outcome {
        let written = std::fs::create_dir_all(&self.directory)
            .and_then(|()| clap_mangen::generate_to(Cli::command(), &self.directory));
        written.map_err(|error| {
            format!("cannot write to {}: {error}", self.directory.display()).into()
        })
    }
}
