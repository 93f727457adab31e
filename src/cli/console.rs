use super::client::Place;
use super::{Outcome, output};

/// The arguments of `console`.
#[derive(clap::Args)]
pub struct Console {}

impl Console {
    pub async fn run(self, place: &Place) -> Outcome {
        // A link is of use only if the switch runs and takes the token.
        let client = place.client()?;
        client.open(client.get("status")).await?;
        output::line(place.link()?)
    }
}
