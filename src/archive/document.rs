//! A finding or an ended connection, as compressed JSON.

use std::io::{BufReader, BufWriter, Read};

use flate2::Compression;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Several times what a connection's last PDUs and events can come to.
const MAX_JSON_BYTES: u64 = 4 << 20;

/// What a document is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum DocumentKind {
    Finding,
    Connection,
}

/// One row of the table `document`.
pub struct Document {
    pub kind: DocumentKind,
    pub number: u64,
    pub(super) body: Vec<u8>,
}

impl DocumentKind {
    pub(super) const ALL: [Self; 2] = [Self::Finding, Self::Connection];

    pub(super) fn name(self) -> &'static str {
        ["finding", "connection"][self as usize]
    }
}

impl Document {
    pub fn new(kind: DocumentKind, number: u64, content: &impl Serialize) -> Option<Self> {
        let mut json = BufWriter::new(ZlibEncoder::new(Vec::new(), Compression::fast()));
        serde_json::to_writer(&mut json, content).ok()?;
        Some(Self { kind, number, body: json.into_inner().ok()?.finish().ok()? })
    }

    pub fn bytes(&self) -> u64 {
        self.body.len() as u64
    }

    /// None if it is damaged, which zlib's checksum shows.
    pub fn content<T: DeserializeOwned>(&self) -> Option<T> {
        let json = ZlibDecoder::new(&self.body[..]).take(MAX_JSON_BYTES);
        serde_json::from_reader(BufReader::new(json)).ok()
    }
}
