mod screen;
mod terminal;

use std::io::IsTerminal;
use std::time::Duration;

use serde::Serialize;

use super::client::{Client, Place};
use super::{Failure, Outcome, output};
use crate::api::PartLoad;
use crate::daemon::stop_signal;
use crate::health::Health;
use crate::switch::SessionView;
use screen::Room;
use terminal::{Key, Terminal};

/// The switch has new figures every 3 s.
const REFRESH_EVERY: Duration = Duration::from_millis(1500);
const USUAL_ROWS: usize = 10;

/// The arguments of `top`.
#[derive(clap::Args)]
pub struct Top {
    /// What comes first, after whatever is in trouble
    #[arg(long, value_enum, default_value = "busiest")]
    sort: Order,
    /// Print once and exit, as it does when the output is not a terminal
    #[arg(long)]
    once: bool,
    /// The most rows of each list [default: what fits, or 10 if printed once]
    #[arg(long, value_name = "N")]
    rows: Option<usize>,
    /// Print a JSON object once, with every row
    #[arg(long, conflicts_with = "rows")]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Order {
    Busiest,
    Slowest,
}

/// All that one screen shows.
#[derive(Serialize)]
struct Picture {
    health: Health,
    load: Vec<PartLoad>,
    #[serde(skip)]
    sessions: Vec<SessionView>,
}

impl Picture {
    async fn of(client: &Client) -> Result<Self, Failure> {
        let (health, mut load, of_sessions, sessions): (_, Vec<_>, Vec<_>, _) = tokio::try_join!(
            client.call(client.get("health")),
            client.call(client.get("load")),
            client.call(client.get("load").query(&[("kind", "session")])),
            client.call(client.get("sessions").query(&[("brief", true)])),
        )?;
        load.extend(of_sessions);
        Ok(Self { health, load, sessions })
    }
}

impl Top {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let picture = Picture::of(&client).await?;
        if self.json {
            return output::json(&picture);
        } else if !self.once && std::io::stdout().is_terminal() && std::io::stdin().is_terminal() {
            return self.keep_showing(place, picture).await;
        }
        let room =
            Room { columns: usize::MAX, lines: usize::MAX, rows: self.rows.unwrap_or(USUAL_ROWS) };
        picture.lines(self.sort, room).into_iter().try_for_each(|line| output::line(line.text))
    }

    async fn keep_showing(mut self, place: &Place, mut picture: Picture) -> Outcome {
        let mut stopped = std::pin::pin!(stop_signal()?);
        let mut terminal = Terminal::take_over().map_err(Failure::failed)?;
        // The client is made anew each time, since a switch that restarts may have another port.
        let next_picture = || async {
            tokio::time::sleep(REFRESH_EVERY).await;
            Picture::of(&place.client()?).await
        };
        let (mut next, mut is_stale) = (Box::pin(next_picture()), false);
        loop {
            let (columns, lines) = terminal.size();
            let room = Room { columns, lines: lines - 1, rows: self.rows.unwrap_or(usize::MAX) };
            let footer = match (is_stale, self.sort) {
                (true, _) => "The switch does not answer, so this is old.  q: quit",
                (false, Order::Busiest) => "Busiest first.  s: slowest first  q: quit",
                (false, Order::Slowest) => "Slowest first.  b: busiest first  q: quit",
            };
            terminal.draw(&picture.lines(self.sort, room), footer).map_err(Failure::failed)?;
            tokio::select! {
                () = &mut stopped => return Ok(()),
                key = terminal.next_key() => match key {
                    Key::Quit => return Ok(()),
                    Key::Letter('s') => self.sort = Order::Slowest,
                    Key::Letter('b') => self.sort = Order::Busiest,
                    Key::Letter(_) | Key::Resize => {}
                },
                fetched = &mut next => {
                    (next, is_stale) = (Box::pin(next_picture()), fetched.is_err());
                    picture = fetched.unwrap_or(picture);
                }
            }
        }
    }
}
