//! The switches and the target of a run, and logging in through them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::context::{Checked, Context};
use super::hop::Hop;
use super::ledger::{BLOCKS, Disk, LUNS};
use super::path::{Path, Witness};
use super::rule_list::RuleList;
use super::wire::Wire;
use crate::disk::testing::{ManualPool, unit_on};
use crate::login::chap::Authenticator;
use crate::login::{Identity, Key, Kind, Parameters, Responder, Wishes};
use crate::monitor::ConnectionMonitor;
use crate::net::HostPort;
use crate::net::savings::{Features, Savings};
use crate::pdu::{Direction, Header, IscsiName, Opcode, Pdu, PerDirection, Sn, Stage, text};
use crate::relay::acceleration::Budget;
use crate::relay::control::Control;
use crate::relay::send_targets::SendTargets;
use crate::relay::session::SessionState;
use crate::relay::state::{Acceleration, Relay, Setup, Transport};
use crate::scsi::Lun;
use crate::target::testing::Endpoint;
use crate::target::{Admitted, Settings, Target};
use crate::trace::Labels;

const TARGET_NAME: &str = "iqn.2026-12.test:disk";

/// What an initiator keeps between the logins of one session.
pub struct SessionKeys {
    pub tsih: u16,
    pub agreed: Parameters,
    /// Each switch's state for the session.
    states: Vec<SessionState>,
}

/// A connection whose login is complete.
pub struct LoggedIn {
    pub path: usize,
    pub response: Header,
    pub agreed: Parameters,
}

/// Everything but the initiators.
pub struct Network {
    pub switches: Vec<RuleList>,
    /// Every connection that the run has had. Its index is its number in the transcript.
    pub paths: Vec<Path>,
    target: Arc<Target>,
    pub pool: ManualPool,
    settings: Settings,
    target_segment: u32,
    /// Whether the legs differ in StatSN, and SendTargets replies grow.
    rewrites: bool,
    /// For each switch that is the far end of an accelerated trunk, its memory.
    memories: Vec<Option<Arc<Budget>>>,
    /// What acceleration has done in this run.
    pub savings: Arc<Savings>,
}

/// Operational keys for an initiator to offer.
pub fn choose_keys(cx: &mut Context) -> String {
    let choices = &mut cx.choices;
    let burst = choices.pick(&[512, 1024, 4096, 262_144]);
    format!(
        "HeaderDigest={} DataDigest={} InitialR2T={} ImmediateData={} MaxBurstLength={burst} FirstBurstLength={} \
         MaxOutstandingR2T={} MaxRecvDataSegmentLength={} ErrorRecoveryLevel={} MaxConnections=4",
        choices.pick(&["None", "None", "CRC32C"]),
        choices.pick(&["None", "None", "CRC32C"]),
        choices.pick(&["Yes", "No"]),
        choices.pick(&["Yes", "Yes", "No"]),
        choices.pick(&[512, 2048, 65536]).min(burst),
        choices.pick(&[1, 4]),
        choices.pick(&[512, 2048, 8192]),
        choices.pick(&[0, 0, 0, 1, 2]),
    )
}

impl Network {
    pub fn new(cx: &mut Context) -> Self {
        let target = Target::new(IscsiName::new(TARGET_NAME).expect("a valid name"));
        let unit = |lun| {
            let disk = Disk { lun, is_memory: cx.choices.one_in(2), ledger: cx.ledger.clone() };
            (Lun(lun.into()), unit_on(Arc::new(disk), BLOCKS.into()))
        };
        target.device.set_units((0..LUNS).map(unit).collect());
        let settings = Settings {
            queue_depth: cx.choices.pick(&[2, 8, 128]),
            ping_interval: Duration::from_secs(cx.choices.pick(&[2, 600])),
            ping_timeout: None,
            text_timeout: Duration::from_secs(3600),
            esxi_aborts: false,
        };
        let strict: Vec<_> =
            (0..cx.choices.pick(&[1, 1, 2, 2, 2, 3])).map(|_| cx.choices.one_in(4)).collect();
        let rewrites = cx.choices.one_in(3);
        let mut memory = |index| {
            let size = cx.choices.pick(&[0, 50_000, 1 << 20, 1 << 20, 1 << 20]);
            (index > 0 && !cx.choices.one_in(3)).then_some(size)
        };
        let memories: Vec<_> = (0..strict.len()).map(&mut memory).collect();
        cx.is_untouched &= !rewrites && memories.iter().all(Option::is_none);
        cx.transcript.settings += &format!(
            "relays, strict or not: {strict:?}; rewrites: {rewrites}; memory to accelerate: {memories:?}; queue depth {}",
            settings.queue_depth
        );
        Self {
            switches: strict.into_iter().map(RuleList::new).collect(),
            paths: Vec::new(),
            target,
            pool: ManualPool::install(),
            settings,
            target_segment: cx.choices.pick(&[512, 2048, 8192]),
            rewrites,
            memories: memories.into_iter().map(|size| size.map(Budget::new)).collect(),
            savings: Arc::default(),
        }
    }

