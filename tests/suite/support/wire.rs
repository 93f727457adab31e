//! A second, minimal reading of the wire format, so that tests share no code with the product.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpStream};

use socket2::{Domain, Socket, Type};

use super::{HOST, PATIENCE};

pub const NOP_OUT: u8 = 0x00;
pub const COMMAND: u8 = 0x01;
pub const TASK: u8 = 0x02;
pub const LOGIN: u8 = 0x03;
pub const TEXT: u8 = 0x04;
pub const DATA_OUT: u8 = 0x05;
pub const LOGOUT: u8 = 0x06;
pub const SNACK: u8 = 0x10;
pub const NOP_IN: u8 = 0x20;
pub const RESPONSE: u8 = 0x21;
pub const TEXT_RESPONSE: u8 = 0x24;
pub const DATA_IN: u8 = 0x25;
pub const LOGOUT_RESPONSE: u8 = 0x26;
pub const R2T: u8 = 0x31;
pub const REJECT: u8 = 0x3f;
pub const IMMEDIATE: u8 = 0x40;

pub const FINAL: u8 = 0x80;
pub const CONTINUE: u8 = 0x40;
/// Login flags.
pub const SECURITY: u8 = 0x00;
pub const SECURITY_TO_OPERATIONAL: u8 = 0x81;
pub const OPERATIONAL: u8 = 0x04;
pub const TO_FULL_FEATURE: u8 = 0x87;

/// Offsets of 32-bit fields.
pub const ITT: usize = 16;
pub const TTT: usize = 20;
pub const CMD_SN: usize = 24;
pub const EXP_STAT_SN: usize = 28;
pub const STAT_SN: usize = 24;
pub const EXP_CMD_SN: usize = 28;
pub const MAX_CMD_SN: usize = 32;
pub const RESERVED: u32 = u32::MAX;

#[derive(Clone, PartialEq)]
pub struct Pdu {
    pub header: [u8; 48],
    pub ahs: Vec<u8>,
    pub data: Vec<u8>,
}

impl std::fmt::Debug for Pdu {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let start = self.data[..self.data.len().min(400)].escape_ascii();
        write!(f, "{} + {} bytes: {start}", hex::encode(self.header), self.data.len())
    }
}

impl Pdu {
    pub fn new(opcode: u8, flags: u8) -> Self {
        Self { header: [0; 48], ahs: vec![], data: vec![] }.put(0, &[opcode, flags])
    }

    /// `keys` are separated by spaces.
    pub fn login(flags: u8, keys: &str) -> Self {
        Self::new(LOGIN | IMMEDIATE, flags).put(8, &[0x80, 1, 2, 3, 0, 0]).set(CMD_SN, 1).keys(keys)
    }

    /// A whole login to `target` in one PDU.
    pub fn login_to(target: &str, keys: &str) -> Self {
        Self::login(TO_FULL_FEATURE, &format!("InitiatorName={HOST} TargetName={target} {keys}"))
    }

    pub fn ping(itt: u32) -> Self {
        Self::new(NOP_OUT | IMMEDIATE, FINAL).set(ITT, itt).set(TTT, RESERVED)
    }

    pub fn text(keys: &str) -> Self {
        Self::new(TEXT, FINAL).set(ITT, 77).set(TTT, RESERVED).keys(keys)
    }

    pub fn put(mut self, offset: usize, bytes: &[u8]) -> Self {
        self.header[offset..offset + bytes.len()].copy_from_slice(bytes);
        self
    }

    pub fn set(self, offset: usize, value: u32) -> Self {
        self.put(offset, &value.to_be_bytes())
    }

    pub fn get(&self, offset: usize) -> u32 {
        u32::from_be_bytes(self.header[offset..offset + 4].try_into().unwrap())
    }

    pub fn with_data(mut self, data: &[u8]) -> Self {
        self.data = data.to_vec();
        self.put(5, &(data.len() as u32).to_be_bytes()[1..])
    }

    pub fn with_ahs(mut self, ahs: &[u8]) -> Self {
        self.ahs = ahs.to_vec();
        self.put(4, &[(ahs.len() / 4) as u8])
    }

    pub fn keys(self, keys: &str) -> Self {
        let text: String =
            keys.split(' ').filter(|key| !key.is_empty()).map(|key| format!("{key}\0")).collect();
        self.with_data(text.as_bytes())
    }

    pub fn opcode(&self) -> u8 {
        self.header[0] & 0x3f
    }

    pub fn flags(&self) -> u8 {
        self.header[1]
    }

    pub fn login_status(&self) -> u16 {
        assert_eq!(self.opcode(), 0x23, "{self:?}");
        (self.get(36) >> 16) as u16
    }

    pub fn with_login_status(self, status: u16) -> Self {
        self.put(1, &[0]).put(36, &status.to_be_bytes())
    }

