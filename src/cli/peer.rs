use std::path::PathBuf;

use serde_json::{Value, json};

use super::client::{Changing, Client, Place};
use super::{Failure, Outcome, absolute, output};
use crate::api::Site;
use crate::login::chap::Secret;
use crate::table::{EntryName, Peer};

/// The subcommands of `peer`.
#[derive(clap::Subcommand)]
pub enum PeerCommand {
    /// Register another switch's console, for --peer, topology and this console
    Add {
        name: EntryName,
        /// Its address, its link with #token=, or trunk:NAME if it dials this switch
        #[arg(value_name = "URL")]
        address: String,
        /// A token from `token add` there; other users can read a command line, so prefer the variable
        #[arg(long, env = "ISCSI_SWITCH_PEER_TOKEN", hide_env_values = true)]
        peer_token: Option<String>,
        /// The authorities to trust for HTTPS, as a PEM file on the switch's host [default: the system's]
        #[arg(long, value_name = "FILE")]
        ca: Option<PathBuf>,
    },
    /// List the peers, and whether they answer
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Forget a peer
    Remove { name: String },
}

/// The arguments of `topology`.
#[derive(clap::Args)]
pub struct Topology {
    /// Print a JSON array
    #[arg(long)]
    json: bool,
}

fn state(site: &Site) -> String {
    site.error.as_ref().map_or("up".to_owned(), |why| format!("down: {why}"))
}

async fn sites(client: &Client) -> Result<Vec<Site>, Failure> {
    client.call(client.get("topology")).await
}

impl PeerCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Add { name, address, peer_token, ca } => {
                let (url, in_link) = address
                    .split_once("#token=")
                    .map_or((&*address, None), |(url, token)| (url, Some(token)));
                let token =
                    peer_token.as_deref().or(in_link).map(|token| Secret(token.trim().to_owned()));
                if token.is_none() {
                    return Err(Failure::BadInput(
                        "give a token of that switch in ISCSI_SWITCH_PEER_TOKEN or --peer-token"
                            .to_owned(),
                    ));
                }
                let ca = absolute("--ca", ca)?;
                client
                    .add(
                        "peers",
                        &Peer { name: name.clone(), url: url.to_owned(), token, ca },
                        None,
                    )
                    .await?;
                let added = sites(&client)
                    .await?
                    .into_iter()
                    .find(|site| site.peer.as_deref() == Some(name.as_str()));
                added
                    .map_or(Ok(()), |site| output::line(format_args!("{name} is {}", state(&site))))
            }
            Self::List { json } => {
                let (mut peers, sites): (Vec<Value>, _) =
                    (client.call(client.get("peers")).await?, sites(&client).await?);
                for peer in &mut peers {
                    let site =
                        sites.iter().find(|site| site.peer.as_deref() == peer["name"].as_str());
                    peer["state"] = site.map_or("this switch".to_owned(), state).into();
                }
                let rows = peers
                    .iter()
                    .map(|peer| ["name", "url", "state"].map(|key| output::cell(&peer[key])));
                if json {
                    output::json(&peers)
                } else {
                    output::table(["NAME", "URL", "STATE"], rows, "No peers.")
                }
            }
            Self::Remove { name } => client.remove("peers", &name).await,
        }
    }
}

impl Topology {
    pub async fn run(self, place: &Place) -> Outcome {
        let sites = sites(&place.client()?).await?;
        if self.json {
            return output::json(&sites);
        }
        let name = |site: &Site| site.peer.clone().unwrap_or(site.name.clone());
        let mut rows = Vec::new();
        for site in &sites {
            rows.push([
                name(site),
                String::new(),
                String::new(),
                site.sessions.to_string(),
                state(site),
            ]);
            for link in &site.links {
                let (health, end) =
                    (json!(link.health), link.site.and_then(|index| sites.get(index)));
                rows.push([
                    String::new(),
                    output::cell(&health),
                    end.map_or("-".to_owned(), name),
                    link.sessions.to_string(),
                    output::health(&health),
                ]);
            }
        }
        output::table(["SWITCH", "NEXT HOP", "LEADS TO", "SESSIONS", "STATE"], rows.into_iter(), "")
    }
}
