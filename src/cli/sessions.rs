use std::path::PathBuf;

use reqwest::Method;

use super::client::{Client, Place};
use super::trace::CaptureFile;
use super::{Outcome, output};
use crate::api::{Nexus, Stage};
use crate::health::State;
use crate::load::{Leg, TimeSplit};
use crate::printable::seconds;
use crate::switch::SessionView;

/// The arguments and subcommands of `sessions`.
#[derive(clap::Args)]
pub struct Sessions {
    #[command(subcommand)]
    command: Option<SessionCommand>,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Args)]
struct Which {
    /// Include discovery sessions and logins under way
    #[arg(long)]
    all: bool,
    /// List the sessions that have ended, and why
    #[arg(long, conflicts_with = "all")]
    ended: bool,
}

#[derive(clap::Subcommand)]
enum SessionCommand {
    /// List the sessions, as `sessions` alone does
    List(Which),
    /// Show a live or ended session: its keys, findings and last PDUs
    Show {
        id: u64,
        /// Write the last PDUs to a capture
        #[arg(long, value_name = "FILE.pcapng")]
        write: Option<PathBuf>,
    },
    /// Show a session at each peer that carries it
    Follow { id: u64 },
    /// Cut a session, or one connection of it
    Close { id: u64 },
    /// Ask the initiator to log out, and cut the session if it has not after 10 seconds
    Logout { id: u64 },
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

/// The initiator's and the target's. Addresses stand in where the login was not seen.
pub fn names(session: &SessionView) -> [String; 2] {
    match session.observed && session.initiator.is_empty() {
        true => [session.from.ip().to_string(), session.via.clone().unwrap_or_default()],
        false => {
            [session.initiator.clone(), session.target.clone().unwrap_or(session.kind.clone())]
        }
    }
}

impl Sessions {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        match self.command {
            Some(SessionCommand::Show { id, write }) => {
                show(&client, &id.to_string(), self.json, write).await
            }
            Some(SessionCommand::Follow { id }) => follow(&client, id, self.json).await,
            Some(SessionCommand::Close { id }) => dismiss(&client, id, "close", "Closed").await,
            Some(SessionCommand::Logout { id }) => {
                dismiss(&client, id, "logout", "Asked for a logout on").await
            }
            Some(SessionCommand::List(Which { all, ended })) => {
                let which = Which { all: all || self.which.all, ended: ended || self.which.ended };
                which.list(&client, self.json).await
            }
            None => self.which.list(&client, self.json).await,
        }
    }
}

