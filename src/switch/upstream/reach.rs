//! Whether a target answers now by way of some next hop.
//!
//! A switch answers probes itself, however its array fares. So it is asked a second time, about one
//! target, and probes its own next hops to answer. `docs/architecture.md` has the keys.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, timeout, timeout_at};

use super::connect::{self, Upstream};
use super::next_hops::NextHops;
use super::probe;
use super::probes::Answer;
use crate::initiator;
use crate::login::{self, Requester};
use crate::pdu::{IscsiName, Pdu, text};
use crate::table::{Arrival, NextHop, Route};

const INITIATOR: &str = "X-iscsi-switch.Initiator";
const TARGET: &str = "X-iscsi-switch.Target";
const PATIENCE: &str = "X-iscsi-switch.Patience";
const DEPTH: &str = "X-iscsi-switch.Depth";
const REACHES: &str = "X-iscsi-switch.Reaches";
/// How many switches a question may pass. It keeps a loop from multiplying questions.
const MAX_DEPTH: u8 = 4;

/// The best comes last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    No,
    /// Only a login can tell.
    Unknown,
    Yes,
}

/// Whose target is asked about.
pub struct Question<'a> {
    pub route: &'a Route,
    pub from: SocketAddr,
    pub initiator: &'a IscsiName,
    pub target: &'a IscsiName,
    /// The switches that it has passed.
    pub depth: u8,
}

impl Question<'_> {
    /// Any answer of a target counts, even a refusal: it shows that the target runs.
    pub async fn ask(&self, next_hops: &Arc<NextHops>, hop: &NextHop, time: Duration) -> Reach {
        let deadline = Instant::now() + time;
        match probe::ask(next_hops, hop, self.route.upstream_accounts(), time).await {
            Answer::Target(status) if !status.is_target_error() => Reach::Yes,
            Answer::None => Reach::No,
            Answer::Switch if self.depth < MAX_DEPTH => {
                let asked = timeout_at(deadline, self.ask_switch(next_hops, hop, deadline)).await;
                asked.ok().flatten().unwrap_or(Reach::No)
            }
            _ => Reach::Unknown,
        }
    }

    async fn ask_switch(
        &self,
        next_hops: &NextHops,
        hop: &NextHop,
        deadline: Instant,
    ) -> Option<Reach> {
        let _turn = next_hops.probes.turn_to_ask(hop).await;
        let left = || deadline.saturating_duration_since(Instant::now());
        let connected =
            connect::connect_any(next_hops, &probe::from_any_port(hop), left()).await.ok()?;
        let introduction = probe::introduction(next_hops, self.from);
        let mut link = Upstream::open(next_hops, connected, introduction).await.ok()?.link;
        let first = Requester::new(probe::offer()).first();
        let mut keys = first.data().to_vec();
        text::push(&mut keys, INITIATOR, self.initiator);
        text::push(&mut keys, TARGET, self.route.name_upstream(self.target));
        text::push(&mut keys, PATIENCE, left().as_millis());
        text::push(&mut keys, DEPTH, self.depth + 1);
        let response =
            initiator::exchange(&mut link, Pdu::new(*first.header(), keys)).await.ok()?;
        link.close_without_reset();
        Some(match text::value(response.data(), REACHES).as_deref() {
            Some("Yes") => Reach::Yes,
            Some("No") => Reach::No,
            _ => Reach::Unknown,
        })
    }
}

/// The response to another switch's probe.
pub async fn answer_probe(next_hops: &Arc<NextHops>, arrival: Arrival, request: &Pdu) -> Pdu {
    let mut keys = Vec::new();
    match answer_question(next_hops, arrival, request.data()).await {
        Some(Reach::Yes) => text::push(&mut keys, REACHES, "Yes"),
        Some(Reach::No) => text::push(&mut keys, REACHES, "No"),
        Some(Reach::Unknown) | None => {}
    }
    Pdu::new(login::response_to(request.header()), keys)
}

async fn answer_question(
    next_hops: &Arc<NextHops>,
    arrival: Arrival,
    keys: &[u8],
) -> Option<Reach> {
    let name = |key| IscsiName::new(&text::value(keys, key)?).ok();
    let (target, arrival) = (name(TARGET)?, Arrival { initiator: name(INITIATOR)?, ..arrival });
    let depth = text::value(keys, DEPTH)?.parse().ok()?;
    let patience = Duration::from_millis(text::value(keys, PATIENCE)?.parse().ok()?);
    let time = patience.min(next_hops.settings.login_timeout).mul_f64(0.8);
    let table = next_hops.table.snapshot();
    if let Some(local) = table.local_target(&target) {
        return Some(if local.admits(&arrival) { Reach::Yes } else { Reach::No });
    }
    let Some(route) = table.lookup(&arrival, &target) else { return Some(Reach::No) };
    if !next_hops.settings.probes {
        return None;
    }
    let question = Question {
        route,
        from: arrival.from,
        initiator: &arrival.initiator,
        target: &target,
        depth,
    };
    let usable = route.via.iter().filter(|hop| !route.is_drained(hop));
    let mut asks: FuturesUnordered<_> =
        usable.map(|hop| question.ask(next_hops, hop, time)).collect();
    let mut best = Reach::No;
    let _ = timeout(time, async {
        while best != Reach::Yes
            && let Some(reach) = asks.next().await
        {
            best = best.max(reach);
        }
    })
    .await;
    Some(best)
}
