use super::client::Place;
use super::{Outcome, output};
use crate::table::file;

pub async fn run(place: &Place) -> Outcome {
    let client = place.client()?;
    output::raw(file::render(&client.call(client.get("table")).await?).as_bytes())
}
