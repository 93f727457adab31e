//! A small SCSI initiator that checks what it is sent against what it negotiated.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use super::*;

pub const GOOD: &str = "GOOD";
pub const CONFLICT: &str = "status 18";

#[derive(Debug, Default)]
pub struct Done {
    pub itt: u32,
    /// `GOOD`, sense such as `05/21/00`, or `status 18`.
    pub outcome: String,
    pub data: Vec<u8>,
    pub sense: Vec<u8>,
    /// Positive for an underflow.
    pub residual: i64,
}

impl Done {
    #[track_caller]
    pub fn good(self) -> Vec<u8> {
        assert_eq!(self.outcome, GOOD);
        self.data
    }
}

struct Pending {
    data_out: Vec<u8>,
    data_in: Vec<u8>,
    data_sn: u32,
    in_burst: usize,
}

pub struct Host {
    pub wire: Wire,
    pub login: Pdu,
    /// Shared by the connections of a session.
    pub cmd_sn: Arc<AtomicU32>,
    pub exp_stat_sn: u32,
    pub lun: u8,
    own_segment: usize,
    pending: HashMap<u32, Pending>,
}

/// A CDB in hexadecimal, with spaces anywhere.
pub fn bytes(hex: &str) -> Vec<u8> {
    hex::decode(hex.replace(' ', "")).unwrap()
}

/// A 16-byte CDB that names blocks. `start` is its first two bytes.
pub fn cdb16(start: &str, lba: u64, blocks: usize) -> String {
    format!("{start} {lba:016x} {blocks:08x} 0000")
}

impl Host {
    pub fn of(switch: &Switch) -> Self {
        Self::named(switch, HOST)
    }

    pub fn named(switch: &Switch, name: &str) -> Self {
        Self::log_in(
            switch.portal(),
            name,
            "MaxRecvDataSegmentLength=262144 MaxBurstLength=1048576",
        )
    }

    pub fn log_in(portal: SocketAddr, name: &str, keys: &str) -> Self {
        let mut host = Self::new_session(portal, name, keys);
        host.use_lun(0);
        host
    }

    /// Fetches the unit attention that a new session has there, without using up a CmdSN.
    pub fn use_lun(&mut self, lun: u8) {
        self.lun = lun;
        let mut request = self.command("03 000000 12", 0, 18).set(ITT, 0x7e57);
        request.header[0] |= IMMEDIATE;
        self.send(request);
        let is_last = |pdu: Pdu| pdu.opcode() != DATA_IN || pdu.flags() & 1 == 1;
        while !is_last(self.receive()) {}
    }

    /// It has sent no command yet.
    pub fn new_session(portal: SocketAddr, name: &str, keys: &str) -> Self {
        Self::by(
            portal,
            &Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName={name} TargetName={DISK} {keys}")),
        )
    }

    #[track_caller]
    pub fn by(portal: SocketAddr, request: &Pdu) -> Self {
        Self::over(Wire::connect(portal), request)
    }

    /// tgt takes a second round to offer keys of its own. None if the target is said to be unavailable.
    pub fn by_two_rounds(portal: SocketAddr, request: &Pdu) -> Option<Self> {
        let mut wire = Wire::connect(portal);
        let mut login = wire.ask(request);
        if login.login_status() == 0 && login.flags() != TO_FULL_FEATURE {
            let last = wire.ask(&request.clone().keys("").set(EXP_STAT_SN, login.get(STAT_SN) + 1));
            login = last.clone().with_data(&[login.data, last.data].concat());
        }
        (login.login_status() != 0x0301).then(|| {
            assert_eq!((login.login_status(), login.flags()), (0, TO_FULL_FEATURE));
            Self::after(wire, request, login)
        })
    }

    #[track_caller]
    pub fn over(mut wire: Wire, request: &Pdu) -> Self {
        let login = wire.ask(request);
        assert_eq!((login.login_status(), login.flags()), (0, TO_FULL_FEATURE));
        Self::after(wire, request, login)
    }

