use std::path::PathBuf;

use serde_json::Value;

use super::client::Place;
use super::{Failure, Outcome, fields, output};
use crate::table::{Destination, EntryName, Sink, Size, SyslogFormat};

/// The subcommands of `sink`.
#[derive(clap::Subcommand)]
pub enum SinkCommand {
    /// Ship records to syslog or to a file
    Add(Box<Add>),
    /// List the sinks, with what they have sent and dropped
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Stop a sink; its files stay
    Remove { name: String },
}

#[derive(clap::Args)]
pub struct Add {
    name: EntryName,
    /// udp://HOST, tcp://HOST, tls://HOST, unix:///dev/log or file:trace.jsonl
    #[arg(value_name = "URL")]
    destination: Destination,
    /// Ship only what matches [default: everything]
    #[arg(long, value_name = "EXPR")]
    filter: Option<String>,
    /// The syslog format [default: rfc5424]
    #[arg(long)]
    format: Option<SyslogFormat>,
    /// The syslog facility [default: daemon]
    #[arg(long)]
    facility: Option<String>,
    /// The authorities to trust for TLS, as a PEM file on the switch's host [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The most that a file sink keeps [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    max_size: Option<Size>,
}

impl SinkCommand {
    pub async fn run(self, place: &Place) -> Outcome {
        match self {
            Self::Add(add) => {
                let Add { name, destination: url, filter, format, facility, ca, max_size } = *add;
                let filter = fields::compile(filter.as_deref())?;
                let ca = ca
                    .map(std::path::absolute)
                    .transpose()
                    .map_err(|error| Failure::BadInput(format!("--ca: {error}")))?;
                place
                    .client()?
                    .add("sinks", &Sink { name, url, filter, format, facility, ca, max_size }, None)
                    .await
            }
            Self::Remove { name } => place.client()?.remove("sinks", &name).await,
            Self::List { json } => {
                let row = |sink: &Value| {
                    let [name, url, filter, sent, dropped, error] =
                        ["name", "url", "filter", "sent", "dropped", "error"]
                            .map(|key| output::cell(&sink[key]));
                    [
                        output::entry_name(sink, name),
                        url,
                        filter,
                        sent,
                        dropped,
                        if sink["error"].is_null() { "ok".to_owned() } else { error },
                    ]
                };
                place
                    .client()?
                    .list(
                        "sinks",
                        json,
                        ["NAME", "URL", "FILTER", "SENT", "DROPPED", "STATE"],
                        row,
                        "No sinks.",
                    )
                    .await
            }
        }
    }
}
