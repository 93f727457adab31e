use super::client::Place;
use super::{Outcome, output};
use crate::trace::Format;

#[derive(clap::Args)]
pub struct Trace {
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Show routine events too: logins, logouts and table changes
    #[arg(long)]
    events: bool,
}

impl Trace {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let format = if self.json { Format::Json } else { Format::Text };
        let request =
            client.get("trace").query(&[("format", format)]).query(&[("events", self.events)]);
        let mut response = client.open(request).await?;
        eprintln!("Tracing. Times are UTC; press Ctrl-C to stop.");
        let mut left = self.count.unwrap_or(u64::MAX);
        while left > 0 {
            let chunk = response.chunk().await.map_err(|error| client.unreachable(&error))?;
            let Some(chunk) = chunk else { return Err("the switch has stopped".to_owned().into()) };
            let last_wanted = chunk.iter().position(|byte| {
                left -= u64::from(*byte == b'\n');
                left == 0
            });
            output::raw(last_wanted.map_or(&chunk[..], |end| &chunk[..=end]))?;
        }
        Ok(())
    }
}