    pub fn pairs(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.data).split_terminator('\0').map(str::to_owned).collect()
    }

    pub fn value(&self, key: &str) -> Option<String> {
        self.pairs()
            .iter()
            .find_map(|pair| Some(pair.strip_prefix(key)?.strip_prefix('=')?.to_owned()))
    }

    /// A target's response to this request, with its numbering.
    pub fn answer(&self, stat_sn: u32) -> Self {
        let exp_cmd_sn = self.get(CMD_SN) + u32::from(self.header[0] & IMMEDIATE == 0);
        let response =
            Self::new(self.opcode() | 0x20, FINAL).set(ITT, self.get(ITT)).set(STAT_SN, stat_sn);
        let response = response.set(EXP_CMD_SN, exp_cmd_sn).set(MAX_CMD_SN, exp_cmd_sn + 31);
        match self.opcode() {
            LOGIN if self.flags() & 0x83 == 0x83 && self.header[14..16] == [0, 0] => {
                response.put(1, &[self.flags()]).put(8, &self.header[8..14]).put(14, &[0, 5])
            }
            LOGIN => response.put(1, &[self.flags() & !CONTINUE]).put(8, &self.header[8..16]),
            NOP_OUT | TEXT => response.set(TTT, RESERVED),
            _ => response,
        }
    }

    pub fn encode(&self, (header_digest, data_digest): (bool, bool)) -> Vec<u8> {
        let with_digest = |mut part: Vec<u8>, wanted: bool| {
            if wanted && !part.is_empty() {
                part.extend(crc32c::crc32c(&part).to_le_bytes());
            }
            part
        };
        let mut data = self.data.clone();
        data.resize(data.len().next_multiple_of(4), 0);
        [
            with_digest([&self.header[..], &self.ahs].concat(), header_digest),
            with_digest(data, data_digest),
        ]
        .concat()
    }
}

pub struct Wire {
    pub stream: TcpStream,
    /// Header and data.
    pub digests: (bool, bool),
}

impl Wire {
    pub fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { stream, digests: (false, false) }
    }

    pub fn connect(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn connect_from(source: &str, address: SocketAddr) -> Self {
        let source = source
            .parse()
            .unwrap_or_else(|_| SocketAddr::new(source.parse::<IpAddr>().unwrap(), 0));
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None).unwrap();
        socket.bind(&source.into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::new(socket.into())
    }

    pub fn duplicate(&self) -> Self {
        Self { stream: self.stream.try_clone().unwrap(), digests: self.digests }
    }

    #[track_caller]
    pub fn send(&mut self, pdu: &Pdu) {
        self.write(&pdu.encode(self.digests));
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.stream.write_all(bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// None if the connection ends first. Checks the digests.
    pub fn try_receive(&mut self) -> Option<Pdu> {
        let mut header = [0; 48];
        match self.stream.read_exact(&mut header) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => panic!("no PDU came"),
            other => other.ok()?,
        }
        let ahs = self.read(usize::from(header[4]) * 4);
        if self.digests.0 {
            assert_eq!(self.read(4), crc32c::crc32c(&[&header[..], &ahs].concat()).to_le_bytes());
        }
        let len = u32::from_be_bytes([0, header[5], header[6], header[7]]) as usize;
        let mut data = self.read(len.next_multiple_of(4));
        if self.digests.1 && len > 0 {
            assert_eq!(self.read(4), crc32c::crc32c(&data).to_le_bytes());
        }
        data.truncate(len);
        Some(Pdu { header, ahs, data })
    }

    #[track_caller]
    pub fn receive(&mut self) -> Pdu {
        self.try_receive().expect("the connection ended")
    }

    #[track_caller]
    pub fn ask(&mut self, request: &Pdu) -> Pdu {
        self.send(request);
        self.receive()
    }

    #[track_caller]
    pub fn expect_closed(&mut self) {
        assert_eq!(self.try_receive(), None);
    }

    /// Reads on until the connection ends, which must be by a reset.
    #[track_caller]
    pub fn expect_reset(&mut self) {
        let ended = std::io::copy(&mut self.stream, &mut std::io::sink());
        assert_eq!(ended.map_err(|error| error.kind()), Err(ErrorKind::ConnectionReset));
    }

    /// Ends the connection as a crash would.
    pub fn reset(self) {
        socket2::SockRef::from(&self.stream).set_linger(Some(std::time::Duration::ZERO)).unwrap();
    }

    /// Sends a Text Request and follows the reply to its end. Returns its pairs and its PDU count.
    pub fn ask_text(&mut self, keys: &str, cmd_sn: u32) -> (Vec<String>, u32) {
        let mut response = self.ask(&Pdu::text(keys).set(CMD_SN, cmd_sn));
        let (mut text, mut count) = (response.data.clone(), 1);
        while response.flags() & FINAL == 0 {
            let next = Pdu::text("").set(TTT, response.get(TTT)).set(CMD_SN, cmd_sn + count);
            response = self.ask(&next.set(EXP_STAT_SN, response.get(STAT_SN) + 1));
            text.extend(&response.data);
            count += 1;
        }
        assert_eq!(response.opcode(), TEXT_RESPONSE, "{response:?}");
        (response.with_data(&text).pairs(), count)
    }

    /// Logs in for discovery on this connection, and asks for all targets.
    pub fn discover(&mut self, initiator: &str) -> Vec<String> {
        let keys = format!("InitiatorName={initiator} SessionType=Discovery");
        assert_eq!(self.ask(&Pdu::login(TO_FULL_FEATURE, &keys)).login_status(), 0);
        self.ask_text("SendTargets=All", 1).0
    }
}
