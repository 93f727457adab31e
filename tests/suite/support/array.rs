//! An upstream that answers by itself, as the test tells it to.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::*;

/// How an [`Array`] behaves. It can be changed at any time.
#[derive(Default)]
pub struct Habits {
    /// Its answer to SendTargets.
    pub listing: String,
    /// Logins to other targets get 0x0203.
    pub targets: Vec<String>,
    pub tag: u16,
    pub login_delay: Duration,
    pub redirect_to: Option<SocketAddr>,
    /// It takes requests, and answers them once this is false again.
    pub is_paused: bool,
    /// It hangs up on every request.
    pub is_down: bool,
    /// It answers every login with this status, unless that is 0.
    pub refusal: u16,
    /// Every request so far.
    pub heard: Vec<Pdu>,
}

pub struct Array {
    pub address: SocketAddr,
    habits: Arc<Mutex<Habits>>,
    stopped: Arc<AtomicBool>,
}

impl Array {
    /// It has these targets, and lists them at its own address with tag 1.
    pub fn at(address: SocketAddr, targets: &[&str]) -> Self {
        let listener = TcpListener::bind(address).unwrap();
        let array = Self {
            address: listener.local_addr().unwrap(),
            habits: Arc::default(),
            stopped: Arc::default(),
        };
        *array.habits() = Habits {
            listing: targets.iter().map(|name| array.record(name, 1)).collect(),
            targets: targets.iter().map(ToString::to_string).collect(),
            tag: 1,
            ..Habits::default()
        };
        let (habits, stopped) = (array.habits.clone(), array.stopped.clone());
        thread::spawn(move || {
            for stream in listener.incoming().take_while(|_| !stopped.load(Ordering::SeqCst)) {
                let (habits, stopped) = (habits.clone(), stopped.clone());
                thread::spawn(move || serve(stream.unwrap(), &habits, &stopped));
            }
        });
        array
    }

    /// On a host of its own.
    pub fn with(targets: &[&str]) -> Self {
        Self::at(unused_address(), targets)
    }

    pub fn habits(&self) -> std::sync::MutexGuard<'_, Habits> {
        self.habits.lock().unwrap()
    }

    /// A piece of a listing that names this array's address.
    pub fn record(&self, name: &str, tag: u16) -> String {
        format!("TargetName={name} TargetAddress={},{tag} ", self.address)
    }

    /// The TargetName of each login request so far.
    pub fn names_asked(&self) -> Vec<String> {
        self.habits().heard.iter().filter_map(|request| request.value("TargetName")).collect()
    }
}

fn serve(stream: TcpStream, habits: &Mutex<Habits>, stopped: &AtomicBool) {
    let mut wire = Wire::new(stream);
    wire.stream.set_read_timeout(None).unwrap();
    for stat_sn in 500.. {
        let Some(request) = wire.try_receive() else { return };
        habits.lock().unwrap().heard.push(request.clone());
        while habits.lock().unwrap().is_paused && !stopped.load(Ordering::SeqCst) {
            thread::sleep(Duration::from_millis(10));
        }
        if request.value("InitiatorName").is_some() {
            let delay = habits.lock().unwrap().login_delay;
            thread::sleep(delay);
        }
        let Some(response) = answer(&request, stat_sn, &habits.lock().unwrap()) else { return };
        if std::io::Write::write_all(&mut wire.stream, &response.encode((false, false))).is_err() {
            return;
        }
    }
}

fn answer(request: &Pdu, stat_sn: u32, habits: &Habits) -> Option<Pdu> {
    let response = request.answer(stat_sn);
    let method = request.value("AuthMethod").map_or("", |_| "AuthMethod=None");
    Some(match (request.opcode(), request.value("TargetName"), habits.redirect_to) {
        _ if habits.is_down => return None,
        _ if habits.refusal != 0 => response.with_login_status(habits.refusal),
        (TEXT, ..) => response.keys(&habits.listing),
        (_, Some(_), Some(other)) => {
            response.with_login_status(0x0101).keys(&format!("TargetAddress={other},1"))
        }
        (_, Some(name), _) if !habits.targets.contains(&name) => response.with_login_status(0x0203),
        (_, Some(_), _) => response.keys(&format!("{method} TargetPortalGroupTag={}", habits.tag)),
        _ => response.keys(method),
    })
}

impl Drop for Array {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}
