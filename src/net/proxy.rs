//! The PROXY protocol, versions 1 and 2, by which a load balancer names its client.

use std::io;
use std::net::SocketAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

const MAX_TEXT: usize = 107;
const BINARY_START: usize = 16;
const MAX_BINARY: usize = 4096;

/// Reads the header and no more. None if the balancer speaks for itself, as in a health check.
pub async fn read_client(source: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<SocketAddr>> {
    let wrong = |what: &str| {
        io::Error::other(format!("it is a --trusted-proxy, but its PROXY header {what}"))
    };
    let mut header = vec![source.read_u8().await?];
    let client = match header[0] {
        b'P' => {
            while !header.ends_with(b"\r\n") && header.len() < MAX_TEXT {
                header.push(source.read_u8().await?);
            }
            match v1::Header::try_from(&header[..]).map_err(|_| wrong("is malformed"))?.addresses {
                v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
                v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
                v1::Addresses::Unknown => None,
            }
        }
        b'\r' => {
            header.resize(BINARY_START, 0);
            source.read_exact(&mut header[1..]).await?;
            let len = usize::from(u16::from_be_bytes([header[14], header[15]]));
            if len > MAX_BINARY {
                return Err(wrong("is too long"));
            }
            header.resize(BINARY_START + len, 0);
            source.read_exact(&mut header[BINARY_START..]).await?;
            let parsed = v2::Header::try_from(&header[..]).map_err(|_| wrong("is malformed"))?;
            match (parsed.command, parsed.addresses) {
                (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => {
                    Some((ends.source_address, ends.source_port).into())
                }
                (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => {
                    Some((ends.source_address, ends.source_port).into())
                }
                _ => None,
            }
        }
        _ => return Err(wrong("is missing")),
    };
    Ok(client.map(super::canonical))
}
