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
    /// Serve each disk's image as it is, also where it is not the one that the disk had
    #[arg(long)]
    accept_images: bool,
}

impl Apply {
    pub async fn run(self, place: &Place) -> Outcome {
        let source = file::load(&self.file).map_err(Failure::bad_input)?;
        let client = place.client()?;
        let request = client.request(Method::PUT, &["table"]).query(&[("dry_run", self.dry_run)]);
        // An earlier release refuses a parameter that it does not know.
        let request =
            request.query(self.accept_images.then_some(("accept_images", true)).as_slice());
        let applied =
            client.call(request.json(&source.table)).await.map_err(|failure| match failure {
                Failure::BadKey(invalid) => Failure::bad_input(source.blame(invalid)),
                other => other,
            })?;
        output::applied(&applied, self.dry_run)
    }
}
