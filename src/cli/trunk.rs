use reqwest::Method;
use reqwest::header::IF_MATCH;
use serde_json::Value;

use super::client::{Changing, Client, Place};
use super::{Failure, Outcome, output};
use crate::api::Site;
use crate::net::{Fingerprint, HostPort};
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
        /// Keep connections ready at its portal, since it cannot connect to this switch. A known NAME
        /// needs no key for this, and dials these addresses in place of its own
        #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',')]
        dial: Vec<HostPort>,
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
        dial: Vec::new(),
    })
}

/// Adds it unless its key is there, so that a pairing that failed half way can be repeated.
async fn ensure(client: &Client, trunk: Trunk) -> Outcome {
    let known: Vec<Trunk> = client.call(client.get("trunks")).await?;
    match known.iter().find(|known| known.key.contains(&trunk.key[0])) {
        Some(known) if !trunk.dial.is_empty() => {
            add(client, Trunk { name: known.name.clone(), ..trunk }).await
        }
        Some(known) => output::line(format_args!("The trunk {} has that key already.", known.name)),
        None => add(client, trunk).await,
    }
}

/// A trunk that is there gains the keys, and dials the new addresses in place of its own.
async fn add(client: &Client, trunk: Trunk) -> Outcome {
    let (mut table, revision) = client.table().await?;
    let Some(known) = table.trunks.iter_mut().find(|known| known.name.is(trunk.name.as_str()))
    else {
        return client.add("trunks", &trunk, None).await;
    };
    if !trunk.dial.is_empty() {
        known.dial = trunk.dial;
        known.key.retain(|key| !trunk.key.contains(key));
    }
    known.key.extend(trunk.key);
    let request = client.request(Method::PUT, &["table"]).header(IF_MATCH, revision);
    client.change(request.json(&table)).await
}

impl TrunkCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Key => output::line(trunk_to(&client).await?.key[0]),
            Self::Add { name, key, dial } if key.is_empty() => {
                let (table, _) = client.table().await?;
                if table.trunk(name.as_str()).is_some() && !dial.is_empty() {
                    return add(&client, Trunk { name, key, dial }).await;
                } else if !table.peers.iter().any(|peer| peer.name.is(name.as_str())) {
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
                ensure(&client, Trunk { name, dial, ..theirs }).await
            }
            Self::Add { name, key, dial } => {
                let ours = trunk_to(&client).await?;
                let is_ours = key == ours.key;
                add(&client, Trunk { name: name.clone(), key, dial }).await?;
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
                let site: Site = client.call(client.get("site")).await?;
                let row = |trunk: &Value| {
                    let [name, key] = ["name", "key"].map(|key| output::cell(&trunk[key]));
                    let dialled =
                        site.dialled.iter().filter(|it| it.trunk == name).map(|it| {
                            match (&it.address, &it.error) {
                                (_, Some(error)) => format!("down: {error}"),
                                (Some(address), _) => format!("{} ready at {address}", it.ready),
                                (None, _) => format!("{} ready here", it.ready),
                            }
                        });
                    let dialled = dialled.reduce(|a, b| format!("{a}; {b}"));
                    [name, key, dialled.unwrap_or("-".to_owned())]
                };
                client.list("trunks", json, ["NAME", "KEY", "DIALLED"], row, "No trunks.").await
            }
            Self::Remove { name } => client.remove("trunks", &name).await,
        }
    }
}
