use reqwest::Method;
use reqwest::header::IF_MATCH;
use serde_json::Value;

use super::client::{Changing, Client, Place};
use super::{Failure, Outcome, output};
use crate::api::Site;
use crate::net::Fingerprint;
use crate::table::{EntryName, Trunk};

/// The subcommands of `trunk`.
#[derive(clap::Subcommand)]
pub enum TrunkCommand {
    /// Print this switch's key, which is no secret, for `trunk add` at other switches
    Key,
    /// Trust another switch. Without a key, NAME is a peer, and the two are made to trust each other
    Add {
        name: EntryName,
        /// What `trunk key` prints there; one for each switch of that site. A known NAME gains them
        key: Vec<Fingerprint>,
    },
    /// List the trunks
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Stop trusting a switch, and end its sessions
    Remove { name: String },
}

async fn trunk_to(client: &Client) -> Result<Trunk, Failure> {
    let site: Site = client.call(client.get("site")).await?;
    Ok(Trunk {
        name: site.name.parse().map_err(Failure::failed)?,
        key: vec![site.trunk_key.parse().map_err(Failure::failed)?],
    })
}

/// Adds it unless its key is there, so that a pairing that failed half way can be repeated.
async fn ensure(client: &Client, trunk: Trunk) -> Outcome {
    let known: Vec<Trunk> = client.call(client.get("trunks")).await?;
    match known.iter().find(|known| known.key.contains(&trunk.key[0])) {
        Some(known) => output::line(format_args!("The trunk {} has that key already.", known.name)),
        None => add(client, trunk).await,
    }
}

/// A trunk that is there gains the keys.
async fn add(client: &Client, trunk: Trunk) -> Outcome {
    let (mut table, revision) = client.table().await?;
    let Some(known) = table.trunks.iter_mut().find(|known| known.name.is(trunk.name.as_str()))
    else {
        return client.add("trunks", &trunk, None).await;
    };
    known.key.extend(trunk.key);
    let request = client.request(Method::PUT, &["table"]).header(IF_MATCH, revision);
    client.change(request.json(&table)).await
}

impl TrunkCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Key => output::line(trunk_to(&client).await?.key[0]),
            Self::Add { name, key } if key.is_empty() => {
                if !client.table().await?.0.peers.iter().any(|peer| peer.name.is(name.as_str())) {
                    return Err(Failure::BadInput(format!(
                        "there is no peer named \"{name}\", so give its key too: run `iscsi-switch \
                         trunk key` there, and `iscsi-switch trunk add {name} KEY` here"
                    )));
                }
                let peer = client.of_peer(name.as_str());
                let (ours, theirs) = (trunk_to(&client).await?, trunk_to(&peer).await?);
                output::line(format_args!("At {name}:"))?;
                ensure(&peer, ours).await?;
                output::line("Here:")?;
                ensure(&client, Trunk { name, ..theirs }).await
            }
            Self::Add { name, key } => {
                let ours = trunk_to(&client).await?;
                let is_ours = key == ours.key;
                add(&client, Trunk { name: name.clone(), key }).await?;
                if !is_ours && !client.dry_run {
                    output::remark(format_args!(
                        "{name} must trust this switch too; unless it does, run there: iscsi-switch \
                         trunk add {} {}",
                        ours.name, ours.key[0]
                    ));
                }
                Ok(())
            }
            Self::List { json } => {
                let row = |trunk: &Value| ["name", "key"].map(|key| output::cell(&trunk[key]));
                client.list("trunks", json, ["NAME", "KEY"], row, "No trunks.").await
            }
            Self::Remove { name } => client.remove("trunks", &name).await,
        }
    }
}
