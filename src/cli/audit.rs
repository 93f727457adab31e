use serde_json::Value;

use super::client::Place;
use super::{Outcome, output};

/// The arguments of `audit`.
#[derive(clap::Args)]
pub struct Audit {
    /// How many of the latest entries
    #[arg(long, value_name = "N", default_value_t = 100)]
    count: u32,
    /// Print a JSON array, the newest first
    #[arg(long)]
    json: bool,
}

impl Audit {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let entries: Vec<Value> =
            client.call(client.get("audit").query(&[("count", self.count)])).await?;
        if self.json {
            return output::json(&entries);
        }
        entries.iter().rev().try_for_each(|entry| {
            let [time, who, from, what, detail] =
                ["time", "who", "from", "what", "detail"].map(|key| output::cell(&entry[key]));
            output::line(format_args!("{time}  {who} at {from}  {what}"))?;
            detail.lines().try_for_each(|line| output::line(format_args!("    {line}")))
        })
    }
}
