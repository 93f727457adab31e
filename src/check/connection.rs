//! One connection to the target under test. It keeps the numbering, answers pings and records all
//! that comes, so that a case says only what is special about it.

use std::fmt::Display;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::{Duration, Instant};

use bytes::BytesMut;

use super::{CLOSED, Lab, Step, Stop, ensure, fail};
use crate::login::{Joiner, Offer, Parameters, Requester};
use crate::pdu::{AsyncEvent, Direction, Framer, Header, Opcode, Pdu, Sn, Tag, TaskFunction, flag};
use crate::trace::summary;

/// No case needs more, so a target that floods us cannot keep one going.
const MAX_PDUS: usize = 100_000;
const MAX_BYTES: usize = 256 << 20;
/// The logout after a case is not judged, so it gets little time.
const LOGOUT_WAIT: Duration = Duration::from_millis(300);
/// The task tag of the ping in [`Station::optional_answer`]. No case uses it.
const PROBE: Tag = Tag(0x7fff_fffe);

fn is_unprompted(pdu: &Pdu) -> bool {
    pdu.header().itt() == Tag::RESERVED
        && matches!(pdu.opcode(), Opcode::NOP_IN | Opcode::ASYNC_MESSAGE)
}

fn answers_probe(pdu: &Pdu) -> bool {
    (pdu.opcode(), pdu.header().itt()) == (Opcode::NOP_IN, PROBE)
}

/// A logged-in connection on which a case plays the initiator.
///
/// "Station" is UNH-IOL's own word: its test suite calls the tester the "Testing Station".
pub struct Station<'a> {
    pub lab: &'a Lab,
    stream: TcpStream,
    inbox: BytesMut,
    framer: Framer,
    pub agreed: Parameters,
    pub cmd_sn: Sn,
    pub exp_stat_sn: Sn,
    /// While set, ExpStatSN stays at this value, so that the target must keep its responses.
    pub withheld: Option<Sn>,
    pub(super) last_itt: Tag,
    /// Every header that the target has sent.
    pub history: Vec<Header>,
    received_bytes: usize,
    is_open: bool,
}

impl<'a> Station<'a> {
    pub(super) fn log_in(lab: &'a Lab, offer: Offer) -> Step<Self> {
        let (address, timeout) = (&lab.options.url.address, lab.options.timeout);
        let connect = || {
            let mut attempts = address
                .to_string()
                .to_socket_addrs()?
                .map(|address| TcpStream::connect_timeout(&address, timeout));
            let first = attempts.next().unwrap_or(Err(ErrorKind::NotFound.into()));
            let stream = first.or_else(|error| attempts.find_map(Result::ok).ok_or(error))?;
            stream.set_nodelay(true).and(stream.set_write_timeout(Some(timeout))).map(|()| stream)
        };
        let stream = connect()
            .inspect_err(|_| lab.saw_trouble.set(true))
            .or_else(|error| fail("a connection", error))?;
        let mut station = Self {
            lab,
            stream,
            inbox: BytesMut::new(),
            framer: Framer::default(),
            agreed: Parameters::default(),
            cmd_sn: offer.cmd_sn,
            exp_stat_sn: Sn(0),
            withheld: None,
            last_itt: Tag(0),
            history: Vec::new(),
            received_bytes: 0,
            is_open: false,
        };
        let (mut requester, mut joiner) = (Requester::new(offer), Joiner::default());
        let mut next = Some(requester.first());
        while let Some(request) = next {
            let header = *request.header();
            station.send(request)?;
            let response = station.expect(Opcode::LOGIN_RESPONSE)?;
            let status = response.header().login_status();
            ensure(
                status.is_success(),
                "a successful login",
                format_args!("status {:#06x} ({status})", status.0),
            )?;
            next = match joiner.add(response).or_else(|why| fail("a valid login", why))? {
                Some(whole) => requester.next(&whole).or_else(|why| fail("a valid login", why))?,
                None => Some(header.with_stages(header.current_stage(), None).into()),
            };
        }
        station.agreed = requester.heard.parameters;
        (station.framer.digests, station.is_open) = (station.agreed.digests(), true);
        Ok(station)
    }