    /// The credit that the switches have granted and not had back.
    pub fn credit(&self) -> u32 {
        self.memories.iter().flatten().map(|memory| memory.taken()).sum()
    }

    /// Gives every connection the rules as they are now.
    pub fn publish_rules(&mut self, cx: &Context) {
        for path in &self.paths {
            for (hop, switch) in path.hops.iter().zip(&self.switches) {
                hop.iter().for_each(|hop| {
                    hop.relay.control.set_policy(switch.policy(&hop.monitor.labels, cx))
                });
            }
        }
        let mut ledger = cx.ledger.lock();
        let is_read_only = self.switches.iter().any(RuleList::is_read_only);
        ledger.protected_from =
            is_read_only.then(|| ledger.protected_from.unwrap_or(ledger.next_id()));
    }

    /// Starts a session, or joins `session`. The login itself takes no time. None if it is refused.
    pub fn log_in(
        &mut self,
        identity: &Identity,
        keys: &str,
        cmd_sn: Sn,
        session: &mut Option<SessionKeys>,
        cx: &mut Context,
    ) -> Checked<Option<LoggedIn>> {
        let names = format!("InitiatorName={} TargetName={TARGET_NAME} ", identity.initiator);
        let is_offered = |pair: &&str| {
            let key = pair.split('=').next().and_then(Key::named);
            session.is_none() || key.is_some_and(|key| !key.is_session_wide())
        };
        let pairs = names.split_whitespace().chain(keys.split(' ').filter(is_offered));
        let header = Header::new(Opcode::LOGIN_REQUEST)
            .with_immediate(true)
            .with_stages(Stage::OPERATIONAL, Some(Stage::FULL_FEATURE))
            .with_cid(identity.cid)
            .with_cmd_sn(cmd_sn);
        let request =
            Pdu::new(header, pairs.flat_map(|pair| pair.bytes().chain([0])).collect::<Vec<_>>());

        let mut wishes = Wishes::fast();
        wishes.lower(Key::MaxRecvDataSegmentLength, self.target_segment);
        let kind = session.as_ref().map_or(Kind::Leading, |session| Kind::Joining(session.agreed));
        let mut responder =
            Responder::new(kind, wishes, Authenticator::demanding(Vec::new()), Vec::new());
        let response = responder.respond(&request).expect("a valid offer");
        let (agreed, stat_sn) = (responder.agreed, Sn(cx.choices.pick(&[0, 7, u32::MAX - 5])));
        let admitted = Admitted {
            account: None,
            identity,
            agreed,
            settings: self.settings,
            cmd_sn,
            stat_sn: stat_sn.plus(1),
        };
        let Ok(endpoint) = Endpoint::connect(&self.target, &admitted, cx.now.instant) else {
            return Ok(None);
        };
        // The real login waits until the disk is done with the session that it replaces.
        while session.is_none() && self.pool.waiting() > 0 {
            self.pool.run(0);
        }
        // In runs without aborts, the switches' own tags collide all the time.
        let spacing = if cx.has_aborts { 0x1000 } else { 0 };
        let states = (0..)
            .zip(&self.switches)
            .map(|(index, _)| SessionState::new(index * spacing))
            .collect();
        let session = session.get_or_insert(SessionKeys { tsih: endpoint.tsih, agreed, states });
        let (exp_cmd_sn, max_cmd_sn) = endpoint.window();
        let response = response.edit(|header| {
            header.with_stat_sn(stat_sn).with_exp_cmd_sn(exp_cmd_sn).with_max_cmd_sn(max_cmd_sn)
        });
        cx.transcript.note(format!(
            "#{} logs in as {}, CID {}",
            self.paths.len(),
            identity.initiator,
            identity.cid
        ));
        Ok(Some(self.add_path(identity, session, (&request, response), endpoint, cx)))
    }

