use serde_json::Value;

use super::client::{Client, Place};
use super::{Failure, Outcome, output};
use crate::api::Site;
use crate::net::Fingerprint;
use crate::table::{EntryName, Trunk};

#[derive(clap::Subcommand)]
pub enum TrunkCommand {
    /// Print this switch's key, which is no secret, for `trunk add` at other switches
    Key,
    /// Trust another switch. Without a key, NAME is a peer, and the two are made to trust each other
    Add {
        name: EntryName,
        /// What `trunk key` prints there; one for each switch of that site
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
    Ok(Trunk { name: site.name.parse()?, key: vec![site.trunk_key.parse()?] })
}

/// Adds it unless its key is there, so that a pairing that failed half way can be repeated.
async fn ensure(client: &Client, trunk: Trunk) -> Outcome {
    let known: Vec<Trunk> = client.call(client.get("trunks")).await?;
    match known.iter().find(|known| known.key.contains(&trunk.key[0])) {
        Some(known) => output::line(format_args!("The trunk {} has that key already.", known.name)),
        None => client.add("trunks", &trunk, None).await,
    }
}

impl TrunkCommand {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        match self {
            Self::Key => output::line(trunk_to(&client).await?.key[0]),
            Self::Add { name, key } if key.is_empty() => {
                let peer = client.of_peer(name.as_str());
                let (ours, theirs) = (trunk_to(&client).await?, trunk_to(&peer).await?);
                output::line(format_args!("At {name}:"))?;
                ensure(&peer, ours).await?;
                output::line("Here:")?;
                ensure(&client, Trunk { name, ..theirs }).await
            }
            Self::Add { name, key } => client.add("trunks", &Trunk { name, key }, None).await,
            Self::List { json } => {
                let row = |trunk: &Value| ["name", "key"].map(|key| output::cell(&trunk[key]));
                client.list("trunks", json, ["NAME", "KEY"], row, "No trunks.").await
            }
            Self::Remove { name } => client.remove("trunks", &name).await,
        }
    }
}
