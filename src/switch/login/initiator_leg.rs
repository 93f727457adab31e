//! The initiator's leg while the switch takes one PDU at a time: login, and discovery sessions.

use std::sync::Arc;
use std::time::SystemTime;

use crate::login::audit::Audit;
use crate::login::{self, Joiner, Refusal};
use crate::monitor::ConnectionMonitor;
use crate::net::{Leg, Link, LinkError};
use crate::pdu::{Direction, Header, LoginStatus, Opcode, Pdu, Sn, Stage};
use crate::relay::close_reason::{CloseReason, initiator_lost};
use crate::trace::{Event, Labels, Marks, Party, PduRecord, Severity};

/// The initiator's connection with its monitor. It gives each response its StatSN.
pub struct InitiatorLeg {
    pub link: Link,
    pub monitor: ConnectionMonitor,
    /// The StatSN of the next response. None until the first has gone.
    pub stat_sn: Option<Sn>,
    /// The login request that awaits a response.
    unanswered: Option<Header>,
    /// A request that is kept from the trace until its names are known.
    unrecorded: Option<(Pdu, SystemTime)>,
    pub audit: Box<Audit>,
    has_spoken: bool,
    pub last_response: Header,
}

impl InitiatorLeg {
    pub fn new(link: Link, monitor: ConnectionMonitor) -> Self {
        Self {
            link,
            monitor,
            stat_sn: None,
            unanswered: None,
            unrecorded: None,
            audit: Box::default(),
            has_spoken: false,
            last_response: Header::new(Opcode::LOGIN_RESPONSE),
        }
    }

    pub fn label(&mut self, change: impl FnOnce(&mut Labels)) {
        change(Arc::make_mut(&mut self.monitor.labels));
    }

    /// Passes the last request to the monitor, with the labels as they are now.
    pub fn record_request(&mut self) {
        self.record_marked_request(None);
    }

    pub fn record_marked_request(&mut self, rules: Option<Marks>) {
        if let Some((request, time)) = self.unrecorded.take() {
            let record =
                PduRecord { rules, ..self.monitor.observe(Direction::ToTarget, &request, time) };
            self.monitor.publish(record, &request, time);
        }
    }

    /// The next whole login request. The switch itself asks for the rest of a continued one, since
    /// it must read all of the text before any next hop does.
    pub async fn login_request(&mut self) -> Result<Pdu, CloseReason> {
        let mut joiner = Joiner::default();
        loop {
            let piece = self.login_pdu().await?;
            let header = *piece.header();
            match joiner.add(piece).map_err(Refusal::initiator_error)? {
                Some(whole) => {
                    self.audit.hear(Direction::ToTarget, &whole);
                    return Ok(whole);
                }
                None => self.respond(login::response_to(&header).into()).await?,
            }
        }
    }

    async fn login_pdu(&mut self) -> Result<Pdu, CloseReason> {
        let opcode = self.link.peek_opcode().await.map_err(|error| self.lost_in_login(error))?;
        if !std::mem::replace(&mut self.has_spoken, true) && opcode != Opcode::LOGIN_REQUEST {
            let reason =
                format!("it began with {opcode}, not a Login Request; this port speaks iSCSI only");
            return Err(CloseReason::fault(Party::Initiator, reason));
        }
        let pdu = match self.link.receive().await {
            Ok(pdu) => pdu,
            Err(LinkError::Oversize(oversize)) => {
                self.unanswered = Some(oversize.header);
                return Err(Refusal::initiator_error(oversize).into());
            }
            Err(error) => return Err(self.lost_in_login(error)),
        };
        self.unanswered = Some(*pdu.header());
        self.unrecorded = Some((pdu.clone(), SystemTime::now()));
        if opcode != Opcode::LOGIN_REQUEST {
            let reason = format!("it sent {opcode} before the login was complete");
            return Err(Refusal::new(LoginStatus::INVALID_DURING_LOGIN, reason).into());
        }
        // A target that expects none would read it as text that we have not checked.
        if !pdu.ahs().is_empty() {
            return Err(
                Refusal::initiator_error("its Login Request has an additional header").into()
            );
        }
        Ok(pdu)
    }

    fn lost_in_login(&self, error: LinkError) -> CloseReason {
        let close_reason = CloseReason::fault(Party::Initiator, format!("{error}, during login"));
        // A load balancer's probe connects and closes.
        if self.has_spoken {
            close_reason
        } else {
            CloseReason { severity: Severity::Debug, ..close_reason }
        }
    }

    /// Sends a whole login response under the next StatSN, in several PDUs if it must. The PDU that
    /// completes the login is only queued, so that the session is registered before anyone can join it.
    pub async fn respond_whole(&mut self, response: Pdu) -> Result<(), CloseReason> {
        for (index, piece) in login::split(response).into_iter().enumerate() {
            if index > 0 && !self.login_pdu().await?.data().is_empty() {
                return Err(
                    Refusal::initiator_error("it sent keys in the middle of our response").into()
                );
            }
            match piece.header().transit() {
                Some(Stage::FULL_FEATURE) if piece.header().login_status().is_success() => {
                    self.queue(piece)
                }
                _ => self.respond(piece).await?,
            }
        }
        Ok(())
    }

    /// Sends one PDU under the next StatSN.
    pub async fn respond(&mut self, response: Pdu) -> Result<(), CloseReason> {
        self.queue(response);
        self.link.flush().await.map_err(initiator_lost)
    }

    /// The StatSN that the next response will have.
    pub fn next_stat_sn(&mut self) -> &mut Sn {
        // Most targets start where the initiator expects, so that the legs seldom differ.
        self.stat_sn
            .get_or_insert(self.unanswered.map(|request| request.exp_stat_sn()).unwrap_or_default())
    }

    fn queue(&mut self, response: Pdu) {
        self.record_request();
        let stat_sn = self.next_stat_sn().take();
        self.unanswered = None;
        let response = response.edit(|header| header.with_stat_sn(stat_sn));
        self.last_response = *response.header();
        self.monitor.see(Direction::ToInitiator, &response, SystemTime::now());
        self.link.queue(response);
    }

    /// Answers another switch's probe, which is kept out of traces and counters.
    pub fn answer_unrecorded(&mut self, response: Pdu) -> CloseReason {
        self.unrecorded = None;
        self.link.queue(response);
        CloseReason {
            severity: Severity::Debug,
            ..CloseReason::ordinary(Party::Initiator, "it was a probe")
        }
    }

    /// Queues what the initiator can be told, and records the ending.
    pub fn conclude(&mut self, mut close_reason: CloseReason) -> Event {
        self.record_request();
        match (close_reason.status, self.unanswered) {
            (Some(status), Some(request)) => {
                self.queue(
                    login::response_to(&request).with_flags(0).with_login_status(status).into(),
                );
            }
            _ => close_reason.status = None,
        }
        let event = close_reason.event();
        let name = if self.monitor.refusal.is_some() { "refused" } else { event.name };
        self.monitor.close(Event { name, ..event }, SystemTime::now())
    }
}