impl Which {
    async fn list(&self, client: &Client, json: bool) -> Outcome {
        let sessions: Vec<SessionView> = client
            .call(client.get("sessions").query(&[("all", self.all), ("ended", self.ended)]))
            .await?;
        if json {
            return output::json(&sessions);
        }
        if self.ended {
            let row = |session: SessionView| {
                let [initiator, target] = names(&session);
                let (time, reason) =
                    session.ended.map(|ended| (ended.time, ended.reason)).unwrap_or_default();
                [session.id.to_string(), time, initiator, session.from.to_string(), target, reason]
            };
            return output::table(
                ["ID", "ENDED", "INITIATOR", "FROM", "TARGET", "WHY"],
                sessions.into_iter().map(row),
                "No session has ended.",
            );
        }
        let row = |session: SessionView| {
            let [initiator, target] = names(&session);
            [
                session.id.to_string(),
                initiator,
                session.from.to_string(),
                target,
                or_dash(session.route.or(session.observed.then(|| "(observed)".to_owned()))),
                or_dash(session.next_hop.map(|address| address.to_string()).or(session.via)),
                session.connections.len().to_string(),
                output::size(session.bytes_read),
                output::size(session.bytes_written),
                session.findings.to_string(),
                session.started,
                or_dash(session.health.map(State::name)),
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
            "FINDINGS",
            "SINCE",
            "HEALTH",
        ];
        output::table(titles, sessions.into_iter().map(row), "No sessions.")
    }
}

async fn follow(client: &Client, id: u64, json: bool) -> Outcome {
    let nexus =
        Nexus::of(client.call(client.request(Method::GET, &["sessions", &id.to_string()])).await?);
    let stages: Vec<Stage> = client.call(client.get("stages").query(&nexus)).await?;
    if json {
        return output::json(&stages);
    }
    let name = |stage: &Stage| stage.peer.clone().unwrap_or("(here)".to_owned());
    let times: Vec<_> = stages
        .iter()
        .filter_map(|stage| Some((name(stage), stage.session.time.clone()?)))
        .collect();
    let row = |stage: Stage| {
        let (name, session) = (name(&stage), stage.session);
        let latency = (session.completed > 0)
            .then(|| format!("{:.2} ms", session.latency_sum * 1000.0 / session.completed as f64));
        let state = session.ended.map_or(session.state, |ended| ended.reason);
        [
            name,
            session.id.to_string(),
            or_dash(session.route),
            or_dash(session.via),
            session.commands.to_string(),
            or_dash(latency),
            state,
        ]
    };
    output::table(
        ["SWITCH", "ID", "ROUTE", "NEXT HOP", "COMMANDS", "LATENCY", "STATE"],
        stages.into_iter().map(row),
        "A discovery session ends at its first switch.",
    )?;
    times.iter().try_for_each(|(switch, time)| print_time(&format!("At {switch}, a"), time))
}

/// `opening` starts a sentence about a read or a write.
fn print_time(opening: &str, time: &TimeSplit) -> Outcome {
    let parts = [time.host, time.switch, time.network, time.target];
    let [host, switch, network, target] = parts.map(seconds);
    output::line("")?;
    output::line(format_args!(
        "{opening} read or write of the last minute took {}: host {host}, switch {switch}, network \
         {network}, target {target}",
        seconds(parts.iter().sum())
    ))?;
    let legs = [("host", Some(&time.host_leg)), ("next hop", time.hop_leg.as_ref())];
    legs.into_iter().filter_map(|(end, leg)| Some((end, leg?))).try_for_each(|(end, leg)| {
        let Leg { round_trip, sent, resent, .. } = leg;
        let round_trip = match *round_trip > 0.0 {
            true => format!("a round trip of {}; ", seconds(*round_trip)),
            false => String::new(),
        };
        output::line(format_args!(
            "  To the {end}: {round_trip}{resent} of {sent} packets sent again"
        ))
    })
}

async fn dismiss(client: &Client, id: u64, how: &str, done: &str) -> Outcome {
    let answer: serde_json::Value =
        client.call(client.request(Method::POST, &["sessions", &id.to_string(), how])).await?;
    let count = &answer["connections"];
    output::line(format_args!("{done} {count} connection{}.", if count == 1 { "" } else { "s" }))
}

async fn show(client: &Client, id: &str, json: bool, write: Option<PathBuf>) -> Outcome {
    let records = async |format| {
        let response = client
            .open(
                client
                    .request(Method::GET, &["sessions", id, "trace"])
                    .query(&[("format", format)]),
            )
            .await?;
        response.bytes().await.map_err(|error| client.unreachable(&error))
    };
    if let Some(path) = write {
        let capture = records("pcapng").await?;
        return CaptureFile::create(&path)?.add(&capture);
    }
    let session: SessionView = client.call(client.request(Method::GET, &["sessions", id])).await?;
    if json {
        let mut whole = serde_json::json!(session);
        let lines = records("json").await?;
        whole["records"] = serde_json::Deserializer::from_slice(&lines)
            .into_iter::<serde_json::Value>()
            .filter_map(Result::ok)
            .collect();
        return output::json(&whole);
    }
    let SessionView { from, started, commands, errors, .. } = &session;
    let ([initiator, target], observed) =
        (names(&session), if session.observed { "observed " } else { "" });
    output::line(format_args!(
        "Session {id}: {initiator} at {from} to {target}, {observed}since {started}"
    ))?;
    output::line(format_args!(
        "{commands} commands, {errors} failed; {} read, {} written",
        output::size(session.bytes_read),
        output::size(session.bytes_written)
    ))?;
    if let Some(savings) = &session.savings {
        output::line(format_args!("Trunk: {}", savings.summary()))?;
        savings.hindrance.iter().try_for_each(|why| output::line(format_args!("Note: {why}")))?;
    }
    session.time.as_ref().map_or(Ok(()), |time| print_time("A", time))?;
    for connection in session.connections {
        output::line("")?;
        output::line(match connection.ended {
            Some(ended) => {
                format!("Connection {} ended at {}: {}", connection.id, ended.time, ended.reason)
            }
            None => format!("Connection {} is open", connection.id),
        })?;
        let rows = connection
            .negotiation
            .into_iter()
            .map(|key| [key.key, or_dash(key.initiator), or_dash(key.target), or_dash(key.agreed)]);
        output::table(["KEY", "INITIATOR", "TARGET", "AGREED"], rows, "No keys were seen.")?;
    }
    output::line("").and(output::raw(&records("text").await?))
}
