use std::path::PathBuf;

use reqwest::Method;

use super::client::Place;
use super::{Failure, Outcome, output};
use crate::table::file;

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
        let table = file::load(&self.file).map_err(Failure::BadInput)?;
        let client = place.client()?;
        let request = client.request(Method::PUT, &["table"]).query(&[("dry_run", self.dry_run)]);
        output::applied(&client.call(request.json(&table)).await?, self.dry_run)
    }
}
