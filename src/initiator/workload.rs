//! Traffic that checks every byte that it reads. It drives the demo.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Session, TargetError, discovery_offer};
use crate::login::Offer;
use crate::net::{Link, LinkError, socket};
use crate::pdu::{IscsiName, text};
use crate::scsi::{Lun, Status};

const BLOCK: usize = 512;
/// The blocks that it uses, from the start of its LUN.
const BLOCKS: u16 = 8192;

/// What sort of host a [`Workload`] plays.
#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    /// Few enough commands to follow by eye.
    Light,
    Random,
    Mixed,
    Streaming,
}

/// An initiator that writes and reads one LUN, and checks each read against its own copy.
pub struct Workload {
    portal: SocketAddr,
    pub initiator: IscsiName,
    target: IscsiName,
    lun: Lun,
    style: Style,
    /// What the disk must hold. It starts empty.
    model: Vec<u8>,
    /// The last blocks written.
    recent: (u16, u16),
    pub verified_bytes: u64,
}

/// Why a [`Workload`] stopped.
#[derive(Debug, thiserror::Error)]
pub enum WorkloadError {
    #[error("the target {0}")]
    Target(#[from] TargetError),
    #[error("a command ended with {0}")]
    Status(Status),
    #[error("the blocks from {0} differ from what was written")]
    Mismatch(u16),
}

fn cdb_10(code: u8, (lba, blocks): (u16, u16)) -> Vec<u8> {
    [&[code, 0, 0, 0][..], &lba.to_be_bytes(), &[0], &blocks.to_be_bytes()].concat()
}

impl Style {
    /// The blocks of the next command, after one on those.
    fn next_range(self, (lba, blocks): (u16, u16)) -> (u16, u16) {
        let sizes: &[u16] = match self {
            Self::Streaming => return ((lba + blocks).next_multiple_of(256) % BLOCKS, 256),
            Self::Random => &[8, 16, 16, 16],
            Self::Light | Self::Mixed => &[1, 8, 8, 8, 8, 16, 32, 64, 128, 256],
        };
        let blocks = sizes[rand::random_range(0..sizes.len())];
        (rand::random_range(0..=(BLOCKS - blocks) / 8) * 8, blocks)
    }

    /// The load swells and ebbs, each host at its own time.
    fn pause(self, seconds: f64) -> Duration {
        let usual = match self {
            Self::Light => return Duration::from_millis(400),
            Self::Random => Duration::from_millis(8),
            Self::Mixed | Self::Streaming => Duration::from_millis(25),
        };
        usual.mul_f64(1.0 + 0.6 * (seconds / 9.0).sin())
    }
}

impl Workload {
    pub fn new(
        portal: SocketAddr,
        initiator: IscsiName,
        (target, lun): (IscsiName, Lun),
        style: Style,
    ) -> Self {
        Self {
            portal,
            initiator,
            target,
            lun,
            style,
            model: vec![0; usize::from(BLOCKS) * BLOCK],
            recent: (0, 8),
            verified_bytes: 0,
        }
    }

    async fn log_in(&self, offer: Offer) -> Result<Session, TargetError> {
        let stream = socket::connect(self.portal, None).await.map_err(LinkError::Io)?;
        stream.set_nodelay(true).map_err(LinkError::Io)?;
        Session::log_in(Link::new(stream, text::MAX_TEXT), offer).await
    }

    /// Discovers, logs in and works until something fails.
    pub async fn run(&mut self) -> Result<std::convert::Infallible, WorkloadError> {
        let mut discovery = self.log_in(discovery_offer(&self.initiator)).await?;
        discovery.send_targets().await?;
        discovery.log_out().await;
        let keys = "HeaderDigest=CRC32C,None MaxRecvDataSegmentLength=65536";
        let session = &mut self
            .log_in(Offer::new(self.initiator.clone(), Some(self.target.clone())).with_keys(keys))
            .await?;
        // The first command of a session fetches its unit attention.
        session.command(self.lun, &[0x00], Bytes::new(), 0).await?;
        for (cdb, len) in [
            (&[0x12, 0, 0, 0, 96][..], 96),
            (&[0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 64], 64),
            (&[0x25], 8),
        ] {
            self.command(session, cdb, Bytes::new(), len).await?;
        }
        let (start, head_start) = (Instant::now(), rand::random_range(0.0..60.0));
        let (mut range, mut round) = (self.recent, 0u64);
        loop {
            range = self.style.next_range(range);
            match rand::random_range(0..40) {
                0 => session.ping().await?,
                1 => drop(self.command(session, &[0x35], Bytes::new(), 0).await?),
                2 if self.style != Style::Streaming => self.unmap(session).await?,
                _ => {}
            }
            let writes = match self.style {
                Style::Light => round % 2 == 0,
                Style::Streaming => round % 400 < 300,
                Style::Random | Style::Mixed => rand::random_bool(0.35),
            };
            round += 1;
            match writes {
                true => self.write(session, range).await?,
                false => self.read(session, range).await?,
            }
            tokio::time::sleep(self.style.pause(head_start + start.elapsed().as_secs_f64())).await;
        }
    }

    fn modelled(&mut self, (lba, blocks): (u16, u16)) -> &mut [u8] {
        &mut self.model[usize::from(lba) * BLOCK..][..usize::from(blocks) * BLOCK]
    }

    async fn write(
        &mut self,
        session: &mut Session,
        range: (u16, u16),
    ) -> Result<(), WorkloadError> {
        rand::fill(self.modelled(range));
        self.recent = range;
        let data = self.modelled(range).to_vec();
        self.command(session, &cdb_10(0x2a, range), data.into(), 0).await.map(drop)
    }

    async fn unmap(&mut self, session: &mut Session) -> Result<(), WorkloadError> {
        let (lba, blocks) = self.recent;
        self.modelled(self.recent).fill(0);
        let list = [
            &[0, 22, 0, 16, 0, 0, 0, 0][..],
            &u64::from(lba).to_be_bytes(),
            &u32::from(blocks).to_be_bytes(),
            &[0; 4],
        ];
        self.command(session, &cdb_10(0x42, (0, 24)), list.concat().into(), 0).await.map(drop)
    }

    async fn read(
        &mut self,
        session: &mut Session,
        range: (u16, u16),
    ) -> Result<(), WorkloadError> {
        let data = self
            .command(session, &cdb_10(0x28, range), Bytes::new(), u32::from(range.1) * 512)
            .await?;
        if data != self.modelled(range) {
            return Err(WorkloadError::Mismatch(range.0));
        }
        self.verified_bytes += data.len() as u64;
        Ok(())
    }

    async fn command(
        &self,
        session: &mut Session,
        cdb: &[u8],
        data_out: Bytes,
        data_in: u32,
    ) -> Result<Vec<u8>, WorkloadError> {
        match session.command(self.lun, cdb, data_out, data_in).await? {
            (Status::GOOD, data) => Ok(data),
            (status, _) => Err(WorkloadError::Status(status)),
        }
    }
}
