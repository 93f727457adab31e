//! Light, mixed traffic that checks every byte that it reads. It drives the demo.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::{Session, TargetError, discovery_offer};
use crate::login::Offer;
use crate::net::{Link, LinkError, socket};
use crate::pdu::{IscsiName, text};
use crate::scsi::{Lun, Status};

const BLOCK: usize = 512;
/// The blocks that it uses, from the start of LUN 0.
const BLOCKS: u16 = 8192;
const PAUSE: Duration = Duration::from_millis(400);

/// An initiator that writes and reads LUN 0 of a target, and checks each read against its own copy.
pub struct Workload {
    portal: SocketAddr,
    initiator: IscsiName,
    target: IscsiName,
    /// What the disk must hold. It starts empty.
    model: Vec<u8>,
    /// The last blocks written.
    recent: (u16, u16),
    pub verified_bytes: usize,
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

impl Workload {
    pub fn new(portal: SocketAddr, initiator: IscsiName, target: IscsiName) -> Self {
        Self {
            portal,
            initiator,
            target,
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
        let keys = "InitiatorAlias=demo HeaderDigest=CRC32C,None MaxRecvDataSegmentLength=65536";
        let session = &mut self
            .log_in(Offer::new(self.initiator.clone(), Some(self.target.clone())).with_keys(keys))
            .await?;
        // The first command of a session fetches its unit attention.
        session.command(Lun(0), &[0x00], Bytes::new(), 0).await?;
        for (cdb, len) in [
            (&[0x12, 0, 0, 0, 96][..], 96),
            (&[0xa0, 0, 0, 0, 0, 0, 0, 0, 0, 64], 64),
            (&[0x25], 8),
        ] {
            command(session, cdb, Bytes::new(), len).await?;
        }
        loop {
            let blocks = [1, 8, 8, 8, 32, 256][rand::random_range(0..6)];
            let range = (rand::random_range(0..=(BLOCKS - blocks) / 8) * 8, blocks);
            self.write(session, range).await?;
            tokio::time::sleep(PAUSE).await;
            match rand::random_range(0..12) {
                0 => session.ping().await?,
                1 | 2 => drop(command(session, &[0x35], Bytes::new(), 0).await?),
                3 => self.unmap(session).await?,
                _ => {}
            }
            self.read(session, self.recent).await?;
            tokio::time::sleep(PAUSE).await;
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
        command(session, &cdb_10(0x2a, range), self.modelled(range).to_vec().into(), 0)
            .await
            .map(drop)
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
        command(session, &cdb_10(0x42, (0, 24)), list.concat().into(), 0).await.map(drop)
    }

    async fn read(
        &mut self,
        session: &mut Session,
        range: (u16, u16),
    ) -> Result<(), WorkloadError> {
        let data =
            command(session, &cdb_10(0x28, range), Bytes::new(), u32::from(range.1) * 512).await?;
        if data != self.modelled(range) {
            return Err(WorkloadError::Mismatch(range.0));
        }
        self.verified_bytes += data.len();
        Ok(())
    }
}

async fn command(
    session: &mut Session,
    cdb: &[u8],
    data_out: Bytes,
    data_in: u32,
) -> Result<Vec<u8>, WorkloadError> {
    match session.command(Lun(0), cdb, data_out, data_in).await? {
        (Status::GOOD, data) => Ok(data),
        (status, _) => Err(WorkloadError::Status(status)),
    }
}
