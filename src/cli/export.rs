use super::client::Place;
use super::{Outcome, output};
use crate::table::file;

/// The arguments of `export`.
#[derive(clap::Args)]
pub struct Export {
    /// Include the CHAP secrets, as a file for another switch must
    #[arg(long)]
    secrets: bool,
}

impl Export {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let table = client.call(client.get("table").query(&[("secrets", self.secrets)])).await?;
        output::raw(file::render(&table).as_bytes())
    }
}
