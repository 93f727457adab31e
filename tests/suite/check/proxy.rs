//! A proxy between the tester and a correct target, which makes that target look faulty.
//!
//! It has no time-outs, so a slow machine cannot change what it does. It ends when the tester does.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use crate::support::*;

pub const LOGIN_RESPONSE: u8 = 0x23;

/// Gets each PDU of either side, and returns those to send in its place, or None to close.
/// An opcode says which way its PDU goes.
pub type Fault = Box<dyn Fn(Pdu, &Seen) -> Option<Vec<Pdu>> + Sync>;

/// What both sides have sent on one connection so far, before any fault changed it.
#[derive(Default)]
pub struct Seen(pub Vec<Pdu>);

impl Seen {
    pub fn last(&self, is_it: impl Fn(&Pdu) -> bool) -> Option<&Pdu> {
        self.0.iter().rfind(|pdu| is_it(pdu))
    }

    pub fn count(&self, is_it: impl Fn(&Pdu) -> bool) -> u32 {
        self.0.iter().filter(|pdu| is_it(pdu)).count() as u32
    }

    /// The digests that this PDU carries.
    fn digests(&self, pdu: &Pdu) -> (bool, bool) {
        let is_on = |key| {
            let agrees = |earlier: &Pdu| {
                earlier.opcode() == LOGIN_RESPONSE
                    && earlier.value(key).is_some_and(|value| value == "CRC32C")
            };
            !matches!(pdu.opcode(), LOGIN | LOGIN_RESPONSE) && self.0.iter().any(agrees)
        };
        (is_on("HeaderDigest"), is_on("DataDigest"))
    }
}

pub fn is_from_target(pdu: &Pdu) -> bool {
    pdu.opcode() & 0x20 != 0
}

/// Runs `test` against the proxy's address. Returns its result and what each connection carried.
///
/// Only the second connection has the fault. The tester uses the first to look at the disk, and any
/// later one to learn whether the target is alive.
pub fn through<T>(
    upstream: SocketAddr,
    fault: Option<&Fault>,
    test: impl FnOnce(SocketAddr) -> T,
) -> (T, Vec<Seen>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let accepting = scope.spawn(|| {
            let streams = listener.incoming().take_while(|_| !done.load(Ordering::SeqCst));
            let start = |(index, stream): (usize, std::io::Result<TcpStream>)| {
                let link = Link {
                    initiator: stream.unwrap(),
                    target: TcpStream::connect(upstream).unwrap(),
                    fault: fault.filter(|_| index == 1),
                    seen: Mutex::default(),
                };
                scope.spawn(|| link.run())
            };
            streams.enumerate().map(start).collect::<Vec<_>>()
        });
        // The listener must stop even if the test panics, or the scope would never end.
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| test(address)));
        done.store(true, Ordering::SeqCst);
        TcpStream::connect(address).unwrap();
        let links = accepting.join().unwrap();
        (result.unwrap(), links.into_iter().map(|link| link.join().unwrap()).collect())
    })
}

struct Link<'a> {
    initiator: TcpStream,
    target: TcpStream,
    fault: Option<&'a Fault>,
    /// Held while sending too, so that the PDUs of one fault stay together.
    seen: Mutex<Seen>,
}

impl Link<'_> {
    fn run(self) -> Seen {
        self.initiator.set_nodelay(true).unwrap();
        self.target.set_nodelay(true).unwrap();
        thread::scope(|scope| {
            for from in [&self.initiator, &self.target] {
                scope.spawn(|| {
                    while self.carry_one(from).is_some() {}
                    let _whole_pdus = self.seen.lock();
                    let _ = self.target.shutdown(Shutdown::Both);
                    let _ = self.initiator.shutdown(Shutdown::Write);
                });
            }
        });
        self.seen.into_inner().unwrap()
    }

    fn carry_one(&self, from: &TcpStream) -> Option<()> {
        let (original, bytes) = self.read(from)?;
        let mut seen = self.seen.lock().unwrap();
        let pdus = match self.fault {
            Some(fault) => fault(original.clone(), &seen)?,
            None => vec![original.clone()],
        };
        for pdu in pdus {
            let mut to = if is_from_target(&pdu) { &self.initiator } else { &self.target };
            // The tester sends wrong digests on purpose, and they must arrive as they are.
            let wire = if pdu == original { bytes.clone() } else { pdu.encode(seen.digests(&pdu)) };
            let _ = to.write_all(&wire);
        }
        seen.0.push(original);
        Some(())
    }

    /// One PDU and its bytes. Digests are not checked, and neither side sends an AHS.
    fn read(&self, mut from: &TcpStream) -> Option<(Pdu, Vec<u8>)> {
        let mut pdu = Pdu::new(0, 0);
        from.read_exact(&mut pdu.header).ok()?;
        let (header_digest, data_digest) = self.seen.lock().unwrap().digests(&pdu);
        let (start, len) = (4 * usize::from(header_digest), pdu.get(4) as usize & 0xff_ffff);
        let mut rest =
            vec![0; start + len.next_multiple_of(4) + 4 * usize::from(data_digest && len > 0)];
        from.read_exact(&mut rest).ok()?;
        let bytes = [&pdu.header[..], &rest].concat();
        Some((pdu.with_data(&rest[start..][..len]), bytes))
    }
}
