use std::path::PathBuf;

use reqwest::Method;
use serde_json::{Value, json};

use super::account::AccountReader;
use super::client::{Client, Place};
use super::{Failure, Outcome, output};
use crate::table::{AddressPattern, Lun, NamePattern, Size, parse_target_name};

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
    /// Add, grow and remove a target's disks, also while it is in use
    #[command(subcommand)]
    Lun(LunCommand),
}

#[derive(clap::Subcommand)]
pub enum LunCommand {
    /// Add a disk
    Add {
        target: String,
        #[command(flatten)]
        disk: Disk,
    },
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
pub struct Disk {
    /// Such as 10GiB; a missing image is created, sparse
    #[arg(long, required_unless_present = "path")]
    size: Option<Size>,
    /// A file or block device, relative to the switch's disks/ [default: named after the target]
    #[arg(long)]
    path: Option<PathBuf>,
    /// Keep the data in memory, until the switch stops
    #[arg(long, conflicts_with = "path")]
    ram: bool,
    /// The LUN [default: the first free one]
    #[arg(long, value_name = "N")]
    lun: Option<u16>,
    /// 512 or 4096 [default: 512]
    #[arg(long, value_name = "BYTES")]
    block_size: Option<u32>,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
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
    /// Require CHAP; without a secret, one is made and printed
    #[arg(long, value_name = "USER[%SECRET]")]
    chap: Option<String>,
    /// The account with which the target proves itself
    #[arg(long, value_name = "USER[%SECRET]", requires = "chap")]
    mutual_chap: Option<String>,
}

impl TargetCommand {
    pub async fn run(self, place: &Place) -> Outcome {
        let client = place.client()?;
        let lun_request = |method, target: &str, lun: u16| {
            client.request(method, &["targets", target, "luns", &lun.to_string()])
        };
        let request = match self {
            Self::Add(add) => return add.run(&client).await,
            Self::List { json } => return list(&client, json).await,
            Self::Remove { name } => client.request(Method::DELETE, &["targets", &name]),
            Self::Lun(LunCommand::Add { target, disk }) => {
                let lun = disk.lun(&target, first_free_lun(&client, &target).await?);
                client.request(Method::POST, &["targets", &target, "luns"]).json(&lun)
            }
            Self::Lun(LunCommand::Grow { target, lun, size }) => {
                lun_request(Method::PATCH, &target, lun).json(&json!({ "size": size }))
            }
            Self::Lun(LunCommand::Remove { target, lun }) => {
                lun_request(Method::DELETE, &target, lun)
            }
        };
        output::applied(&client.call(request).await?, false)
    }
}

async fn first_free_lun(client: &Client, name: &str) -> Result<u16, Failure> {
    let targets: Vec<Value> = client.call(client.get("targets")).await?;
    let target = targets.iter().find(|target| {
        target["name"].as_str().is_some_and(|listed| listed.eq_ignore_ascii_case(name))
    });
    let luns = || target.and_then(|target| target["lun"].as_array()).into_iter().flatten();
    Ok((0..u16::MAX).find(|id| luns().all(|lun| lun["id"] != *id)).unwrap_or_default())
}

impl Disk {
    fn lun(self, target: &str, first_free: u16) -> Lun {
        let Self { size, path, ram, lun, block_size, read_only } = self;
        let id = lun.unwrap_or(first_free);
        let path = path.or_else(|| {
            (!ram).then(|| {
                format!("{}-{id}.img", target.trim().to_lowercase().replace(':', "_")).into()
            })
        });
        Lun { id, path, ram, size, block_size, read_only, ..Lun::default() }
    }
}

impl Add {
    async fn run(self, client: &Client) -> Outcome {
        let name = parse_target_name(&self.name).map_err(Failure::bad_input)?;
        let lun = self.disk.lun(name.as_str(), 0);
        let mut target = json!({ "name": name.as_str(), "lun": [lun] });
        for (key, list) in [("initiator", json!(self.initiator)), ("from", json!(self.from))] {
            if list != json!([]) {
                target[key] = list;
            }
        }
        let mut accounts = AccountReader::default();
        for (key, account) in [("chap", self.chap), ("mutual_chap", self.mutual_chap)] {
            account.into_iter().for_each(|account| target[key] = json!(accounts.read(account)));
        }
        client.add("targets", &target, None).await?;
        accounts.print_made()
    }
}

async fn list(client: &Client, json: bool) -> Outcome {
    let targets: Vec<Value> = client.call(client.get("targets")).await?;
    if json {
        return output::json(&targets);
    }
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.as_u64().map_or("-".to_owned(), |n| n.to_string()), str::to_owned)
    };
    let row = |target: &Value, lun: &Value| {
        let state = match (lun["offline"].as_str(), lun["read_only"] == true) {
            _ if lun.is_null() => "no disks".to_owned(),
            (Some(why), _) => format!("offline: {why}"),
            (None, read_only) => if read_only { "read-only" } else { "read-write" }.to_owned(),
        };
        let image = if lun["ram"] == true { "(RAM)".to_owned() } else { text(&lun["path"]) };
        let size = lun["bytes"].as_u64().map_or("-".to_owned(), output::size);
        [text(&target["name"]), text(&lun["id"]), size, image, text(&target["chap"]["user"]), state]
    };
    let rows = targets.iter().flat_map(|target| {
        let luns = target["lun"]
            .as_array()
            .filter(|luns| !luns.is_empty())
            .cloned()
            .unwrap_or(vec![Value::Null]);
        luns.into_iter().map(move |lun| row(target, &lun))
    });
    let none = "No local targets. Add one with `iscsi-switch target add NAME --size 10GiB`.";
    output::table(["TARGET", "LUN", "SIZE", "IMAGE", "CHAP", "STATE"], rows, none)
}
