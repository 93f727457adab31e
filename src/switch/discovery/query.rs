//! Asks upstreams, in an initiator's name, which targets they have.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, timeout, timeout_at};

use super::places::locate;
use super::sources::Sources;
use crate::initiator::{self, Session, TargetError};
use crate::login::{Offer, Refusal, Requester};
use crate::pdu::{LoginStatus, Pdu, text};
use crate::relay::close_reason::CloseReason;
use crate::switch::login::context::LoginContext;
use crate::switch::upstream::choice::Plan;
use crate::switch::upstream::dial::{Dialer, FirstResponse};
use crate::switch::upstream::discovery_isid;
use crate::switch::upstream::listings::{LastListing, Listing, UpstreamKey};
use crate::switch::upstream::loop_detection::LOOP_STATUS;
use crate::table::{NextHop, Route};
use crate::trace::{Event, Party, Severity};

/// How long a silent upstream can hold up the others' answers.
pub const QUERY_TIME: Duration = Duration::from_secs(3);
const LOGOUT_TIME: Duration = Duration::from_millis(500);
const UPSTREAMS_AT_ONCE: usize = 128;
/// Of one discovery.
pub const MAX_FINDINGS: usize = 16;
/// A query that is too late for its own discovery goes on, so that the next one has its list.
static LATE_QUERIES: Semaphore = Semaphore::const_new(256);

/// Why an upstream did not list its targets.
#[derive(Clone)]
pub struct Failure {
    /// The upstream's own answer, if it refused the login.
    pub status: Option<LoginStatus>,
    pub reason: String,
}

/// One upstream's list, or why there is none.
pub type Answer = Result<Arc<Listing>, Failure>;

/// What the upstreams said when they were asked together.
pub struct Answers {
    pub time: Instant,
    pub by_upstream: HashMap<UpstreamKey, Answer>,
    is_for_a_switch: bool,
}

impl Failure {
    pub fn outage(reason: String) -> Self {
        Self { status: None, reason }
    }

    /// Whether it failed for a reason of its own, and not because of who asked.
    pub fn is_outage(&self) -> bool {
        self.status.is_none_or(|status| status.is_target_error() && status != LOOP_STATUS)
    }

    pub fn wants_authentication(&self) -> bool {
        self.status == Some(LoginStatus::AUTHENTICATION_FAILURE)
    }

    pub fn event(&self, consequence: &str) -> Event {
        let is_routine = self.status == Some(LOOP_STATUS);
        let severity = if is_routine { Severity::Info } else { Severity::Warning };
        let message = format!("upstream: {}; {consequence}", self.reason);
        Event::new("discovery-failed", severity, message).by(Party::Target)
    }
}

impl Answers {
    pub fn failure_of(&self, route: &Route) -> Option<&Failure> {
        self.by_upstream.get(&UpstreamKey::of(route))?.as_ref().err()
    }

    /// An empty list would make initiators forget their targets, so a total failure must be an error.
    pub fn check_any(&self, login: &mut LoginContext<'_>) -> Result<(), CloseReason> {
        let failures = self.by_upstream.values().map(|answer| answer.as_ref().err());
        let failures: Vec<_> = failures.collect::<Option<_>>().unwrap_or_default();
        let Some(first) = failures.first() else { return Ok(()) };
        for failure in failures.iter().take(MAX_FINDINGS) {
            login.leg.monitor.tell(failure.event("discovery could not list its targets"));
        }
        let shared = first.status.filter(|_| failures.iter().all(|f| f.status == first.status));
        let status = shared.unwrap_or(LoginStatus::SERVICE_UNAVAILABLE);
        let is_routine = status == LOOP_STATUS && self.is_for_a_switch;
        let refusal = Refusal::new(status, "no upstream listed its targets");
        Err(CloseReason {
            severity: if is_routine { Severity::Info } else { Severity::Warning },
            ..CloseReason::refused(Party::Target, refusal)
        })
    }
}

/// One question to one upstream.
#[derive(Clone)]
pub struct Query {
    pub dialer: Dialer,
    pub sources: Arc<Sources>,
    /// When the discovery goes on without it.
    pub wanted_by: Instant,
    pub deadline: Instant,
}

/// Asks all upstreams but one. A switch that is asking gets the answers before it gives up.
pub async fn ask_all(
    login: &LoginContext<'_>,
    sources: &Arc<Sources>,
    except: Option<&UpstreamKey>,
) -> Answers {
    let (patience, now) = (discovery_isid::patience(login.identity.isid), Instant::now());
    let longest = login.switch.settings.upstream_time();
    let wait = QUERY_TIME.min(patience.map_or(longest, |patience| patience.mul_f64(0.8)));
    let (wanted_by, deadline) = (now + wait, now + longest);
    let is_asked = |route: &&Arc<Route>| except.is_none_or(|key| *key != UpstreamKey::of(route));
    let routes: Vec<_> = sources.upstreams.iter().filter(is_asked).cloned().collect();
    let (sender, mut receiver) = mpsc::channel(UPSTREAMS_AT_ONCE);
    if let Some(first) = routes.first() {
        let (dialer, sources) = (login.dialer(first.clone()), sources.clone());
        let query = Query { dialer, sources, wanted_by, deadline };
        tokio::spawn(query.run_along(routes.clone(), sender));
    } else {
        drop(sender);
    }

    // With nothing else to list, a slow upstream has all the initiator's time.
    let mut is_empty = sources.local.is_empty() && except.is_none() && patience.is_none();
    let mut by_upstream = HashMap::new();
    while let Ok(Some((upstream, answer))) =
        timeout_at(if is_empty { deadline } else { wanted_by }, receiver.recv()).await
    {
        is_empty &= answer.as_ref().is_err_and(Failure::is_outage);
        by_upstream.insert(upstream, answer);
    }
    for route in routes {
        let late =
            || format!("route {}: {} did not list its targets in time", route.name, route.via[0]);
        by_upstream.entry(UpstreamKey::of(&route)).or_insert_with(|| Err(Failure::outage(late())));
    }
    Answers { time: Instant::now(), by_upstream, is_for_a_switch: patience.is_some() }
}

