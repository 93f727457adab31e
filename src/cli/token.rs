use reqwest::Method;
use serde_json::{Value, json};

use super::client::Place;
use super::{Outcome, output};
use crate::store::Role;
use crate::table::EntryName;

/// The subcommands of `token`.
#[derive(clap::Subcommand)]
pub enum TokenCommand {
    /// Make a token and print it, this once
    Add {
        name: EntryName,
        /// What it may do
        #[arg(long, default_value = "read-only")]
        role: Role,
    },
    /// List the tokens' names
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Revoke a token at once
    #[command(alias = "revoke")]
    Remove { name: String },
}

impl TokenCommand {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        match self {
            Self::Add { name, role } => {
                let made: Value = client
                    .call(
                        client
                            .request(Method::POST, &["tokens"])
                            .json(&json!({ "name": name, "role": role })),
                    )
                    .await?;
                output::line(output::cell(&made["token"]))
            }
            Self::List { json } => {
                let row = |token: &Value| {
                    ["name", "role", "created"].map(|key| output::cell(&token[key]))
                };
                client.list("tokens", json, ["NAME", "ROLE", "CREATED"], row, "No tokens.").await
            }
            Self::Remove { name } => {
                client.open(client.request(Method::DELETE, &["tokens", &name])).await?;
                output::line(format_args!("The token {name} is revoked."))
            }
        }
    }
}
