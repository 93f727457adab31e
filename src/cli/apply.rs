use std::path::PathBuf;

use reqwest::Method;

use super::client::Place;
use super::{Failure, Outcome, output};
use crate::table::file;

/// The arguments of `apply`.
#[derive(clap::Args)]
pub struct Apply {
    /// The table, in TOML; - reads standard input
    file: PathBuf,
    /// Print the difference and change nothing
    #[arg(long)]
    dry_run: bool,
}

impl Apply {
    pub async fn run(self, place: &Place) -> Outcome {
        let source = file::load(&self.file).map_err(Failure::bad_input)?;
        let client = place.client()?;
        let request = client.request(Method::PUT, &["table"]).query(&[("dry_run", self.dry_run)]);
        let applied =
            client.call(request.json(&source.table)).await.map_err(|failure| match failure {
                Failure::BadKey(invalid) => Failure::bad_input(source.blame(invalid)),
                other => other,
            })?;
        output::applied(&applied, self.dry_run)
    }
}
