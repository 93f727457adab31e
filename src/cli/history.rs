use reqwest::Method;

use super::apply::Replacing;
use super::client::Place;
use super::{Outcome, output};
use crate::store::Revision;
use crate::table::Change;

/// The arguments of `history`.
#[derive(clap::Args)]
pub struct History {
    /// Show what this revision changed
    revision: Option<u32>,
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl History {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        if let Some(revision) = self.revision {
            let request = client.request(Method::GET, &["history", &revision.to_string()]);
            let changes: Vec<Change> = client.call(request).await?;
            return if self.json { output::json(&changes) } else { output::changes(&changes) };
        }
        let revisions: Vec<Revision> = client.call(client.get("history")).await?;
        if self.json {
            return output::json(&revisions);
        }
        let rows = revisions.into_iter().map(|r| [r.revision.to_string(), r.saved, r.reason]);
        output::table(["REVISION", "SAVED", "REASON"], rows, "The table has never been changed.")
    }
}

/// The arguments of `restore`.
#[derive(clap::Args)]
pub struct Restore {
    /// A revision from `history` [default: the one before the last change]
    revision: Option<u32>,
    #[command(flatten)]
    replacing: Replacing,
}

impl Restore {
    pub async fn run(self, place: &Place) -> Outcome {
        let (client, request) = self.replacing.start(place, Method::POST, "restore")?;
        client.change(request.query(&[("revision", self.revision)])).await
    }
}
