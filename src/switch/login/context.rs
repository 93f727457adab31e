//! What every kind of login needs: the initiator's leg, who it is, and its deadline.

use std::sync::Arc;

use tokio::time::{Instant, timeout_at};

use super::denial::refusal;
use super::initiator_leg::InitiatorLeg;
use crate::auth_failures::MAX_FAILURES;
use crate::clock::Now;
use crate::login::{Identity, Refusal, Responder};
use crate::pdu::{Direction, IscsiName, LoginStatus, Pdu, text};
use crate::relay::close_reason::CloseReason;
use crate::relay::key_policy::{self, Guard};
use crate::rules::RuleSet;
use crate::rules::matcher::Matcher;
use crate::switch::admission::{self, Applicant, Destination, Placement, Proof};
use crate::switch::path::Path;
use crate::switch::portal::{ReachablePortal, reachable_portals};
use crate::switch::sessions::info::{Membership, SessionInfo};
use crate::switch::sessions::registry::Registration;
use crate::switch::state::Switch;
use crate::switch::upstream::dial::Dialer;
use crate::switch::upstream::loop_detection::{VisitedPortals, Waiting};
use crate::table::{Arrival, Route, Snapshot};
use crate::trace::{Event, Party, PduRecord, Severity};

/// A connection whose first login request has been read.
///
/// A normal login calls [`enter`](Self::enter), then
/// [`respond`](Self::respond) and [`next_request`](Self::next_request) in turn, and
/// [`logged_in`](Self::logged_in) at the end. A discovery login calls
/// [`pass_rules`](Self::pass_rules) in place of `enter`.
pub struct LoginContext<'a> {
    pub switch: &'a Arc<Switch>,
    pub leg: &'a mut InitiatorLeg,
    pub registration: &'a Registration,
    pub identity: Identity,
    pub arrival: Arrival,
    pub trail: VisitedPortals,
    /// While it is held, an identical login is suspected of having come round a loop.
    pub waiting: Option<Waiting>,
    pub deadline: Instant,
    /// The account by which the switch itself has authenticated it.
    pub chap_user: Option<String>,
    /// Known once the rules have judged the first request.
    pub guard: Guard,
}

/// Why a login ends that has run past its deadline.
pub fn too_slow(switch: &Switch) -> CloseReason {
    let limit = humantime::format_duration(switch.settings.login_timeout);
    Refusal::initiator_error(format!("it did not finish its login in {limit} (--login-timeout)"))
        .into()
}

