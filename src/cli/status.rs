use super::client::Place;
use super::{Failure, Outcome, output};
use crate::health::{Health, State};

/// The arguments of `status`.
#[derive(clap::Args)]
pub struct Status {
    /// Print a JSON object
    #[arg(long)]
    json: bool,
}

fn print(health: &Health) -> Outcome {
    output::line(health.state.name())?;
    for problem in &health.problems {
        let (state, side, since) = (problem.state.name(), &problem.side, &problem.since);
        output::line("")?;
        output::line(format_args!("{}: {state} since {since}, at the {side}", problem.subject))?;
        output::line(format_args!("  {}", problem.message))?;
    }
    match health.unlisted {
        0 => Ok(()),
        more => output::line("").and(output::line(format_args!("And {more} more problems."))),
    }
}

impl Status {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let health: Health = client.call(client.get("health")).await?;
        let printed = if self.json { output::json(&health) } else { print(&health) };
        // A reader that has had enough, such as `head`, must not turn trouble into success.
        if health.state == State::Ok { printed } else { Err(Failure::Unwell) }
    }
}
