//! This switch and its peers as one picture.

use std::net::SocketAddr;
use std::time::Duration;

use axum::extract::State;
use axum::http::Method;
use axum::{Extension, Json};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};
use utoipa::ToSchema;

use super::access::Caller;
use super::error::Query;
use super::load::with_load;
use super::peers::PeerError;
use super::{Api, peers};
use crate::health;
use crate::switch::{HopView, SessionView, Switch};
use crate::table::{MAX_DOCUMENT, Peer, Snapshot};

/// How long to wait for each peer, so that one that is down does not stall the topology.
const PEER_TIME: Duration = Duration::from_secs(1);

/// One switch in the topology.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Site {
    /// Its own `--name`.
    pub name: String,
    /// Our name for it. None for this switch.
    pub peer: Option<String>,
    /// Why it is down.
    pub error: Option<String>,
    /// Its state, unless it is down or of an earlier release.
    pub health: Option<health::State>,
    pub trunk_key: String,
    /// As it listens, and as it advertises them.
    pub portals: Vec<String>,
    pub sessions: usize,
    pub links: Vec<Link>,
    /// The trunks that it dials, and those that have dialled it.
    pub dialled: Vec<DialledTrunk>,
}

/// The connections of a trunk that stand by.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DialledTrunk {
    pub trunk: String,
    /// Where this switch dials. None if the other switch has dialled them.
    pub address: Option<String>,
    pub ready: usize,
    /// Why there are none.
    pub error: Option<String>,
}

fn dialled_trunks(switch: &Switch, table: &Snapshot) -> Vec<DialledTrunk> {
    let outgoing = switch.dials.lock().clone().into_iter().map(|dial| {
        let (address, ready) = (Some(dial.portal.to_string()), dial.state.lock().standing_by);
        DialledTrunk { trunk: dial.trunk.to_string(), address, ready, error: dial.trouble() }
    });
    let known =
        table.stored.trunks.iter().filter(|trunk| switch.next_hops.dialled.knows(&trunk.key));
    let incoming = known.map(|trunk| {
        let ready = switch.next_hops.dialled.count(&trunk.key);
        let error = (ready == 0).then(|| "it no longer dials in".to_owned());
        DialledTrunk { trunk: trunk.name.to_string(), address: None, ready, error }
    });
    outgoing.chain(incoming).collect()
}

/// One next hop of a site, with its health and traffic.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Link {
    #[serde(flatten)]
    pub health: HopView,
    pub sessions: usize,
    pub commands: u64,
    pub bytes: u64,
    /// The keys that its trunk trusts.
    pub keys: Vec<String>,
    /// The index of the site that it leads to, in a topology.
    pub site: Option<usize>,
}

/// One switch's part in a session.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Stage {
    pub peer: Option<String>,
    pub session: SessionView,
}

fn own_site(Api { switch, .. }: &Api) -> Site {
    let (table, sessions) = (switch.table.snapshot(), switch.sessions.list(false));
    let link = |health: HopView| {
        let carried =
            || sessions.iter().filter(|session| session.via.as_ref() == Some(&health.hop.address));
        let trunk = health.hop.trunk.as_ref().and_then(|name| table.stored.trunk(name));
        Link {
            sessions: carried().count(),
            commands: carried().map(|session| session.completed).sum(),
            bytes: carried().map(|session| session.bytes_read + session.bytes_written).sum(),
            keys: trunk.iter().flat_map(|trunk| &trunk.key).map(ToString::to_string).collect(),
            site: None,
            health,
        }
    };
    let mut portals: Vec<_> = switch
        .portals
        .iter()
        .flat_map(|portal| [Some(portal.listen.into()), portal.advertised(portal.listen)])
        .flatten()
        .map(|address| address.to_string())
        .collect();
    portals.dedup();
    Site {
        name: switch.settings.name.clone(),
        health: Some(switch.health.load().state),
        trunk_key: switch.settings.trunk_key.fingerprint.to_string(),
        portals,
        sessions: sessions.len(),
        links: switch.next_hops.list(&table).into_iter().map(link).collect(),
        dialled: dialled_trunks(switch, &table),
        ..Site::default()
    }
}

pub async fn site(State(api): State<Api>) -> Json<Site> {
    Json(own_site(&api))
}

/// Every peer's answer, all asked at once.
async fn ask_peers<T: DeserializeOwned>(
    api: &Api,
    caller: &Caller,
    path: &str,
    query: &(impl Serialize + Sync),
) -> Vec<(Peer, Result<T, PeerError>)> {
    let ask = async |peer: &Peer| {
        let request = peers::request(api, caller, peer, Method::GET, path)?.query(query);
        let mut response = peers::send(api, peer, request, PEER_TIME).await?;
        let (mut body, deadline) = (Vec::new(), Instant::now() + PEER_TIME);
        while body.len() <= MAX_DOCUMENT
            && let Ok(Ok(Some(chunk))) = timeout_at(deadline, response.chunk()).await
        {
            body.extend_from_slice(&chunk);
        }
        let status = response.status();
        serde_json::from_slice(&body)
            .ok()
            .filter(|_| status.is_success())
            .ok_or(PeerError::NotASwitch(status))
    };
    let peers = api.switch.table.snapshot().stored.peers.clone();
    let answers = futures_util::future::join_all(peers.iter().map(ask)).await;
    peers.into_iter().zip(answers).collect()
}