    /// On a connection that has logged in. `login` is the last response, with the keys of all.
    pub fn after(mut wire: Wire, request: &Pdu, login: Pdu) -> Self {
        let has = |key| login.value(key).is_some_and(|value| value == "CRC32C");
        wire.digests = (has("HeaderDigest"), has("DataDigest"));
        let own_segment =
            request.value("MaxRecvDataSegmentLength").map_or(8192, |value| value.parse().unwrap());
        let (cmd_sn, exp_stat_sn) =
            (Arc::new(login.get(EXP_CMD_SN).into()), login.get(STAT_SN) + 1);
        Self { wire, login, cmd_sn, exp_stat_sn, lun: 0, own_segment, pending: HashMap::new() }
    }

    fn number(&self, key: &str, default: usize) -> usize {
        self.login.value(key).and_then(|value| value.parse().ok()).unwrap_or(default)
    }

    /// Sends a request under the next CmdSN, which is its tag too unless it has one.
    pub fn send(&mut self, request: Pdu) -> u32 {
        let cmd_sn =
            self.cmd_sn.fetch_add(u32::from(request.header[0] & IMMEDIATE == 0), Ordering::SeqCst);
        let itt = if request.get(ITT) == 0 { cmd_sn } else { request.get(ITT) };
        self.wire
            .send(&request.set(ITT, itt).set(CMD_SN, cmd_sn).set(EXP_STAT_SN, self.exp_stat_sn));
        itt
    }

    /// The next PDU other than a target's NOP-In, with its StatSN checked.
    #[track_caller]
    pub fn receive(&mut self) -> Pdu {
        let pdu = self.wire.receive();
        if pdu.opcode() == NOP_IN && pdu.get(ITT) == RESERVED {
            return self.receive();
        }
        if pdu.opcode() != R2T && (pdu.opcode() != DATA_IN || pdu.flags() & 1 == 1) {
            assert_eq!(pdu.get(STAT_SN), self.exp_stat_sn, "{pdu:?}");
            self.exp_stat_sn = self.exp_stat_sn.wrapping_add(1);
        }
        pdu
    }

    #[track_caller]
    pub fn ask(&mut self, request: Pdu) -> Pdu {
        self.send(request);
        self.receive()
    }

    /// A command PDU without data.
    pub fn command(&self, cdb: &str, data_out: usize, data_in: usize) -> Pdu {
        let flags =
            FINAL | 1 | if data_out > 0 { 0x20 } else { 0 } | if data_in > 0 { 0x40 } else { 0 };
        Pdu::new(COMMAND, flags)
            .put(9, &[self.lun])
            .set(20, data_out.max(data_in) as u32)
            .put(32, &bytes(cdb))
    }

    /// Starts a command, with as much unsolicited data as was agreed.
    pub fn submit(&mut self, cdb: &str, data_out: &[u8], data_in: usize) -> u32 {
        let first_burst = data_out.len().min(self.number("FirstBurstLength", 65536));
        let says = |key, value: &str| self.login.value(key).as_deref() == Some(value);
        let immediate = if says("ImmediateData", "No") {
            0
        } else {
            first_burst.min(self.number("MaxRecvDataSegmentLength", 8192))
        };
        let unsolicited = if says("InitialR2T", "No") { immediate..first_burst } else { 0..0 };
        let mut command =
            self.command(cdb, data_out.len(), data_in).with_data(&data_out[..immediate]);
        command.header[1] &= if unsolicited.is_empty() { 0xff } else { !FINAL };
        let itt = self.send(command);
        self.pending.insert(
            itt,
            Pending { data_out: data_out.to_vec(), data_in: vec![], data_sn: 0, in_burst: 0 },
        );
        self.send_data(itt, RESERVED, unsolicited);
        itt
    }

    /// Like Windows, it leaves the LUN out.
    fn send_data(&mut self, itt: u32, ttt: u32, range: std::ops::Range<usize>) {
        let segment = self.number("MaxRecvDataSegmentLength", 8192);
        for (data_sn, offset) in range.clone().step_by(segment).enumerate() {
            let end = range.end.min(offset + segment);
            let pdu = Pdu::new(DATA_OUT, if end == range.end { FINAL } else { 0 })
                .set(ITT, itt)
                .set(TTT, ttt);
            let pdu = pdu
                .set(EXP_STAT_SN, self.exp_stat_sn)
                .set(36, data_sn as u32)
                .set(40, offset as u32);
            self.wire.send(&pdu.with_data(&self.pending[&itt].data_out[offset..end]));
        }
    }

