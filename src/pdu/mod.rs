//! The wire format: headers, framing, digests and text keys. Of the rest of the crate it
//! imports only `ParseError`.

mod codes;
mod direction;
mod framer;
mod header;
mod layout;
mod name;
mod numbers;
pub mod text;

use bytes::Bytes;

pub use codes::*;
pub use direction::{Direction, PerDirection};
pub use framer::{Framer, Oversize};
pub use header::{Header, flag};
pub use layout::{Digests, Layout, digest};
pub use name::IscsiName;
pub use numbers::{Isid, LunField, Sn, Tag};

/// The most that the 24-bit DataSegmentLength can say.
pub const MAX_DATA_SEGMENT: usize = (1 << 24) - 1;

/// One PDU, either built here or received. A received PDU keeps its bytes, so that it is sent on
/// exactly as it came: odd padding, wrong digests and all.
#[derive(Clone, Debug)]
pub struct Pdu {
    header: Header,
    body: Body,
}

#[derive(Clone, Debug)]
enum Body {
    Built { data: Bytes },
    Received { wire: Bytes, digests: Digests, header_intact: bool },
}

/// Takes the pieces of an encoded PDU in order.
pub trait Sink {
    fn copy(&mut self, bytes: &[u8]);
    fn share(&mut self, bytes: Bytes);
}

impl Sink for Vec<u8> {
    fn copy(&mut self, bytes: &[u8]) {
        self.extend_from_slice(bytes);
    }

    fn share(&mut self, bytes: Bytes) {
        self.extend_from_slice(&bytes);
    }
}

impl From<Header> for Pdu {
    fn from(header: Header) -> Self {
        Self::new(header, Bytes::new())
    }
}

impl Pdu {
    pub fn new(header: Header, data: impl Into<Bytes>) -> Self {
        let data = data.into();
        Self { header: header.with_lengths(0, data.len()), body: Body::Built { data } }
    }

    /// A header that keeps its lengths, without what they announce. It can be judged but not sent.
    pub fn bare(header: Header) -> Self {
        Self { header, body: Body::Built { data: Bytes::new() } }
    }

    /// A Reject of `rejected`, still without its numbering.
    pub fn reject(reason: RejectReason, rejected: &Header) -> Self {
        let header = Header::new(Opcode::REJECT).with_reject_reason(reason).with_itt(Tag::RESERVED);
        Self::new(header, rejected.0.to_vec())
    }

    /// The NOP-Out that answers a target's ping, still without its numbering.
    pub fn ping_answer(ping: &Header) -> Self {
        Header::new(Opcode::NOP_OUT)
            .with_immediate(true)
            .with_lun(ping.lun())
            .with_itt(Tag::RESERVED)
            .with_ttt(ping.ttt())
            .into()
    }

    /// The Data-Out PDUs that answer an R2T, if `data` has what it asks for.
    pub fn data_out(r2t: &Header, data: &Bytes, segment: usize) -> Option<Vec<Self>> {
        let start = r2t.buffer_offset() as usize;
        let end =
            start.checked_add(r2t.desired_length() as usize).filter(|end| *end <= data.len())?;
        let header = Header::new(Opcode::DATA_OUT)
            .with_lun(r2t.lun())
            .with_itt(r2t.itt())
            .with_ttt(r2t.ttt());
        let piece = |(offset, data_sn): (usize, u32)| {
            let header = header.with_data_sn(data_sn).with_buffer_offset(offset.try_into().ok()?);
            Some(Self::new(
                header.with_flag(flag::FINAL, offset + segment >= end),
                data.slice(offset..end.min(offset + segment)),
            ))
        };
        (start..end).step_by(segment).zip(0..).map(piece).collect()
    }

    pub fn header(&self) -> &Header {
        &self.header
    }

    pub fn opcode(&self) -> Opcode {
        self.header.opcode()
    }

    /// The header that a Reject quotes.
    pub fn rejected(&self) -> Option<Header> {
        self.data().first_chunk().copied().map(Header).filter(|_| self.opcode() == Opcode::REJECT)
    }

    /// Changes header fields other than the lengths. A header whose digest is wrong stays as it is,
    /// so that a rewrite never hides corruption.
    pub fn edit(mut self, change: impl FnOnce(Header) -> Header) -> Self {
        if self.header_intact() {
            self.header = change(self.header);
        }
        self
    }

    /// The same PDU in memory of its own, so that keeping it keeps no read buffer.
    pub fn detached(mut self) -> Self {
        let (Body::Built { data: bytes } | Body::Received { wire: bytes, .. }) = &mut self.body;
        *bytes = Bytes::copy_from_slice(bytes);
        self
    }

    /// Changes the data in place, with a digest to match. A damaged PDU stays as it is.
    pub fn alter_data(mut self, change: impl FnOnce(&mut [u8])) -> Self {
        if !self.is_intact() || self.missing() > 0 {
            return self;
        }
        let (layout, bytes) = match &mut self.body {
            Body::Built { data } => (None, data),
            Body::Received { wire, digests, .. } => {
                (Some(Layout::of(&self.header, *digests)), wire)
            }
        };
        let mut altered = bytes.to_vec();
        match layout {
            None => change(&mut altered),
            Some(layout) => {
                change(&mut altered[layout.data_start..layout.data_end]);
                let sum = digest(&[&altered[layout.data_start..layout.padding_end]]);
                altered[layout.padding_end..].iter_mut().zip(sum).for_each(|(to, from)| *to = from);
            }
        }
        *bytes = altered.into();
        self
    }