/// Whether a plain next hop is a portal of the site whose console is at `host`.
fn has_portal(site: &Site, host: Option<&str>, address: &str) -> bool {
    site.portals.iter().any(|portal| {
        let port = portal
            .parse::<SocketAddr>()
            .ok()
            .filter(|portal| portal.ip().is_unspecified())
            .map(|portal| portal.port());
        portal == address
            || host.zip(port).is_some_and(|(host, port)| format!("{host}:{port}") == address)
    })
}

pub async fn topology(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
) -> Json<Vec<Site>> {
    let (mut sites, mut hosts) = (vec![own_site(&api)], vec![None]);
    for (peer, answer) in ask_peers::<Site>(&api, &caller, "site", &()).await {
        let site = answer.unwrap_or_else(|why| Site {
            name: peer.name.to_string(),
            error: Some(why.to_string()),
            ..Site::default()
        });
        // A shared table lists this switch among its own peers.
        if site.trunk_key != sites[0].trunk_key {
            sites.push(Site { peer: Some(peer.name.to_string()), ..site });
            hosts.push(peer.base().ok().and_then(|url| url.host_str().map(str::to_owned)));
        }
    }
    for from in 0..sites.len() {
        let mut links = std::mem::take(&mut sites[from].links);
        for link in &mut links {
            let hop = &link.health.hop;
            link.site = sites.iter().zip(&hosts).position(|(site, host)| match &hop.trunk {
                // Of a site that is down, only its name is known.
                Some(name) if site.error.is_some() => name.eq_ignore_ascii_case(&site.name),
                Some(_) => link.keys.contains(&site.trunk_key),
                None => has_portal(site, host.as_deref(), &hop.address),
            });
        }
        sites[from].links = links;
    }
    Json(sites)
}

/// The identifiers that a session keeps at every hop, by which a peer finds it. Without `target` or
/// `tsih`, they stand for the first session that has the others.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Nexus {
    initiator: String,
    isid: String,
    target: Option<String>,
    tsih: Option<u16>,
    #[serde(default)]
    ended: bool,
}

impl Nexus {
    pub fn of(session: SessionView) -> Self {
        let SessionView { initiator, isid, target, tsih, ended, .. } = session;
        let (target, tsih) = (Some(target.unwrap_or_default()), Some(tsih));
        Self { initiator, isid, target, tsih, ended: ended.is_some() }
    }

    fn fits(&self, session: &SessionView) -> bool {
        let Some(target) = &session.target else { return false };
        (&session.initiator, &session.isid) == (&self.initiator, &self.isid)
            && self.target.as_ref().is_none_or(|wanted| wanted == target)
            && self.tsih.is_none_or(|wanted| wanted == session.tsih)
    }

    /// Takes what was left out from a session that fits, so that no other session fits any more.
    fn narrow_to(&mut self, session: &SessionView) {
        (self.target, self.tsih) = (session.target.clone(), Some(session.tsih));
    }

    fn find(&self, Api { switch, .. }: &Api) -> Option<SessionView> {
        let sessions =
            if self.ended { switch.sessions.list_ended() } else { switch.sessions.list(false) };
        sessions.into_iter().find(|session| self.fits(session)).map(|it| with_load(switch, it))
    }
}

pub async fn part(State(api): State<Api>, Query(nexus): Query<Nexus>) -> Json<Vec<SessionView>> {
    Json(nexus.find(&api).into_iter().collect())
}

/// The same session at every switch that carries it, from the initiator on.
pub async fn stages(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    Query(mut nexus): Query<Nexus>,
) -> Json<Vec<Stage>> {
    let own = nexus.find(&api).inspect(|session| nexus.narrow_to(session));
    let answers = ask_peers::<Vec<SessionView>>(&api, &caller, "nexus", &nexus).await;
    let mut stages: Vec<_> = own.map(|session| Stage { peer: None, session }).into_iter().collect();
    for (peer, answer) in answers {
        let place = |session: &SessionView| {
            (session.id, session.from, session.via.clone(), session.path.clone())
        };
        // A shared table lists this switch among its own peers.
        let theirs = answer
            .into_iter()
            .flatten()
            .filter(|theirs| nexus.fits(theirs))
            .find(|theirs| stages.iter().all(|known| place(&known.session) != place(theirs)))
            .inspect(|theirs| nexus.narrow_to(theirs));
        stages.extend(theirs.map(|session| Stage { peer: Some(peer.name.to_string()), session }));
    }
    // Over trunks, a session's path lists the switches before it, which gives the order. Plain hops
    // have no path, so they are sorted by latency: an earlier switch waits longer than a later one.
    let mean = |session: &SessionView| session.latency_sum / session.completed.max(1) as f64;
    let are_trunked = stages.iter().filter(|stage| stage.session.path.is_empty()).count() <= 1;
    stages.sort_by(|Stage { session: a, .. }, Stage { session: b, .. }| match are_trunked {
        true => a.path.len().cmp(&b.path.len()),
        false => b.via.is_some().cmp(&a.via.is_some()).then(mean(b).total_cmp(&mean(a))),
    });
    Json(stages)
}
