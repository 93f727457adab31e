use super::client::Place;
use super::{Outcome, output};
use crate::switch::SessionView;

#[derive(clap::Args)]
pub struct Sessions {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
    /// Include discovery sessions and logins under way
    #[arg(long)]
    all: bool,
}

impl Sessions {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let sessions: Vec<SessionView> =
            client.call(client.get("sessions").query(&[("all", self.all)])).await?;
        if self.json {
            return output::json(&sessions);
        }
        let row = |session: SessionView| {
            [
                session.id.to_string(),
                session.initiator,
                session.from.to_string(),
                session.target.unwrap_or(session.kind),
                session.route.unwrap_or("-".to_owned()),
                session.next_hop.map_or("-".to_owned(), |address| address.to_string()),
                session.connections.len().to_string(),
                output::size(session.bytes_read),
                output::size(session.bytes_written),
                session.started,
            ]
        };
        let titles = [
            "ID",
            "INITIATOR",
            "FROM",
            "TARGET",
            "ROUTE",
            "NEXT HOP",
            "CONNS",
            "READ",
            "WRITTEN",
            "SINCE",
        ];
        output::table(titles, sessions.into_iter().map(row), "No sessions.")
    }
}
