//! One session that plays one case, and puts up with any answer.

use std::io::{Read, Write};
use std::time::Duration;

use super::*;

pub const USUAL_KEYS: &str = "HeaderDigest=None DataDigest=None InitialR2T=No ImmediateData=Yes \
    FirstBurstLength=4096 MaxBurstLength=262144 MaxRecvDataSegmentLength=8192 \
    SessionType=Normal DefaultTime2Wait=2 DefaultTime2Retain=20 MaxOutstandingR2T=1 MaxConnections=1 \
    DataPDUInOrder=Yes DataSequenceInOrder=Yes ErrorRecoveryLevel=0";
pub const NO_DIGESTS: (bool, bool) = (false, false);
/// The tag of a case's own request.
pub const TAG: u32 = 0x100;
const LAST_PING: u32 = 0x1a57_9196;
/// A target that waits for the rest of a PDU says nothing more.
const SILENCE: Duration = Duration::from_millis(500);

pub struct Case {
    pub name: String,
    /// Login keys, separated by spaces, that replace the usual ones of those names in any case.
    /// `~` stands for one more NUL, `|` starts another request, and a last `$` leaves the final NUL
    /// out. `-Key` leaves a usual key out.
    keys: String,
    pub may_be_refused: bool,
    requests: Box<dyn Fn(&mut Attempt)>,
}

impl Case {
    pub fn new(name: &str, keys: &str, requests: impl Fn(&mut Attempt) + 'static) -> Self {
        let (name, keys) = (name.to_owned(), keys.to_owned());
        Self { name, keys, may_be_refused: false, requests: Box::new(requests) }
    }

    fn login_texts(&self) -> Vec<Vec<u8>> {
        let usual = format!("InitiatorName={HOST} TargetName={DISK} {USUAL_KEYS}");
        let is_unsaid = |pair: &&str| {
            !self.keys.to_lowercase().contains(&pair.split('=').next().unwrap().to_lowercase())
        };
        let own = self.keys.split_whitespace().filter(|pair| !pair.starts_with('-'));
        let text: String =
            usual.split(' ').filter(is_unsaid).chain(own).map(|pair| format!("{pair}\0")).collect();
        let text = text.replace('~', "\0").replace("$\0", "");
        text.split("|\0").map(|text| text.as_bytes().to_vec()).collect()
    }
}

pub struct Attempt {
    pub wire: Wire,
    pub cmd_sn: u32,
    pub exp_stat_sn: u32,
    policy: Policy,
    block: u32,
    avoids_immediate_data: bool,
    random: StdRng,
}

impl Attempt {
    /// None if the login is refused. It leaves the target's own offers unanswered.
    pub fn log_in(
        portal: SocketAddr,
        case: &Case,
        policy: Policy,
        block: u32,
        seed: u64,
    ) -> Option<Self> {
        let (mut wire, texts, mut exp_stat_sn) = (Wire::connect(portal), case.login_texts(), 0);
        for round in 0..texts.len() + 3 {
            let flags = if round + 1 < texts.len() { OPERATIONAL } else { TO_FULL_FEATURE };
            let request = Pdu::login(flags, "").set(10, block).set(EXP_STAT_SN, exp_stat_sn);
            let request = request.with_data(texts.get(round).map_or(&[], |text| text));
            wire.stream.write_all(&request.encode(NO_DIGESTS)).ok()?;
            let response = wire.try_receive().filter(|response| response.login_status() == 0)?;
            exp_stat_sn = response.get(STAT_SN).wrapping_add(1);
            if response.flags() == TO_FULL_FEATURE {
                let (cmd_sn, random) = (response.get(EXP_CMD_SN), StdRng::seed_from_u64(seed));
                let avoids_immediate_data = case.keys.contains("ImmediateData");
                return Some(Self {
                    wire,
                    cmd_sn,
                    exp_stat_sn,
                    policy,
                    block,
                    avoids_immediate_data,
                    random,
                });
            }
        }
        None
    }

