//! Trunks: mutual TLS between switches that know each other's certificates by fingerprint.
//!
//! After the handshake the caller sends an [`Introduction`] as JSON, behind its length in two bytes.
//! PDUs follow. The ALPN name tells the caller what the other switch understands, so agreeing on
//! features costs no round trip.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{AlertDescription, ServerConfig, version};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::long_link;
use super::savings::Features;
use super::stream::{Stream, Tls};
use super::tls::{self, Fingerprint, Pinned, TlsError};

const FIRST_PROTOCOL: &[u8] = b"iscsi-switch/1";
/// The introduction may ask for [`Features`].
const SECOND_PROTOCOL: &[u8] = b"iscsi-switch/2";
/// See [`standby`](super::standby).
const STANDBY_PROTOCOL: &[u8] = b"iscsi-switch/standby";
const MAX_INTRODUCTION: usize = 8192;
/// rustls asks for 4 KiB at a time, which would be a system call each.
const READ_AHEAD: usize = 64 * 1024;

/// What the calling switch says about a connection before its first PDU. Later versions may add
/// keys.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Introduction {
    /// The initiator's address at the first switch.
    pub from: SocketAddr,
    /// The names of the switches so far.
    pub path: Vec<String>,
    /// For finding loops.
    pub trail: String,
    pub origin: Option<Origin>,
    /// How long the caller waits for the first response.
    pub patience_ms: Option<u64>,
    /// Whether the caller, or a switch before it, has another way to try.
    #[serde(default)]
    pub has_backup: bool,
    #[serde(flatten)]
    pub features: Features,
}

/// A trunk connection, with the key that the other switch has shown.
pub struct Secured {
    pub tls: Tls,
    pub key: Fingerprint,
}

impl Secured {
    fn new(tls: Tls) -> io::Result<Self> {
        let shown = tls.get_ref().1.peer_certificates().and_then(|chain| chain.first());
        let key = shown.map(|certificate| Fingerprint::of(certificate));
        let key = key.ok_or_else(|| io::Error::other("it showed no certificate"))?;
        Ok(Self { tls, key })
    }

    pub fn tcp(&self) -> &TcpStream {
        self.tls.get_ref().0.get_ref()
    }

    fn speaks(&self, protocol: &[u8]) -> bool {
        self.tls.get_ref().1.alpn_protocol() == Some(protocol)
    }

    /// Whether the caller has dialled it for this switch to use.
    pub fn is_standing_by(&self) -> bool {
        self.speaks(STANDBY_PROTOCOL)
    }

    /// Returns the features that are in force. An earlier release gets none.
    pub async fn introduce(
        mut self,
        mut introduction: Introduction,
    ) -> io::Result<(Stream, Features)> {
        if !self.speaks(SECOND_PROTOCOL) && !self.is_standing_by() {
            introduction.features = Features::default();
        }
        long_link::size_buffers(self.tcp());
        let json = serde_json::to_vec(&introduction)?;
        let len = u16::try_from(json.len()).map_err(io::Error::other)?;
        self.tls.write_all(&[&len.to_be_bytes()[..], &json].concat()).await?;
        Ok((Stream::secure(self.tls, introduction.features.compress), introduction.features))
    }

    pub async fn be_introduced(mut self) -> io::Result<(Stream, Introduction)> {
        let introduction = Introduction::read(&mut self.tls).await?;
        long_link::size_buffers(self.tcp());
        Ok((Stream::secure(self.tls, introduction.features.compress), introduction))
    }
}

/// Identifies a login at the first switch, so that later switches can close the connections that
/// the first has given up. The target cannot do that for libiscsi, which takes a new ISID when it
/// reconnects, and writes that are stuck on the old path could then land late.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    /// The first switch's key.
    pub switch: String,
    /// Grows with each login there, also across restarts.
    pub ticket: u64,
    /// The tickets of its live connections between this initiator and this target.
    pub live: Vec<u64>,
}

impl Origin {
    pub fn outlived(&self, other: &Self) -> bool {
        self.switch == other.switch
            && other.ticket < self.ticket
            && !self.live.contains(&other.ticket)
    }
}

impl Introduction {
    pub async fn read(source: &mut (impl AsyncRead + Unpin)) -> io::Result<Self> {
        let len = usize::from(source.read_u16().await?);
        if len > MAX_INTRODUCTION {
            return Err(io::Error::other(format!(
                "its introduction is over {MAX_INTRODUCTION} bytes"
            )));
        }
        let mut json = vec![0; len];
        source.read_exact(&mut json).await?;
        Ok(serde_json::from_slice(&json)?)
    }
}

/// This switch's own certificate and key.
pub struct TrunkKey {
    pub fingerprint: Fingerprint,
    certified: Arc<SingleCertAndKey>,
}