impl LoginContext<'_> {
    pub fn portals(&self) -> Vec<ReachablePortal> {
        reachable_portals(&self.switch.portals_for(&self.leg.monitor.labels), &self.arrival)
    }

    /// The next login request, which must come in time and from the same party.
    pub async fn next_request(&mut self) -> Result<Pdu, CloseReason> {
        let request = timeout_at(self.deadline, self.leg.login_request()).await;
        let request = request.map_err(|_| too_slow(self.switch))??;
        self.leg.record_request();
        self.identity.confirm(&request)?;
        Ok(request)
    }

    pub async fn respond(&mut self, response: Pdu) -> Result<(), CloseReason> {
        // The initiator's next try may reach another worker before this task runs again.
        self.waiting.take_if(|_| !response.header().login_status().is_success());
        let sent = timeout_at(self.deadline, self.leg.respond_whole(response)).await;
        sent.map_err(|_| too_slow(self.switch))?
    }

    /// The response to a request of a login in which the switch is the target.
    pub fn answer(&self, responder: &mut Responder, request: &Pdu) -> Result<Pdu, CloseReason> {
        let Some(user) = text::value(request.data(), "CHAP_N") else {
            return Ok(responder.respond(request)?);
        };
        let (auth_failures, from, now) =
            (&self.switch.auth_failures, self.arrival.from.ip(), std::time::Instant::now());
        if auth_failures.are_used_up(from, &user, now) {
            let reason = format!(
                "its CHAP account has failed {MAX_FAILURES} times from this address, and is locked for up to a minute"
            );
            return Err(CloseReason::unavailable(Party::Initiator, reason));
        }
        Ok(responder.respond(request).inspect_err(|_| auth_failures.fail(from, &user, now))?)
    }

    /// Asks the table where a normal login may go, and registers it there. Also returns the session that
    /// it joins.
    pub fn enter(
        &mut self,
        target: &IscsiName,
        request: &Pdu,
    ) -> Result<(Destination, Option<SessionInfo>), CloseReason> {
        let in_force = self.switch.table.in_force();
        let (destination, joined) = self.admit(&in_force.table, target)?;
        let route =
            if let Destination::Routed(route) = &destination { Some(route.clone()) } else { None };
        self.leg.label(|labels| {
            labels.route = route.as_ref().map(|route| route.name.to_string());
            labels.session = joined.as_ref().map_or(labels.session, |session| session.id);
        });
        if self.identity.tsih != 0 {
            self.leg.monitor.note_siblings();
        }
        self.judge(&in_force.rules, request)?;
        let leader = match joined.as_ref().map(|session| &session.placement) {
            Some(Placement::Routed { leader, .. }) => Some(leader.clone()),
            _ => None,
        };
        let state = joined.as_ref().map(|session| session.state.clone()).unwrap_or_default();
        let membership = Membership { route, leader, state };
        self.registration.identify(
            &self.leg.monitor,
            &self.identity,
            membership,
            &self.switch.table,
        );
        self.registration.warn_of_clone(&mut self.leg.monitor, &self.identity);
        Ok((destination, joined))
    }

    /// A login that names a session must be admitted as a connection of that session. So must one that
    /// would replace an authenticated session without authenticating.
    fn admit(
        &self,
        table: &Snapshot,
        target: &IscsiName,
    ) -> Result<(Destination, Option<SessionInfo>), CloseReason> {
        let admit_to = |session: Option<&Placement>| {
            let (labels, identity) = (&*self.leg.monitor.labels, &self.identity);
            admission::admit(table, target, &Applicant { labels, identity, proof: None, session })
        };
        let admit = |session: &SessionInfo| {
            Ok((admit_to(Some(&session.placement))?, Some(session.clone())))
        };
        let sessions = self.switch.sessions.find(&self.identity);
        let own_route = table.lookup(&self.arrival, target);
        // Of several sessions with this TSIH, it means the one on the route that it would take itself.
        let rank = |outcome: &Result<_, _>| match outcome {
            Ok((Destination::Routed(route), _))
                if own_route.is_some_and(|own| Arc::ptr_eq(own, route)) =>
            {
                0
            }
            Ok(_) => 1,
            Err(_) => 2,
        };
        let outcome = sessions.iter().map(admit).min_by_key(rank).unwrap_or_else(|| {
            let replaced = own_route.and_then(|own| {
                let others =
                    self.switch.sessions.authenticated(&self.identity, own.name_upstream(target));
                others.into_iter().find(|other| other.is_open_to(own))
            });
            Ok((admit_to(replaced.as_ref())?, None))
        });
        outcome.map_err(|denial| refusal(&denial, table, target))
    }

    /// Judges the whole first request of a discovery login, and passes it to the monitor.
    pub fn pass_rules(&mut self, request: &Pdu) -> Result<(), CloseReason> {
        self.judge(&self.switch.table.in_force().rules, request)
    }

    fn judge(&mut self, rules: &RuleSet, request: &Pdu) -> Result<(), CloseReason> {
        let (labels, now) = (&self.leg.monitor.labels, Now::read());
        let matcher = Matcher::new(rules, labels, now.instant);
        self.guard = Guard::of(&matcher);
        let verdict =
            matcher.judge_login(labels, &PduRecord::alone(Direction::ToTarget, request), now);
        verdict.findings.into_iter().for_each(|finding| self.leg.monitor.note(finding));
        self.leg.record_marked_request(verdict.marks);
        let denied = |rule| {
            CloseReason::refused(
                Party::Switch,
                Refusal::new(
                    LoginStatus::AUTHORIZATION_FAILURE,
                    format!("rule {rule} denies this login"),
                ),
            )
        };
        verdict.refused_by.map_or(Ok(()), |rule| Err(denied(rule)))
    }

    /// A dialer that logs in along this route in the initiator's name.
    pub fn dialer(&self, route: Arc<Route>) -> Dialer {
        let labels = self.leg.monitor.labels.clone();
        Dialer::new(self.switch.next_hops.clone(), route, self.trail.clone(), labels)
    }

    pub fn logged_in(&mut self, tsih: u16, path: Option<&Path>) {
        let monitor = &mut self.leg.monitor;
        let message = match (path, &monitor.labels.route) {
            (Some(path), Some(route)) => format!("logged in by route {route}, at {path}"),
            _ => "logged in".to_owned(),
        };
        monitor.tell(Event::new("login", Severity::Info, message));
        let meets = key_policy::requirements_met(
            &monitor.negotiated.parameters,
            &monitor.journal.lock().negotiated,
        );
        let proof = Proof { chap_user: self.chap_user.clone(), meets };
        self.registration.establish(monitor, tsih, proof, &self.switch.table);
    }
}