    /// Spoils its header digest or its data digest, if it has that.
    pub fn with_wrong_digest(self, digests: Digests, of_header: bool) -> Self {
        let (header, layout, mut wire) =
            (self.header, Layout::of(&self.header, digests), Vec::new());
        self.encode(digests, &mut wire);
        let spoiled = if of_header {
            layout.ahs_end..layout.data_start
        } else {
            layout.padding_end..layout.end
        };
        wire.get_mut(spoiled).into_iter().flatten().for_each(|byte| *byte = !*byte);
        Self {
            header,
            body: Body::Received {
                wire: wire.into(),
                digests,
                header_intact: !(of_header && digests.header),
            },
        }
    }

    pub fn ahs(&self) -> &[u8] {
        match &self.body {
            Body::Built { .. } => &[],
            Body::Received { wire, .. } => &wire[Header::LEN..][..self.header.ahs_len()],
        }
    }

    /// The bytes of a CDB past the sixteenth (RFC 7143, 11.2.2.3).
    pub fn extended_cdb(&self) -> &[u8] {
        const EXTENDED_CDB: u8 = 1;
        let found = ahs_segments(self.ahs()).find(|(kind, _)| *kind == EXTENDED_CDB);
        found.and_then(|(_, body)| body.get(1..)).unwrap_or_default()
    }

    /// The header digest and the data digest that came with it.
    pub fn sent_digests(&self) -> [Option<u32>; 2] {
        let Body::Received { wire, digests, .. } = &self.body else { return [None; 2] };
        let layout = Layout::of(&self.header, *digests);
        [layout.ahs_end..layout.data_start, layout.padding_end..layout.end]
            .map(|bytes| Some(u32::from_be_bytes(wire.get(bytes)?.try_into().ok()?)))
    }

    /// The data segment without its padding; for a PDU that is still arriving, what has come of it.
    pub fn data(&self) -> &[u8] {
        match &self.body {
            Body::Built { data } => data,
            Body::Received { wire, digests, .. } => {
                let layout = Layout::of(&self.header, *digests);
                &wire[layout.data_start..layout.data_end.min(wire.len())]
            }
        }
    }

    /// The bytes that followed the data segment to fill a word, if it was received.
    pub fn padding(&self) -> &[u8] {
        let Body::Received { wire, digests, .. } = &self.body else { return &[] };
        let layout = Layout::of(&self.header, *digests);
        wire.get(layout.data_end..layout.padding_end).unwrap_or_default()
    }

    /// The same bytes without a copy. They keep the buffer that they were read into alive.
    pub fn shared_data(&self) -> Bytes {
        match &self.body {
            Body::Built { data } => data.clone(),
            Body::Received { wire, .. } => wire.slice_ref(self.data()),
        }
    }

    /// How many of this PDU's bytes are still to be read from its connection.
    pub fn missing(&self) -> usize {
        match &self.body {
            Body::Built { .. } => 0,
            Body::Received { wire, digests, .. } => {
                Layout::of(&self.header, *digests).end - wire.len()
            }
        }
    }

    pub fn header_intact(&self) -> bool {
        !matches!(self.body, Body::Received { header_intact: false, .. })
    }

    /// False only if there is a data digest and it is wrong. Reads the whole segment.
    pub fn data_intact(&self) -> bool {
        let Body::Received { wire, digests, .. } = &self.body else { return true };
        let layout = Layout::of(&self.header, *digests);
        match wire.get(layout.padding_end..layout.end) {
            None | Some([]) => true,
            Some(sent) => sent == digest(&[&wire[layout.data_start..layout.padding_end]]),
        }
    }

    pub fn is_intact(&self) -> bool {
        self.header_intact() && self.data_intact()
    }

    /// Writes the PDU out. A received PDU keeps the digests that it came with.
    pub fn encode(self, digests: Digests, sink: &mut impl Sink) {
        let Self { header, body } = self;
        match body {
            Body::Received { wire, .. } if wire.starts_with(&header.0) => sink.share(wire),
            Body::Received { wire, digests, .. } => {
                let layout = Layout::of(&header, digests);
                encode_header(&header, &wire[Header::LEN..layout.ahs_end], digests, sink);
                sink.share(wire.slice(layout.data_start..));
            }
            Body::Built { data } => {
                encode_header(&header, &[], digests, sink);
                if !data.is_empty() {
                    let padding = &[0; 3][..data.len().next_multiple_of(4) - data.len()];
                    let data_digest = digests.data.then(|| digest(&[&data, padding]));
                    sink.share(data);
                    sink.copy(padding);
                    sink.copy(data_digest.as_ref().map_or(&[], |bytes| bytes));
                }
            }
        }
    }
}

/// The type and the body of each additional header segment (RFC 7143, 11.2.2).
pub fn ahs_segments(mut ahs: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let [high, low, kind, rest @ ..] = ahs else { return None };
        let len = usize::from(u16::from_be_bytes([*high, *low]));
        let segment = (kind & 0x3f, rest.get(..len)?);
        ahs = ahs.get((3 + len).next_multiple_of(4)..).unwrap_or_default();
        Some(segment)
    })
}

fn encode_header(header: &Header, ahs: &[u8], digests: Digests, sink: &mut impl Sink) {
    sink.copy(&header.0);
    sink.copy(ahs);
    if digests.header {
        sink.copy(&digest(&[&header.0, ahs]));
    }
}
