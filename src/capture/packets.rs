//! The TCP segments in a pcap or pcapng file, which may be compressed with gzip or zstd.

use std::borrow::Cow;
use std::io::{self, BufReader, Read};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use etherparse::{
    EtherType, LaxNetSlice, LaxSlicedPacket, TcpOptionElement, TcpSlice, TransportSlice,
};
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, PACKET_BLOCK, RawBlock, SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReader};
use pcap_file::{DataLink, Endianness};

use super::tunnels;

/// The end of the year 9999. A later time cannot be printed.
pub const LAST_TIME: Duration = Duration::from_secs(253_402_300_799);

/// Why a capture cannot be read to its end. In the messages, "it" is the file.
#[derive(Debug, thiserror::Error)]
pub enum CaptureError {
    #[error(transparent)]
    Read(io::Error),
    #[error("it is neither pcap nor pcapng")]
    UnknownFormat,
    #[error("no file in it is pcap or pcapng")]
    NoneInArchive,
    #[error("its link type is {0:?}; Ethernet, Linux cooked, loopback and raw IP can be read")]
    LinkType(DataLink),
    #[error("it is damaged after packet {packets}: {source}")]
    Damaged { packets: u64, source: Box<dyn std::error::Error + Send + Sync> },
}

/// One captured TCP segment. It borrows its payload from the packet.
#[derive(Clone, Copy)]
pub struct Segment<'a> {
    pub time: SystemTime,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub seq: u32,
    pub ack: Option<u32>,
    pub syn: bool,
    pub fin: bool,
    pub rst: bool,
    /// Whether its sender has no room for more.
    pub is_window_closed: bool,
    /// Whether its sender says, by SACK, that the bytes at `ack` are missing and later ones have come.
    pub reports_hole: bool,
    pub payload: &'a [u8],
    /// How much of its payload the capture left out.
    pub cut: usize,
}

fn slice(link: DataLink, frame: &[u8]) -> Result<Option<LaxSlicedPacket<'_>>, CaptureError> {
    let cooked = |type_at: usize, len: usize| {
        let ether_type = u16::from_be_bytes(*frame.get(type_at..)?.first_chunk()?);
        Some(LaxSlicedPacket::from_ether_type(EtherType(ether_type), frame.get(len..)?))
    };
    Ok(match link {
        DataLink::ETHERNET => LaxSlicedPacket::from_ethernet(frame).ok(),
        DataLink::LINUX_SLL => cooked(14, 16),
        DataLink::LINUX_SLL2 => cooked(0, 20),
        DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => LaxSlicedPacket::from_ip(frame).ok(),
        DataLink::NULL | DataLink::LOOP => {
            frame.get(4..).and_then(|packet| LaxSlicedPacket::from_ip(packet).ok())
        }
        other => return Err(CaptureError::LinkType(other)),
    })
}

fn reports_hole(tcp: &TcpSlice<'_>) -> bool {
    // A block below the acknowledgement only tells of a duplicate.
    let is_hole = |option| {
        matches!(option, TcpOptionElement::SelectiveAcknowledgement((start, _), _)
            if start.wrapping_sub(tcp.acknowledgment_number()).cast_signed() > 0)
    };
    tcp.options_iterator().map_while(Result::ok).any(is_hole)
}

/// The segment inside all of a packet's tunnels. `time` is since 1970.
pub fn segment<'a>(
    packet: LaxSlicedPacket<'a>,
    time: Duration,
    left_out: usize,
) -> Option<Segment<'a>> {
    let packet = tunnels::innermost(packet);
    let Some(TransportSlice::Tcp(tcp)) = &packet.transport else { return None };
    let (from, to, claimed): (IpAddr, IpAddr, usize) = match packet.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) => (
            ip.header().source_addr().into(),
            ip.header().destination_addr().into(),
            ip.header().payload_len().unwrap_or(0).into(),
        ),
        LaxNetSlice::Ipv6(ip) => {
            let len = usize::from(ip.header().payload_length())
                .saturating_sub(ip.extensions().slice().len());
            (ip.header().source_addr().into(), ip.header().destination_addr().into(), len)
        }
        _ => return None,
    };
    // With segmentation offload, IP may claim no length at all.
    let cut = if claimed == 0 { left_out } else { claimed.saturating_sub(tcp.slice().len()) };
    Some(Segment {
        time: UNIX_EPOCH + time.min(LAST_TIME),
        from: (from, tcp.source_port()).into(),
        to: (to, tcp.destination_port()).into(),
        seq: tcp.sequence_number(),
        ack: tcp.ack().then(|| tcp.acknowledgment_number()),
        syn: tcp.syn(),
        fin: tcp.fin(),
        rst: tcp.rst(),
        is_window_closed: tcp.window_size() == 0 && !tcp.rst(),
        reports_hole: reports_hole(tcp),
        payload: tcp.payload(),
        cut,
    })
}

/// The parser would read 8 MB at a time, which leaves the processor's cache before it is parsed.
struct ShortReads<R>(R);

impl<R: Read> Read for ShortReads<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.by_ref().take(128 * 1024).read(buffer)
    }
}