    /// Serves the commands under way until one of them ends.
    #[track_caller]
    pub fn finish(&mut self) -> Done {
        let burst = self.number("MaxBurstLength", 262_144);
        loop {
            let pdu = self.receive();
            let itt = pdu.get(ITT);
            let task = self.pending.get_mut(&itt).unwrap_or_else(|| panic!("for no task: {pdu:?}"));
            if pdu.opcode() != RESPONSE {
                assert_eq!(pdu.get(36), task.data_sn, "{pdu:?}");
                task.data_sn += 1;
            }
            let offset = pdu.get(40) as usize;
            if pdu.opcode() == R2T {
                assert!((1..=burst).contains(&(pdu.get(44) as usize)));
                self.send_data(itt, pdu.get(TTT), offset..offset + pdu.get(44) as usize);
                continue;
            }
            if pdu.opcode() == DATA_IN {
                task.in_burst += pdu.data.len();
                assert!(
                    offset == task.data_in.len()
                        && pdu.data.len() <= self.own_segment
                        && task.in_burst <= burst
                );
                task.in_burst *= usize::from(pdu.flags() & FINAL == 0);
                task.data_in.extend(&pdu.data);
                if pdu.flags() & 1 == 0 {
                    continue;
                }
            }
            let residual =
                i64::from(pdu.get(44)) * [0, 1, -1, 0][usize::from(pdu.flags() >> 1 & 3)];
            let sense = if pdu.opcode() == RESPONSE {
                pdu.data.get(2..).unwrap_or_default().to_vec()
            } else {
                vec![]
            };
            return Done {
                itt,
                outcome: outcome(&pdu),
                data: self.pending.remove(&itt).unwrap().data_in,
                sense,
                residual,
            };
        }
    }

    /// Runs a command that may return data.
    #[track_caller]
    pub fn get(&mut self, cdb: &str, len: usize) -> Done {
        self.submit(cdb, &[], len);
        self.finish()
    }

    /// Runs a command that may take data, and returns its outcome.
    #[track_caller]
    pub fn put(&mut self, cdb: &str, data: &[u8]) -> String {
        self.submit(cdb, data, 0);
        self.finish().outcome
    }

    #[track_caller]
    pub fn test_unit_ready(&mut self) -> String {
        self.put("00", &[])
    }

    /// The unit attentions that are waiting, in their order.
    #[track_caller]
    pub fn attentions(&mut self) -> Vec<String> {
        std::iter::repeat_with(|| self.test_unit_ready())
            .take_while(|told| told.starts_with("06/"))
            .collect()
    }

    /// For 512-byte blocks.
    #[track_caller]
    pub fn write(&mut self, lba: u64, data: &[u8]) -> String {
        self.put(&cdb16("8a00", lba, data.len() / 512), data)
    }

    #[track_caller]
    /// Writes one block, and waits that long before it answers the R2T.
    pub fn write_after(&mut self, pause: std::time::Duration) {
        let r2t = self.ask(self.command(&cdb16("8a00", 0, 1), 512, 0));
        std::thread::sleep(pause);
        let data = Pdu::new(DATA_OUT, FINAL).put(8, &r2t.header[8..24]);
        self.wire.send(&data.set(EXP_STAT_SN, self.exp_stat_sn).with_data(&[3; 512]));
        assert_eq!(outcome(&self.receive()), GOOD);
    }

    #[track_caller]
    pub fn read(&mut self, lba: u64, blocks: usize) -> Done {
        self.get(&cdb16("8800", lba, blocks), blocks * 512)
    }
}

/// How the PDU says that its command ended.
#[track_caller]
pub fn outcome(pdu: &Pdu) -> String {
    assert!(matches!(pdu.opcode(), RESPONSE | DATA_IN), "{pdu:?}");
    match (pdu.header[3], &pdu.data) {
        (0, _) => GOOD.to_owned(),
        (2, sense) if sense[2] == 0x72 => {
            format!("{:02x}/{:02x}/{:02x}", sense[3], sense[4], sense[5])
        }
        (2, sense) => format!("{:02x}/{:02x}/{:02x}", sense[4], sense[14], sense[15]),
        (status, _) => format!("status {status:02x}"),
    }
}
