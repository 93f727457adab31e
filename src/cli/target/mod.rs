mod disk;
mod list;

use clap::builder::Resettable;
use reqwest::Method;
use serde_json::{Value, json};

use super::account::AccountReader;
use super::client::{Changing, Client, Place};
use super::{Failure, Outcome, output};
use crate::switch::Applied;
use crate::table::{AddressPattern, NamePattern, Size, parse_target_name};
use disk::Disk;

/// The subcommands of `target`.
#[derive(clap::Subcommand)]
pub enum TargetCommand {
    /// Add a target with one disk
    Add(Box<Add>),
    /// List the local targets and their disks
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove a target and end its sessions; its images stay
    Remove { name: String },
    /// Add, clone, grow and remove a target's disks, also while it is in use
    #[command(subcommand)]
    Lun(LunCommand),
}

#[derive(clap::Subcommand)]
pub enum LunCommand {
    /// Add a disk
    Add(Box<AddLun>),
    /// Add a disk that starts as a copy of a read-only image, and stores only what is written
    #[command(mut_arg("base", |base| base.required(true)))]
    #[command(mut_arg("size", |size| size.required_unless_present(Resettable::Reset)))]
    Clone(Box<AddLun>),
    /// Serve an offline disk's image as it is now, after it was replaced, cut or restored
    Accept { target: String, lun: u16 },
    /// Make a disk larger
    Grow {
        target: String,
        lun: u16,
        /// The new size
        #[arg(long)]
        size: Size,
    },
    /// Take a disk away; its image stays
    Remove { target: String, lun: u16 },
}

#[derive(clap::Args)]
pub struct AddLun {
    target: String,
    #[command(flatten)]
    disk: Disk,
    /// Show it only to these initiators; * and ? are wildcards [default: all of the target's]
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    initiator: Vec<NamePattern>,
    /// Show it only to these of the target's CHAP accounts [default: all]
    #[arg(long, value_name = "USER")]
    chap_user: Vec<String>,
}

#[derive(clap::Args)]
pub struct Add {
    /// Such as iqn.2026-12.com.example:scratch
    name: String,
    #[command(flatten)]
    disk: Disk,
    /// Admit only these initiators; * and ? are wildcards [default: any]
    #[arg(long, value_name = "PATTERN", value_delimiter = ',')]
    initiator: Vec<NamePattern>,
    /// Admit only these addresses [default: any]
    #[arg(long, value_name = "CIDR", value_delimiter = ',')]
    from: Vec<AddressPattern>,
    /// Require CHAP; repeat it for more accounts. Without a secret, one is made and printed
    #[arg(long, value_name = "USER[%SECRET]")]
    chap: Vec<String>,
    /// List the target only to a discovery that logs in with one of its accounts
    #[arg(long, requires = "chap")]
    discovery_chap: bool,
    /// The account with which the target proves itself
    #[arg(long, value_name = "USER[%SECRET]", requires = "chap")]
    mutual_chap: Option<String>,
}

impl TargetCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        let lun_request = |method, target: &str, lun: u16| {
            client.request(method, &["targets", target, "luns", &lun.to_string()])
        };
        let request = match command {
            Self::Add(add) => return add.run(&client).await,
            Self::List { json } => return list::run(&client, json).await,
            Self::Remove { name } => client.request(Method::DELETE, &["targets", &name]),
            Self::Lun(LunCommand::Add(add) | LunCommand::Clone(add)) => {
                let AddLun { target, disk, initiator, chap_user } = *add;
                let targets: Vec<Value> = client.call(client.get("targets")).await?;
                let mut lun = disk.lun(&target, first_free_lun(&targets, &target), &targets);
                (lun.initiator, lun.chap_user) = (initiator, chap_user);
                client.request(Method::POST, &["targets", &target, "luns"]).json(&lun)
            }
            Self::Lun(LunCommand::Accept { target, lun }) => {
                let path = ["targets", &target, "luns", &lun.to_string(), "accept"];
                let applied: Applied = client.call(client.request(Method::POST, &path)).await?;
                output::warnings(&applied);
                return output::line(match applied.dry_run {
                    true => format!("Dry run: LUN {lun} would be online."),
                    false => format!("LUN {lun} is online."),
                });
            }
            Self::Lun(LunCommand::Grow { target, lun, size }) => {
                lun_request(Method::PATCH, &target, lun).json(&json!({ "size": size }))
            }
            Self::Lun(LunCommand::Remove { target, lun }) => {
                lun_request(Method::DELETE, &target, lun)
            }
        };
        client.change(request).await
    }
}

/// The lowest LUN that the target does not have.
fn first_free_lun(targets: &[Value], name: &str) -> u16 {
    let target = targets.iter().find(|target| {
        target["name"].as_str().is_some_and(|listed| listed.eq_ignore_ascii_case(name.trim()))
    });
    let luns = || target.and_then(|target| target["lun"].as_array()).into_iter().flatten();
    (0..u16::MAX).find(|id| luns().all(|lun| lun["id"] != *id)).unwrap_or_default()
}

impl Add {
    async fn run(self, client: &Client) -> Outcome {
        let name = parse_target_name(&self.name).map_err(Failure::bad_input)?;
        let targets: Vec<Value> = match self.disk.is_clone() {
            true => client.call(client.get("targets")).await?,
            false => Vec::new(),
        };
        let lun = self.disk.lun(name.as_str(), 0, &targets);
        let mut target = json!({ "name": name.as_str(), "lun": [lun] });
        for (key, list) in [("initiator", json!(self.initiator)), ("from", json!(self.from))] {
            if list != json!([]) {
                target[key] = list;
            }
        }
        let mut accounts = AccountReader::default();
        let chap = accounts.read("--chap", self.chap)?;
        match &chap[..] {
            [] => {}
            [only] => target["chap"] = json!(only),
            _ => target["chap"] = json!(chap),
        }
        if let Some(account) = accounts.read("--mutual-chap", self.mutual_chap)?.pop() {
            target["mutual_chap"] = json!(account);
        }
        if self.discovery_chap {
            target["discovery_chap"] = true.into();
        }
        client.add("targets", &target, None).await?;
        accounts.print_made(client)
    }
}
