use reqwest::Method;
use serde_json::Value;

use super::account::{self, AccountReader};
use super::client::{Changing, Client, Place};
use super::{Failure, Outcome, output};
use crate::net::Bind;
use crate::net::savings::Features;
use crate::parse_error::ParseError;
use crate::pdu::IscsiName;
use crate::table::{
    AddressPattern, EntryName, Explanation, HopAddress, HostPattern, NamePattern, NextHop,
    Requirement, Route, Scalar, parse_upstream_name,
};

/// The subcommands of `route`.
#[derive(clap::Subcommand)]
pub enum RouteCommand {
    /// Add a route, last unless --before is given
    Add(Box<Add>),
    /// List the routes in the order in which they are tried
    List {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Remove a route, ending the sessions that only it admits
    Remove { name: String },
    /// Say which route a login would take, and why the earlier ones do not match
    Explain(Explain),
    /// List the next hops with their health
    Hops {
        /// Print a JSON array
        #[arg(long)]
        json: bool,
    },
    /// Send no more logins to a next hop, and ask its sessions to log in again
    Drain {
        /// Its address, or trunk:NAME for a switch that dials this one
        #[arg(value_name = "HOST[:PORT]")]
        hop: HopAddress,
        /// Only in this route [default: in all]
        #[arg(long)]
        route: Option<String>,
        /// Use it again
        #[arg(long)]
        undo: bool,
    },
}

#[derive(clap::Args)]
pub struct Add {
    name: EntryName,
    /// A next hop, or trunk:NAME for a switch that dials this one; repeat it for backups
    #[arg(long, required = true, value_name = "HOST[:PORT]", value_delimiter = ',')]
    via: Vec<HopAddress>,
    /// Our source address: one for all next hops, or one for each
    #[arg(long, value_name = "ADDR[:PORT]", value_delimiter = ',')]
    bind: Vec<Bind>,
    /// The trunk to a next hop that is a switch: one for all next hops, or one for each
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    trunk: Vec<EntryName>,
    /// Send a write's data over the trunks without waiting for the target to ask
    #[arg(long)]
    accelerate: bool,
    /// Compress what crosses the trunks
    #[arg(long)]
    compress: bool,
    /// Admit only logins that come over these trunks [default: any login]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    from_trunk: Vec<EntryName>,
    /// Authenticate initiators here; without a secret, one is made and printed; repeat it for more
    #[arg(long, value_name = "USER[%SECRET]")]
    chap: Vec<String>,
    /// The account with which the switch proves itself to them
    #[arg(long, value_name = "USER[%SECRET]", requires = "chap")]
    mutual_chap: Option<String>,
    /// Log in upstream with this account
    #[arg(long, value_name = "USER%SECRET")]
    upstream_chap: Option<String>,
    /// The account with which the upstream must prove itself
    #[arg(long, value_name = "USER%SECRET", requires = "upstream_chap")]
    upstream_mutual_chap: Option<String>,
    /// The initiator's address or network [default: any]
    #[arg(long, value_name = "CIDR[:PORT]", value_delimiter = ',')]
    from: Vec<AddressPattern>,
    /// The initiator's name; * and ? are wildcards [default: any]
    #[arg(long, value_name = "PATTERN")]
    initiator: Option<NamePattern>,
    /// The target's name; * and ? are wildcards [default: any]
    #[arg(long, value_name = "PATTERN")]
    target: Option<NamePattern>,
    /// The name that the target has at the next hops, if hosts know it by another
    #[arg(long, value_name = "NAME", requires = "target", value_parser = parse_upstream_name)]
    upstream_target: Option<IscsiName>,
    /// The switch's address that the initiator connected to [default: any]
    #[arg(long, value_name = "ADDR[:PORT]", value_delimiter = ',')]
    portal: Vec<AddressPattern>,
    /// Where a next hop may redirect a login, besides its own host
    #[arg(long, value_name = "CIDR|HOST", value_delimiter = ',')]
    redirects: Vec<HostPattern>,
    /// What a login must agree on
    #[arg(long, value_delimiter = ',')]
    require: Vec<Requirement>,
    /// The most that a key may be negotiated to
    #[arg(long, value_name = "KEY=VALUE", value_delimiter = ',', value_parser = key_and_value)]
    cap: Vec<(String, Scalar)>,
    /// End a session that breaks the protocol
    #[arg(long)]
    strict: bool,
    /// Put the route ahead of this one
    #[arg(long, value_name = "ROUTE")]
    before: Option<String>,
}

#[derive(clap::Args, serde::Serialize)]
pub struct Explain {
    /// The initiator's name
    #[arg(long, value_name = "NAME")]
    initiator: String,
    /// The target's name [default: do not judge by target]
    #[arg(long, value_name = "NAME")]
    target: Option<String>,
    /// The initiator's address [default: 127.0.0.1]
    #[arg(long, value_name = "ADDR[:PORT]")]
    from: Option<Bind>,
    /// The switch's address that it connects to [default: the first portal]
    #[arg(long, value_name = "ADDR[:PORT]")]
    portal: Option<Bind>,
    /// The trunk that it comes over [default: none]
    #[arg(long, value_name = "NAME")]
    trunk: Option<String>,
    /// Print a JSON object
    #[arg(long)]
    #[serde(skip)]
    json: bool,
}

fn key_and_value(text: &str) -> Result<(String, Scalar), ParseError> {
    let (key, value) =
        text.split_once('=').ok_or_else(|| ParseError::new("write it as MaxBurstLength=65536"))?;
    Ok((key.trim().to_owned(), Scalar(value.trim().to_owned())))
}

impl RouteCommand {
    pub async fn run(given: Changing<Self>, place: &Place) -> Outcome {
        let (command, client) = given.open(place, Self::List { json: false })?;
        match command {
            Self::Add(add) => add.run(&client).await,
            Self::List { json } => list(&client, json).await,
            Self::Remove { name } => client.remove("routes", &name).await,
            Self::Explain(explain) => explain.run(&client).await,
            Self::Hops { json } => {
                let row = |hop: &Value| [output::cell(hop), output::health(hop)];
                client.list("hops", json, ["NEXT HOP", "STATE"], row, "No next hops.").await
            }
            Self::Drain { hop, route, undo } => {
                let request = client.request(
                    if undo { Method::DELETE } else { Method::POST },
                    &["hops", &hop.to_string(), "drain"],
                );
                client.change(request.query(&[("route", route)])).await
            }
        }
    }
}

impl Add {
    async fn run(self, client: &Client) -> Outcome {
        for (flag, count) in [("--bind", self.bind.len()), ("--trunk", self.trunk.len())] {
            if count > 1 && count != self.via.len() {
                return Err(Failure::BadInput(format!("give one {flag}, or one for each --via")));
            }
        }
        let asked = Features { accelerate: self.accelerate, compress: self.compress };
        let has_trunk = !self.trunk.is_empty() || self.via.iter().any(HopAddress::is_dialled);
        if asked.any() && !has_trunk {
            let message =
                "--accelerate and --compress take a switch at each end, so give --trunk too";
            return Err(Failure::BadInput(message.to_owned()));
        }
        let are_all_dialled = self.via.iter().all(HopAddress::is_dialled);
        let hop = |(index, address): (_, HopAddress)| {
            let mut hop = NextHop::from(address);
            // Where no other next hop takes them, the switch says why this one cannot.
            if !hop.address.is_dialled() || are_all_dialled {
                hop.bind = self.bind.get(index).or(self.bind.first()).copied();
                hop.trunk = self.trunk.get(index).or(self.trunk.first()).cloned().or(hop.trunk);
            }
            NextHop { features: if hop.trunk.is_some() { asked } else { hop.features }, ..hop }
        };
        let mut accounts = AccountReader::default();
        let route = Route {
            name: self.name,
            from: self.from,
            initiator: self.initiator,
            target: self.target,
            portal: self.portal,
            from_trunk: self.from_trunk,
            via: self.via.into_iter().enumerate().map(hop).collect(),
            upstream_target: self.upstream_target,
            drained: Vec::new(),
            redirects: self.redirects,
            require: self.require,
            cap: self.cap.into_iter().collect(),
            strict: self.strict,
            chap: accounts.read("--chap", self.chap)?,
            mutual_chap: accounts.read("--mutual-chap", self.mutual_chap)?.pop(),
            upstream_chap: account::of_upstream("--upstream-chap", self.upstream_chap)?,
            upstream_mutual_chap: account::of_upstream(
                "--upstream-mutual-chap",
                self.upstream_mutual_chap,
            )?,
        };
        client.add("routes", &route, self.before).await?;
        accounts.print_made(client)
    }
}

async fn list(client: &Client, json: bool) -> Outcome {
    let row = |route: &Value| {
        let [name, from, initiator, target, portal, via] =
            ["name", "from", "initiator", "target", "portal", "via"]
                .map(|key| output::cell(&route[key]));
        let target = match route["upstream_target"].is_null() {
            true => target,
            false => format!("{target} -> {}", output::cell(&route["upstream_target"])),
        };
        let guards = output::words(&output::guards(route, &["from", "initiator"]), "-");
        let via = match &route["drained"] {
            Value::Null => via,
            drained => format!("{via} (drained: {})", output::cell(drained)),
        };
        [output::entry_name(route, name), from, initiator, target, portal, guards, via]
    };
    let none = "No routes, so no login at a portal is relayed. Add one with `iscsi-switch route add NAME --via HOST`.";
    client
        .list(
            "routes",
            json,
            ["NAME", "FROM", "INITIATOR", "TARGET", "PORTAL", "GUARDS", "VIA"],
            row,
            none,
        )
        .await
}

impl Explain {
    async fn run(self, client: &Client) -> Outcome {
        let explanation: Explanation = client.call(client.get("explain").query(&self)).await?;
        if self.json {
            return output::json(&explanation);
        }
        for skipped in &explanation.skipped {
            output::line(format_args!("not {}: {}", skipped.route, skipped.reasons.join("; ")))?;
        }
        let via: Vec<_> = explanation.via.iter().map(ToString::to_string).collect();
        match explanation.route {
            None if explanation.local_target_admits == Some(true) => {
                output::line("A local target has that name, and admits the initiator.")
            }
            None if explanation.local_target_admits.is_some() => output::line(
                "A local target has that name, and its `initiator` or `from` refuses the login.",
            ),
            Some(route) => {
                let renamed = explanation.upstream_target.map(|name| format!(", to {name}"));
                let (via, renamed) = (via.join(", then "), renamed.unwrap_or_default());
                output::line(format_args!("Takes route {route}, via {via}{renamed}."))
            }
            None => output::line("No route matches, so the login is refused."),
        }
    }
}