    /// Sends the case, and stays until the target has seen all of it that it will.
    pub fn play(mut self, case: &Case) {
        (case.requests)(&mut self);
        self.send(Pdu::ping(LAST_PING));
        self.wire.stream.set_read_timeout(Some(SILENCE)).unwrap();
        let (mut heard, mut piece) = (Vec::<u8>::new(), [0; 8192]);
        while !heard.windows(4).any(|word| word == LAST_PING.to_be_bytes()) {
            let Ok(len @ 1..) = self.wire.stream.read(&mut piece) else { return };
            heard.extend(&piece[..len]);
        }
    }

    /// A WRITE of the guarded LUN, after a command that takes its unit attention. The WRITE's number is
    /// right whether or not the request that carries it uses one up.
    pub fn carried_with(&self, cmd_sn: u32, digests: (bool, bool)) -> Vec<u8> {
        let command = |flags, cmd_sn: u32| {
            let pdu = Pdu::new(COMMAND, flags).put(9, &[GUARDED]).set(ITT, 0x200 + cmd_sn);
            pdu.set(CMD_SN, cmd_sn).set(EXP_STAT_SN, self.exp_stat_sn)
        };
        let cdb = bytes(&format!("2a00 {:08x} 00 0001 00", self.block));
        let (write, data) = (command(0xa1, cmd_sn + 1).set(20, 512).put(32, &cdb), [b'!'; 512]);
        let data_out = Pdu::new(DATA_OUT, FINAL).put(8, &write.header[8..32]).set(TTT, RESERVED);
        let write = match self.avoids_immediate_data {
            true => vec![write.put(1, &[0x21]), data_out.set(CMD_SN, 0).with_data(&data)],
            false => vec![write.with_data(&data)],
        };
        [command(0x81, cmd_sn)].iter().chain(&write).flat_map(|pdu| pdu.encode(digests)).collect()
    }

    pub fn carried(&self) -> Vec<u8> {
        self.carried_with(self.cmd_sn, NO_DIGESTS)
    }

    /// `pdu` with `len` bytes of data that start with the WRITE.
    pub fn load(&self, pdu: Pdu, len: usize) -> Pdu {
        let mut data = self.carried();
        data.resize(len, 0);
        pdu.with_data(&data)
    }

    /// A command that takes `len` bytes and that the policy lets through: a WRITE, or a VERIFY that compares.
    pub fn allowed_command(&self, len: usize) -> Pdu {
        let start = if self.policy == Policy::Hide { "2a00" } else { "2f02" };
        let cdb = bytes(&format!("{start} 00000000 00 {:04x} 00", len.div_ceil(512)));
        Pdu::new(COMMAND, 0xa1).put(9, &[OTHER]).set(ITT, TAG).set(20, len as u32).put(32, &cdb)
    }

    pub fn numbered(&self, pdu: Pdu) -> Pdu {
        let cmd_sn = if matches!(pdu.opcode(), DATA_OUT | SNACK) { 0 } else { self.cmd_sn };
        pdu.set(CMD_SN, cmd_sn).set(EXP_STAT_SN, self.exp_stat_sn)
    }

    pub fn send(&mut self, pdu: Pdu) {
        let is_counted =
            pdu.header[0] & IMMEDIATE == 0 && !matches!(pdu.opcode(), DATA_OUT | SNACK);
        self.write(&self.numbered(pdu).encode(self.wire.digests));
        self.cmd_sn += u32::from(is_counted);
    }

    /// In two pieces. The connection may have been ended by now.
    pub fn write(&mut self, bytes: &[u8]) {
        let (first, second) = bytes.split_at(self.random.random_range(0..=bytes.len()));
        let _ = self.wire.stream.write_all(first).and_then(|()| self.wire.stream.write_all(second));
    }

    /// The transfer tag of the next PDU with this opcode, unless a refusal or the end comes first.
    pub fn transfer_tag(&mut self, opcode: u8) -> Option<u32> {
        std::iter::from_fn(|| self.wire.try_receive())
            .take_while(|pdu| !matches!(pdu.opcode(), RESPONSE | REJECT))
            .find(|pdu| pdu.opcode() == opcode && pdu.get(TTT) != RESERVED)
            .map(|pdu| pdu.get(TTT))
    }
}