    /// The last header that came. There is one, since the login has been answered.
    pub fn last(&self) -> Header {
        self.history.last().copied().unwrap_or(Header::new(Opcode::NOP_IN))
    }

    /// Gives a request the next numbers.
    pub fn number(&mut self, request: impl Into<Pdu>) -> Pdu {
        let request: Pdu = request.into();
        let cmd_sn = match request.opcode() {
            Opcode::DATA_OUT | Opcode::SNACK => Sn(0),
            _ if request.header().is_immediate() => self.cmd_sn,
            _ => self.cmd_sn.take(),
        };
        request.edit(|header| {
            header.with_cmd_sn(cmd_sn).with_exp_stat_sn(self.withheld.unwrap_or(self.exp_stat_sn))
        })
    }

    /// Numbers a request and sends it. Returns it as it was sent.
    pub fn send(&mut self, request: impl Into<Pdu>) -> Step<Pdu> {
        let request = self.number(request);
        self.send_as_is(std::slice::from_ref(&request), |_| {}).map(|()| request)
    }

    /// Sends PDUs in one write, after `damage` has been at their bytes.
    pub fn send_as_is(&mut self, requests: &[Pdu], damage: impl FnOnce(&mut Vec<u8>)) -> Step {
        let mut wire = Vec::new();
        for request in requests {
            let header = request.header();
            let is_risky = match header.opcode() {
                Opcode::SCSI_COMMAND => header.has(flag::WRITE),
                Opcode::TASK_REQUEST => header.task_function().0 > TaskFunction::ABORT_TASK_SET.0,
                _ => false,
            };
            assert!(
                !is_risky || self.lab.options.allow_writes,
                "this case must be marked as one that writes"
            );
            self.lab.note(format!("-> {}", summary(Direction::ToTarget, request)));
            request.clone().encode(self.framer.digests, &mut wire);
        }
        damage(&mut wire);
        match self.stream.write_all(&wire) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                Err(self.silent("the target to take our PDUs"))
            }
            // If it has closed, what it said before that is still to be read.
            _ => Ok(()),
        }
    }

    fn silent(&mut self, expected: impl Display) -> Stop {
        self.lab.saw_trouble.set(true);
        self.is_open = false;
        Stop::Silent { expected: expected.to_string() }
    }

    fn ended(&mut self, expected: impl Display, how: &'static str) -> Stop {
        self.lab.saw_trouble.set(true);
        self.lab.note(format!("   the target {how}"));
        self.is_open = false;
        Stop::Ended { expected: expected.to_string(), how }
    }

    /// The next PDU of any kind, or None at the deadline.
    pub fn receive_any(&mut self, expected: impl Display, deadline: Instant) -> Step<Option<Pdu>> {
        let mut chunk = [0; 32 * 1024];
        loop {
            if let Some(pdu) = self
                .framer
                .next(&mut self.inbox, |_, _| false)
                .or_else(|error| fail(&expected, error))?
            {
                return self.record(pdu, expected).map(Some);
            }
            let Some(left) =
                deadline.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())
            else {
                return Ok(None);
            };
            match self
                .stream
                .set_read_timeout(Some(left))
                .and_then(|()| self.stream.read(&mut chunk))
            {
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Ok(0) | Err(_) => return Err(self.ended(expected, CLOSED)),
                Ok(count) => self.inbox.extend_from_slice(&chunk[..count]),
            }
        }
    }

    fn record(&mut self, pdu: Pdu, expected: impl Display) -> Step<Pdu> {
        let header = *pdu.header();
        self.lab.note(format!("<- {}", summary(Direction::ToInitiator, &pdu)));
        self.history.push(header);
        self.received_bytes += pdu.data().len();
        ensure(pdu.is_intact(), "correct digests", "a wrong one")?;
        ensure(
            self.history.len() < MAX_PDUS && self.received_bytes < MAX_BYTES,
            &expected,
            "a flood of other PDUs",
        )?;
        if header.takes_stat_sn()
            && (self.history.len() == 1 || !header.stat_sn().precedes(self.exp_stat_sn))
        {
            self.exp_stat_sn = header.stat_sn().plus(1);
        }
        match header.opcode() {
            Opcode::NOP_IN if header.itt() == Tag::RESERVED && header.ttt() != Tag::RESERVED => {
                drop(self.send(Pdu::ping_answer(&header))?)
            }
            Opcode::ASYNC_MESSAGE if header.async_event() == AsyncEvent::REQUEST_LOGOUT => {
                return Err(self.ended(expected, "asked for a logout"));
            }
            _ => {}
        }
        Ok(pdu)
    }

    /// The next PDU that the target does not send of its own accord, or None after `time`.
    pub fn receive_within(&mut self, expected: impl Display, time: Duration) -> Step<Option<Pdu>> {
        let deadline = Instant::now() + time;
        loop {
            match self.receive_any(&expected, deadline)? {
                Some(pdu) if is_unprompted(&pdu) || answers_probe(&pdu) => {}
                other => return Ok(other),
            }
        }
    }

    /// The answer to a request that the target may ignore. If none comes soon, a ping tells a target
    /// that ignored it from one that is slow or has hung.
    pub fn optional_answer(&mut self, expected: impl Display) -> Step<Option<Pdu>> {
        if let Some(answer) = self.receive_within(&expected, self.lab.options.quiet * 3)? {
            return Ok(Some(answer));
        }
        let ping = Header::new(Opcode::NOP_OUT).with_immediate(true);
        self.send(ping.with_itt(PROBE).with_ttt(Tag::RESERVED))?;
        let expected = format!("{expected}, or else the echo of a ping");
        let deadline = Instant::now() + self.lab.options.timeout;
        loop {
            match self.receive_any(&expected, deadline)? {
                Some(pdu) if is_unprompted(&pdu) => {}
                Some(pdu) => return Ok(Some(pdu).filter(|pdu| !answers_probe(pdu))),
                None => return Err(self.silent(expected)),
            }
        }
    }

    pub fn receive(&mut self, expected: impl Display) -> Step<Pdu> {
        self.receive_within(&expected, self.lab.options.timeout)?
            .ok_or_else(|| self.silent(expected))
    }

    pub fn expect(&mut self, opcode: Opcode) -> Step<Pdu> {
        let pdu = self.receive(opcode)?;
        ensure(pdu.opcode() == opcode, opcode, summary(Direction::ToInitiator, &pdu)).map(|()| pdu)
    }

    pub fn expect_silence(&mut self, expected: &str) -> Step {
        match self.receive_within(expected, self.lab.options.quiet)? {
            Some(pdu) => fail(expected, summary(Direction::ToInitiator, &pdu)),
            None => Ok(()),
        }
    }

    pub fn expect_closed(&mut self) -> Step {
        match self.receive("the connection to be closed") {
            Ok(pdu) => fail("the connection to be closed", summary(Direction::ToInitiator, &pdu)),
            Err(Stop::Ended { how: CLOSED, .. }) => Ok(()),
            Err(other) => Err(other),
        }
    }
}

/// Logs out, so that the target is not left with a session to clean up under the next case.
impl Drop for Station<'_> {
    fn drop(&mut self) {
        if !self.is_open || std::thread::panicking() {
            return;
        }
        let logout = self.task(Opcode::LOGOUT_REQUEST).with_immediate(true);
        let mut wire = Vec::new();
        self.number(logout).encode(self.framer.digests, &mut wire);
        if self
            .stream
            .write_all(&wire)
            .and_then(|()| self.stream.set_read_timeout(Some(LOGOUT_WAIT)))
            .is_ok()
        {
            let _ = self.stream.read(&mut [0; 4096]);
        }
    }
}
