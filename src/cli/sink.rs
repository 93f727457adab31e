use std::path::PathBuf;

use serde_json::Value;

use super::client::{Changing, Client, Place};
use super::{Outcome, absolute, fields, output};
use crate::table::{Destination, EntryName, Framing, Sink, Size, SyslogFormat};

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
    /// The syslog format [default: rfc5424, or rfc3164 for unix://]
    #[arg(long, ignore_case = true)]
    format: Option<SyslogFormat>,
    /// The syslog facility [default: daemon]
    #[arg(long)]
    facility: Option<String>,
    /// The authorities to trust for TLS, as a PEM file on the switch's host [default: the system's]
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The switch's certificate chain, as a PEM file on its host, for a collector that demands one
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// For tcp:// and tls://; syslog-ng's network() needs newline [default: octet-counting]
    #[arg(long, ignore_case = true)]
    framing: Option<Framing>,
    /// The most that a file sink keeps [default: 256MiB]
    #[arg(long, value_name = "SIZE")]
    max_size: Option<Size>,
}

impl SinkCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Add(add) => add.run(&client).await,
            Self::Remove { name } => client.remove("sinks", &name).await,
            Self::List { json } => {
                let titles = ["NAME", "URL", "FILTER", "SENT", "DROPPED", "STATE"];
                client.list("sinks", json, titles, row, "No sinks.").await
            }
        }
    }
}

impl Add {
    async fn run(self, client: &Client) -> Outcome {
        let sink = Sink {
            filter: fields::compile(self.filter.as_deref())?,
            format: self.format,
            facility: self.facility,
            ca: absolute("--ca", self.ca)?,
            cert: absolute("--cert", self.cert)?,
            key: absolute("--key", self.key)?,
            framing: self.framing,
            max_size: self.max_size,
            ..Sink::of_everything(self.name, self.destination)
        };
        client.add("sinks", &sink, None).await
    }
}

fn row(sink: &Value) -> [String; 6] {
    let [name, url, filter, sent, dropped] =
        ["name", "url", "filter", "sent", "dropped"].map(|key| output::cell(&sink[key]));
    let state = sink["error"].as_str().unwrap_or("ok").to_owned();
    [output::entry_name(sink, name), url, filter, sent, dropped, state]
}