impl TrunkKey {
    /// A new key with its certificate, as PEM.
    pub fn generate() -> Result<String, TlsError> {
        let made = rcgen::generate_simple_self_signed(["iscsi-switch".to_owned()])?;
        Ok(made.cert.pem() + &made.signing_key.serialize_pem())
    }

    pub fn from_pem(pem: &str) -> Option<Self> {
        let certificate = CertificateDer::from_pem_slice(pem.as_bytes()).ok()?;
        let (fingerprint, key) =
            (Fingerprint::of(&certificate), PrivateKeyDer::from_pem_slice(pem.as_bytes()).ok()?);
        let certified = CertifiedKey::from_der(vec![certificate], key, &tls::provider()).ok()?;
        Some(Self { fingerprint, certified: Arc::new(certified.into()) })
    }

    /// What to do if the other switch does not know this one.
    pub fn how_to_be_trusted(&self) -> String {
        format!("run there: iscsi-switch trunk add NAME {}", self.fingerprint)
    }

    /// TLS speaks of authorities, which trunks do not have.
    fn explain(&self, error: io::Error, pinned: &Pinned, dialled: Option<&str>) -> io::Error {
        let name = dialled.unwrap_or("NAME");
        io::Error::other(match (pinned.stranger.get(), tls::failure(&error)) {
            (Some(key), _) if *key == self.fingerprint => {
                "it has this switch's own key; give the other switch's address, or delete a copied \
                 trunk.pem"
                    .to_owned()
            }
            (Some(key), _) => format!(
                "its key is {key}, which is not trusted for that; if `iscsi-switch trunk key` prints \
                 the same there, run here: iscsi-switch trunk add {name} {key}"
            ),
            (_, Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol))) => {
                "it cannot be dialled; upgrade it, if it is an iscsi-switch".to_owned()
            }
            (_, Some(rustls::Error::AlertReceived(_))) => {
                format!("it does not trust this switch; {}", self.how_to_be_trusted())
            }
            _ if dialled.is_some() => {
                format!("{error}; is that the portal of a running iscsi-switch?")
            }
            _ => format!(
                "{error}; is it an iscsi-switch? A route to an array takes no trunk, and one for \
                 logins that come over a trunk takes `from_trunk`"
            ),
        })
    }

    pub async fn call(&self, tcp: TcpStream, trusted: Vec<Fingerprint>) -> io::Result<Secured> {
        self.connect(tcp, trusted, None).await
    }

    /// Makes a connection for the other switch to use.
    pub async fn dial(
        &self,
        tcp: TcpStream,
        trusted: Vec<Fingerprint>,
        trunk: &str,
    ) -> io::Result<Secured> {
        self.connect(tcp, trusted, Some(trunk)).await
    }

    async fn connect(
        &self,
        tcp: TcpStream,
        trusted: Vec<Fingerprint>,
        dialled: Option<&str>,
    ) -> io::Result<Secured> {
        let protocols: &[&[u8]] = if dialled.is_some() {
            &[STANDBY_PROTOCOL]
        } else {
            &[SECOND_PROTOCOL, FIRST_PROTOCOL]
        };
        let pinned = Pinned::to(trusted);
        let builder = tls::client()
            .map_err(io::Error::other)?
            .dangerous()
            .with_custom_certificate_verifier(pinned.clone());
        let mut config = builder.with_client_cert_resolver(self.certified.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        let name = ServerName::from(tcp.peer_addr()?.ip());
        let handshake = TlsConnector::from(Arc::new(config))
            .connect(name, BufReader::with_capacity(READ_AHEAD, tcp));
        Secured::new(TlsStream::from(
            handshake.await.map_err(|error| self.explain(error, &pinned, dialled))?,
        ))
    }

    pub async fn answer(&self, tcp: TcpStream, trusted: Vec<Fingerprint>) -> io::Result<Secured> {
        let builder = ServerConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&version::TLS13])
            .map_err(io::Error::other)?;
        let pinned = Pinned::to(trusted);
        let mut config = builder
            .with_client_cert_verifier(pinned.clone())
            .with_cert_resolver(self.certified.clone());
        let protocols = [SECOND_PROTOCOL, FIRST_PROTOCOL, STANDBY_PROTOCOL].map(<[u8]>::to_vec);
        (config.alpn_protocols, config.send_tls13_tickets) = (protocols.into(), 0);
        let handshake =
            TlsAcceptor::from(Arc::new(config)).accept(BufReader::with_capacity(READ_AHEAD, tcp));
        Secured::new(TlsStream::from(
            handshake.await.map_err(|error| self.explain(error, &pinned, None))?,
        ))
    }
}