    fn add_path(
        &mut self,
        identity: &Identity,
        session: &SessionKeys,
        (request, mut response): (&Pdu, Pdu),
        endpoint: Endpoint,
        cx: &mut Context,
    ) -> LoggedIn {
        // Connections use two portals, so that a rule can apply to only some of a session's.
        let portal = SocketAddr::from(([192, 0, 2, identity.cid.to_be_bytes()[1] % 2], 3260));
        let labels = Labels {
            initiator: Some(identity.initiator.clone()),
            target: identity.target.clone(),
            ..Labels::unnamed(self.paths.len() as u64, portal, portal)
        };
        let after_login = |mut monitor: ConnectionMonitor, response: &Pdu| {
            monitor.see(Direction::ToTarget, request, cx.now.wall);
            monitor.see(Direction::ToInitiator, response, cx.now.wall);
            monitor.negotiated.parameters.inherit(&session.agreed);
            monitor
        };
        let witness = |place, response: &Pdu| {
            let mut monitor = after_login(ConnectionMonitor::of_capture(labels.clone()), response);
            monitor.note_siblings();
            Witness { monitor, place, requests: Vec::new() }
        };
        let at_target = witness("target", &response);
        let mut hops = Vec::new();
        for (index, (switch, state)) in self.switches.iter().zip(&session.states).enumerate().rev()
        {
            let stat_sn_offset = if self.rewrites { cx.choices.pick(&[0, 1, 3]) } else { 0 };
            response =
                response.edit(|header| header.with_stat_sn(header.stat_sn().plus(stat_sn_offset)));
            let mut monitor = ConnectionMonitor::unpublished(labels.clone());
            if identity.tsih != 0 {
                monitor.note_siblings();
            }
            let monitor = after_login(monitor, &response);
            let control = Arc::new(Control::default());
            control.set_policy(switch.policy(&monitor.labels, cx));
            let addresses = if self.rewrites { 30 } else { 0 };
            let is_near_end = self.memories.get(index + 1).is_some_and(Option::is_some);
            let acceleration = Acceleration {
                as_far_end: self.memories[index].clone(),
                as_near_end: is_near_end.then(|| {
                    let savings = Savings::within(self.savings.clone(), Features::default());
                    (HostPort::from(portal).into(), savings)
                }),
            };
            let setup = Setup {
                acceleration,
                last_response: *response.header(),
                cid: identity.cid,
                stat_sn_offset,
                doubt: None,
                send_targets: SendTargets::new(Box::new(move |listing| {
                    with_addresses(listing, addresses)
                })),
                control,
                session: state.clone(),
            };
            let mut transport = Transport { is_socket: PerDirection::default(), splice_from: 64 };
            Direction::BOTH
                .into_iter()
                .for_each(|direction| transport.is_socket[direction] = !cx.choices.one_in(8));
            transport.is_socket[Direction::ToTarget] &= !is_near_end;
            transport.is_socket[Direction::ToInitiator] &= self.memories[index].is_none();
            hops.insert(0, Some(Hop::new(Relay::new(setup, transport, &monitor, cx.now), monitor)));
        }
        let at_initiator = witness("initiator", &response);
        let agreed = at_initiator.monitor.negotiated.parameters;
        let wires = (0..=hops.len()).map(|_| Wire::new(agreed.digests())).collect();
        self.paths.push(Path { wires, hops, target: Some(endpoint), at_initiator, at_target });
        LoggedIn { path: self.paths.len() - 1, response: *response.header(), agreed }
    }
}

/// Makes a SendTargets reply longer than the smallest segment.
fn with_addresses(listing: &[u8], count: u8) -> Vec<u8> {
    let mut reply = listing.to_vec();
    (0..count)
        .for_each(|host| text::push(&mut reply, "TargetAddress", format_args!("192.0.2.{host},1")));
    reply
}