impl Query {
    async fn run_along(
        self,
        routes: Vec<Arc<Route>>,
        answers: mpsc::Sender<(UpstreamKey, Answer)>,
    ) {
        let answers = &answers;
        let wanted = routes.into_iter().take_while(|_| !answers.is_closed());
        let queries = wanted.map(|route| Self { dialer: self.dialer.along(route), ..self.clone() });
        let run = |query: Self| async move {
            let route = &query.dialer.route;
            let mut asking = pin!(query.ask());
            let answer = tokio::select! {
                answer = &mut asking => answer,
                () = answers.closed() => match LATE_QUERIES.try_acquire() {
                    // The initiator is about to need a fixed source port.
                    Ok(_turn) if !route.via.iter().any(NextHop::has_fixed_port) => asking.await,
                    _ => return,
                },
            };
            let (memory, asker) =
                (&query.dialer.next_hops.last_listings, query.sources.asker(route));
            match answer.clone() {
                Ok(listing) => {
                    memory.remember(asker, LastListing { listing, is_behind_chap: false })
                }
                Err(failure) if failure.is_outage() => {}
                Err(_) if memory.recall(&asker).is_some_and(|last| last.is_behind_chap) => {}
                Err(_) => memory.forget(&asker),
            }
            let _ = answers.send((UpstreamKey::of(route), answer)).await;
        };
        stream::iter(queries).for_each_concurrent(UPSTREAMS_AT_ONCE, run).await;
    }

    async fn ask(&self) -> Answer {
        let (listing, hop) = self.ask_first_hop().await?;
        Ok(self.or_from_backups(listing, hop).await)
    }

    /// A passive controller may list nothing, and its partner all.
    pub async fn or_from_backups(
        &self,
        mut listing: Arc<Listing>,
        mut hop: NextHop,
    ) -> Arc<Listing> {
        let mut query = Self { deadline: self.wanted_by - LOGOUT_TIME, ..self.clone() };
        while listing.names.is_empty() && query.dialer.route.via.len() > 1 {
            let mut rest = Route::clone(&query.dialer.route);
            rest.via.retain(|other| *other != hop);
            query.dialer = query.dialer.along(rest.into()).aside();
            let Ok(answer) = query.ask_first_hop().await else { break };
            (listing, hop) = answer;
        }
        listing
    }

    /// Also returns the next hop that answered.
    async fn ask_first_hop(&self) -> Result<(Arc<Listing>, NextHop), Failure> {
        let Self { dialer, sources, .. } = self;
        let accounts = dialer.route.upstream_accounts();
        let has_account = accounts.is_some();
        let mut offer = Offer { accounts, ..initiator::discovery_offer(sources.initiator()) };
        let hops = u32::try_from(dialer.route.via.len()).unwrap_or(u32::MAX).max(1);
        discovery_isid::mark(&mut offer.identity.isid, self.plan().head_starts / hops);
        let requester = Requester::new(offer);
        let contact = match dialer.reach(self.plan(), &requester.first()).await {
            // LIO closes without a word unless it is offered the CHAP that it demands.
            Err(error) if error.has_hung_up && !has_account => {
                let contact = dialer.reach(self.plan(), &offering_chap(&requester.first())).await;
                contact.ok().filter(|contact| chooses_chap(&contact.response)).ok_or(error)
            }
            contact => contact,
        };
        let FirstResponse { upstream, response } =
            contact.map_err(|error| Failure::outage(error.to_string()))?;
        let path = upstream.path;
        if !has_account && chooses_chap(&response) {
            return Err(Failure {
                status: Some(LoginStatus::AUTHENTICATION_FAILURE),
                reason: format!("{path} requires authentication"),
            });
        }
        let list = async {
            let mut session = Session::finish_login(upstream.link, requester, response).await?;
            Ok((session.send_targets().await?, session))
        };
        let (records, session) = timeout_at(self.deadline, list)
            .await
            .map_err(|_| Failure::outage(format!("{path} did not list its targets in time")))?
            .map_err(|error| Failure {
                status: match error {
                    // The secret that was refused is the switch's, so the initiator is not to blame.
                    TargetError::Refused(LoginStatus::AUTHENTICATION_FAILURE) if has_account => {
                        Some(LoginStatus::TARGET_ERROR)
                    }
                    TargetError::Refused(status) => Some(status),
                    _ => None,
                },
                reason: format!("{path} {error}"),
            })?;
        log_out(session).await;
        Ok((locate(dialer, sources, &path, records, self.wanted_by).await, path.hop))
    }

    fn plan(&self) -> Plan {
        let left = |until: Instant| until.saturating_duration_since(Instant::now());
        let head_starts = left(self.wanted_by).max(LOGOUT_TIME);
        Plan { head_starts, ..Plan::within(left(self.deadline)) }
    }
}

fn offering_chap(request: &Pdu) -> Pdu {
    let keys = text::with_value(request.data(), "CHAP", |pair| pair.key == "AuthMethod");
    let header = request.header().with_stages(request.header().current_stage(), None);
    Pdu::new(header, keys.unwrap_or_default())
}

fn chooses_chap(response: &Pdu) -> bool {
    text::value(response.data(), "AuthMethod").is_some_and(|method| method != "None")
}

pub async fn log_out(session: Session) {
    let _ = timeout(LOGOUT_TIME, session.log_out()).await;
}