/// The first four bytes, and a reader that still has them.
fn peek<'a>(mut source: impl Read + 'a) -> Result<([u8; 4], Box<dyn Read + 'a>), CaptureError> {
    let mut magic = [0; 4];
    source.read_exact(&mut magic).map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => CaptureError::UnknownFormat,
        _ => CaptureError::Read(error),
    })?;
    Ok((magic, Box::new(io::Cursor::new(magic).chain(ShortReads(source)))))
}

/// A packet block without its options. They, and other blocks, may hold text that the parser refuses.
fn bare_packet(mut block: RawBlock<'_>, order: Endianness) -> Option<RawBlock<'_>> {
    const FIXED_LEN: usize = 20;
    match (block.type_, &mut block.body) {
        (ENHANCED_PACKET_BLOCK, Cow::Borrowed(body)) => {
            let read =
                if order == Endianness::Big { u32::from_be_bytes } else { u32::from_le_bytes };
            let len = body.get(12..).and_then(<[u8]>::first_chunk).map(|len| read(*len) as usize);
            let end = len.and_then(|len| len.checked_next_multiple_of(4)?.checked_add(FIXED_LEN));
            *body = end.and_then(|end| body.get(..end)).unwrap_or(body);
            Some(block)
        }
        (ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK, _) => Some(block),
        _ => None,
    }
}

fn is_cut_short(error: &(dyn std::error::Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |error| error.source());
    causes.any(|cause| {
        cause
            .downcast_ref::<io::Error>()
            .is_some_and(|error| error.kind() == io::ErrorKind::UnexpectedEof)
    })
}

/// Calls `take` until it returns false. Returns the number of packets, and whether the last is cut short.
pub fn read(
    source: impl Read,
    mut take: impl FnMut(Segment<'_>) -> bool,
) -> Result<(u64, bool), CaptureError> {
    let (mut magic, mut source) = peek(source)?;
    if magic.starts_with(&[0x1f, 0x8b]) {
        (magic, source) =
            peek(flate2::bufread::MultiGzDecoder::new(BufReader::with_capacity(1 << 16, source)))?;
    } else if matches!(magic, [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18]) {
        // The second is a frame to be skipped, with which pzstd begins.
        (magic, source) = peek(zstd::Decoder::new(source).map_err(CaptureError::Read)?)?;
    }
    let (mut count, mut readable, mut unreadable) = (0, false, None);
    let mut frame = |link, time, data: &[u8], len: u32| {
        count += 1;
        let packet = slice(link, data)
            .inspect(|_| readable = true)
            .unwrap_or_else(|why| unreadable.replace(why).and(None));
        packet
            .and_then(|packet| segment(packet, time, (len as usize).saturating_sub(data.len())))
            .is_none_or(&mut take)
    };
    let failure: Option<Box<dyn std::error::Error + Send + Sync>> =
        if magic == [0x0a, 0x0d, 0x0d, 0x0a] {
            let mut reader = PcapNgReader::new(source).map_err(|_| CaptureError::UnknownFormat)?;
            loop {
                let (raw, state) = match reader.next_raw_block() {
                    Some(Ok(next)) => next,
                    other => break other.and_then(Result::err).map(Into::into),
                };
                let Some(raw) = bare_packet(raw, state.section().endianness) else { continue };
                let block = match raw.try_into_block(state) {
                    Ok(block) => block,
                    Err(error) => break Some(error.into()),
                };
                let (interface, time, data, len) = match &block {
                    Block::EnhancedPacket(packet) => (
                        packet.interface_id as usize,
                        packet.timestamp,
                        &packet.data,
                        packet.original_len,
                    ),
                    Block::Packet(packet) => (
                        packet.interface_id.into(),
                        packet.timestamp,
                        &packet.data,
                        packet.original_len,
                    ),
                    Block::SimplePacket(packet) => {
                        (0, Duration::ZERO, &packet.data, packet.original_len)
                    }
                    _ => continue,
                };
                if state
                    .interfaces()
                    .get(interface)
                    .is_some_and(|interface| !frame(interface.linktype, time, data, len))
                {
                    break None;
                }
            }
        } else {
            let mut reader = PcapReader::new(source).map_err(|_| CaptureError::UnknownFormat)?;
            let header = reader.header();
            // The upper bits tell of a frame check sequence.
            let link = DataLink::from(u32::from(header.datalink) & 0xffff);
            let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1000 } else { 1 };
            loop {
                let packet = match reader.next_raw_packet() {
                    Some(Ok(packet)) => packet,
                    other => break other.and_then(Result::err).map(Into::into),
                };
                let time = Duration::from_secs(packet.ts_sec.into())
                    + Duration::from_nanos(u64::from(packet.ts_frac) * tick);
                if !frame(link, time, &packet.data, packet.orig_len) {
                    break None;
                }
            }
        };
    match (failure, unreadable) {
        (Some(error), _) if !is_cut_short(&*error) => {
            Err(CaptureError::Damaged { packets: count, source: error })
        }
        (_, Some(why)) if !readable => Err(why),
        (failure, _) => Ok((count, failure.is_some())),
    }
}
