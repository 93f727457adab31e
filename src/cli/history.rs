use reqwest::Method;

use super::client::Place;
use super::{Outcome, output};
use crate::store::Revision;

/// The arguments of `history`.
#[derive(clap::Args)]
pub struct History {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

impl History {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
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
    /// Print the difference and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Serve each disk's image as it is, also where it is not the one that the disk had
    #[arg(long)]
    accept_images: bool,
}

impl Restore {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let request = client.request(Method::POST, &["restore"]);
        let request =
            request.query(&[("dry_run", self.dry_run)]).query(&[("revision", self.revision)]);
        let request =
            request.query(self.accept_images.then_some(("accept_images", true)).as_slice());
        output::applied(&client.call(request).await?, self.dry_run)
    }
}
