//! Upstreams that a test plays itself.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use super::*;

/// A listening socket whose connections the test drives step by step.
pub struct Mock {
    listener: TcpListener,
    pub address: SocketAddr,
}

impl Mock {
    pub fn new() -> Self {
        Self::on("127.0.0.1")
    }

    pub fn on(ip: &str) -> Self {
        let listener = TcpListener::bind((ip, 0)).unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { address: listener.local_addr().unwrap(), listener }
    }

    #[track_caller]
    pub fn accept(&self) -> Wire {
        Wire::new(wait_for("a connection upstream", || self.listener.accept().ok()).0)
    }

    pub fn was_contacted(&self) -> bool {
        self.listener.accept().is_ok()
    }

    /// Takes `request` through the switch and accepts it with `keys`. Returns the upstream's leg.
    #[track_caller]
    pub fn admit(&self, initiator: &mut Wire, request: &Pdu, keys: &str) -> Wire {
        initiator.send(request);
        let mut upstream = self.accept();
        assert_eq!(&upstream.receive(), request);
        let response = request.answer(100).keys(&format!("TargetPortalGroupTag=1 {keys}"));
        upstream.send(&response);
        assert_eq!(initiator.receive(), response);
        upstream
    }

    /// Both ends of a session to `target`.
    #[track_caller]
    pub fn session(&self, switch: &Switch, target: &str) -> (Wire, Wire) {
        let mut initiator = switch.connect();
        let upstream = self.admit(&mut initiator, &Pdu::login_to(target, ""), "");
        (initiator, upstream)
    }
}

/// Checks that a session still carries a ping and its answer.
#[track_caller]
pub fn assert_alive((initiator, upstream): &mut (Wire, Wire)) {
    let ping = Pdu::ping(1);
    initiator.send(&ping);
    assert_eq!(upstream.receive(), ping);
    upstream.send(&ping.answer(101));
    assert_eq!(initiator.receive(), ping.answer(101));
}

/// An upstream that admits anyone and lists targets, in pieces of `PIECE` bytes.
pub struct Lister {
    pub address: SocketAddr,
    stopped: Arc<AtomicBool>,
}

impl Lister {
    const PIECE: usize = 37;
    pub const TAG: u16 = 9;

    pub fn of(listing: &str) -> Self {
        let listing = listing.to_owned();
        Self::by_initiator(move |_| listing.clone())
    }

    pub fn by_initiator(listing: impl Fn(&str) -> String + Clone + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let lister = Self { address: listener.local_addr().unwrap(), stopped: Arc::default() };
        let stopped = lister.stopped.clone();
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let listing = listing.clone();
                thread::spawn(move || Self::serve(Wire::new(stream.unwrap()), listing));
            }
        });
        lister
    }

    fn serve(mut wire: Wire, listing: impl Fn(&str) -> String) {
        let (mut initiator, mut unsent) = (String::new(), Vec::new());
        for stat_sn in 500.. {
            let Some(request) = wire.try_receive() else { return };
            initiator = request.value("InitiatorName").unwrap_or(initiator);
            let mut response = request.answer(stat_sn);
            if request.value("TargetName").is_some() {
                response = response.keys(&format!("TargetPortalGroupTag={}", Self::TAG));
            } else if request.opcode() == TEXT {
                if request.get(TTT) == RESERVED {
                    unsent = Pdu::text(&listing(&initiator)).data;
                }
                response =
                    response.with_data(unsent.drain(..unsent.len().min(Self::PIECE)).as_slice());
                if !unsent.is_empty() {
                    response = response.put(1, &[CONTINUE]).set(TTT, 3);
                }
            }
            wire.send(&response);
        }
    }
}

impl Drop for Lister {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}
