//! A trunk connection that a switch has dialled, and that stands by until the other has a use for it.
//!
//! The dialled switch sends single bytes, and the dialling one echoes each. Zero is a ping. Any other
//! ends the waiting, and its echo shows that the connection still works.

use std::io;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::stream::Tls;

/// Often enough for any NAT to remember the connection.
pub const PING_EVERY: Duration = Duration::from_secs(2);
/// After this long without a byte, either end gives the connection up.
pub const SILENCE: Duration = Duration::from_secs(6);

pub const PING: u8 = 0;
/// Added to a purpose when no other connection is left standing by.
const IS_LAST: u8 = 0x80;

/// What a connection is taken for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// An introduction and PDUs follow, as on any trunk.
    Session = 1,
    /// HTTP/1.1 to the console follows.
    Console = 2,
}

pub async fn send(tls: &mut Tls, byte: u8) -> io::Result<()> {
    let sending = async {
        tls.write_u8(byte).await?;
        tls.flush().await
    };
    timeout(SILENCE, sending).await?
}

/// For the dialled switch.
pub async fn claim(tls: &mut Tls, purpose: Purpose, is_last: bool) -> io::Result<()> {
    let byte = purpose as u8 | if is_last { IS_LAST } else { 0 };
    send(tls, byte).await?;
    loop {
        match timeout(SILENCE, tls.read_u8()).await?? {
            PING => {}
            echo if echo == byte => return Ok(()),
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

/// For the dialling switch: waits for one byte. None for a ping, and else what it is taken for and
/// whether it was the last.
pub async fn answer(tls: &mut Tls) -> io::Result<Option<(Purpose, bool)>> {
    let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "it has fallen silent");
    let byte = timeout(SILENCE, tls.read_u8()).await.map_err(silent)??;
    let purpose =
        [Purpose::Session, Purpose::Console].into_iter().find(|it| *it as u8 == byte & !IS_LAST);
    if byte != PING && purpose.is_none() {
        return Err(io::Error::other("it asked for something that this release lacks"));
    }
    send(tls, byte).await?;
    Ok(purpose.map(|purpose| (purpose, byte & IS_LAST != 0)))
}
