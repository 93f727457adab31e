use std::path::PathBuf;

use reqwest::header::IF_MATCH;
use reqwest::{Method, RequestBuilder};

use super::client::{Client, Place};
use super::{Failure, Outcome};
use crate::table::file;

/// The arguments of `apply`.
#[derive(clap::Args)]
pub struct Apply {
    /// The table, in TOML; - reads standard input
    file: PathBuf,
    #[command(flatten)]
    replacing: Replacing,
    /// Take an empty file to mean that the whole table is to go
    #[arg(long)]
    allow_empty: bool,
}

/// The options of the commands that replace the whole table.
#[derive(clap::Args)]
pub struct Replacing {
    /// Print the difference and what it would do, and change nothing
    #[arg(long, short = 'n')]
    dry_run: bool,
    /// Serve each disk's image as it is, also where it is not the one that the disk had
    #[arg(long)]
    accept_images: bool,
}

impl Replacing {
    pub fn start(
        &self,
        place: &Place,
        method: Method,
        path: &str,
    ) -> Result<(Client, RequestBuilder), Failure> {
        let client = place.client()?.with_dry_run(self.dry_run);
        // An earlier release refuses a parameter that it does not know.
        let accept = self.accept_images.then_some(("accept_images", true));
        let request = client.request(method, &[path]).query(accept.as_slice());
        Ok((client, request))
    }
}

impl Apply {
    pub async fn run(self, place: &Place) -> Outcome {
        let source = file::load(&self.file).map_err(Failure::bad_input)?;
        let (client, mut request) = self.replacing.start(place, Method::PUT, "table")?;
        if source.is_blank && !self.allow_empty {
            let (current, revision) = client.table().await?;
            source.replacing(&current).map_err(Failure::bad_input)?;
            request = request.header(IF_MATCH, revision);
        }
        client.change(request.json(&source.table)).await.map_err(|failure| match failure {
            Failure::BadKey(invalid) => Failure::bad_input(source.blame(invalid)),
            other => other,
        })
    }
}
