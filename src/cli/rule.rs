use reqwest::Method;
use serde_json::Value;

use super::client::{Changing, Place};
use super::{Outcome, output};
use crate::table::Rule;

/// The subcommands of `rule`.
#[derive(clap::Subcommand)]
pub enum RuleCommand {
    /// Add a policy or a fault, last unless --before is given
    Add {
        #[command(flatten)]
        rule: Box<Rule>,
        /// Put the rule ahead of this one
        #[arg(long, value_name = "RULE")]
        before: Option<String>,
    },
    /// List the rules in order, with their hits
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove a rule, releasing what it holds
    Remove { name: String },
    /// Remove every fault; policies stay
    Reset,
}

fn row(rule: &Value) -> [String; 6] {
    const COLUMNS: [&str; 6] = ["name", "match", "action", "hits", "state", "fault"];
    let [name, condition, mut action, hits, state, fault] =
        COLUMNS.map(|key| output::cell(&rule[key]));
    let details =
        rule.as_object().into_iter().flatten().filter(|(key, _)| !COLUMNS.contains(&key.as_str()));
    action.extend(details.map(|(key, value)| format!(" {key}={}", output::cell(value))));
    [
        name,
        condition,
        action,
        hits,
        state,
        if fault == "true" { "FAULT" } else { "policy" }.to_owned(),
    ]
}

impl RuleCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Add { rule, before } => client.add("rules", &rule, before).await,
            Self::List { json } => {
                client
                    .list(
                        "rules",
                        json,
                        ["NAME", "MATCH", "ACTION", "HITS", "STATE", "KIND"],
                        row,
                        "No rules.",
                    )
                    .await
            }
            Self::Remove { name } => client.remove("rules", &name).await,
            Self::Reset => client.change(client.request(Method::DELETE, &["faults"])).await,
        }
    }
}
