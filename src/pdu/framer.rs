//! Cuts a byte stream into PDUs.

use bytes::BytesMut;

use super::layout::{Digests, Layout, digest};
use super::{Body, Header, MAX_DATA_SEGMENT, Pdu};

/// A header announced more data than the framer takes. The stream cannot be read any further.
#[derive(Debug, thiserror::Error)]
#[error("a {} announces {} bytes of data, and the limit is {limit}", header.opcode(), header.data_len())]
pub struct Oversize {
    pub header: Header,
    pub limit: usize,
}

/// Cuts PDUs off the front of a buffer that the caller owns. It keeps no state between calls.
///
/// Append received bytes to the buffer, and call [`Framer::next`] until it returns None.
/// [`Framer::shortfall`] then says how much more the next PDU needs. Set `digests` after the last
/// login PDU and before the next call, since digests change where a PDU ends.
#[derive(Clone, Copy, Debug)]
pub struct Framer {
    pub digests: Digests,
    pub max_data_len: usize,
}

impl Default for Framer {
    fn default() -> Self {
        Self { digests: Digests::default(), max_data_len: MAX_DATA_SEGMENT }
    }
}

impl Framer {
    /// How many bytes the first PDU in `buffer` still lacks, once its header is there.
    pub fn shortfall(&self, buffer: &[u8]) -> Option<usize> {
        let header = Header(*buffer.first_chunk()?);
        Some(Layout::of(&header, self.digests).end.saturating_sub(buffer.len()))
    }

    /// Takes the first PDU off `buffer` if all of it is there.
    ///
    /// An incomplete PDU is taken if `take_early` wants it, given its header and the number of
    /// missing bytes, or if its header digest is wrong, since its length may then be anything.
    /// The caller must deal with [`Pdu::missing`] before framing again.
    pub fn next(
        &self,
        buffer: &mut BytesMut,
        take_early: impl FnOnce(&Header, usize) -> bool,
    ) -> Result<Option<Pdu>, Oversize> {
        let Some(header) = buffer.first_chunk().copied().map(Header) else { return Ok(None) };
        if header.data_len() > self.max_data_len {
            return Err(Oversize { header, limit: self.max_data_len });
        }
        let layout = Layout::of(&header, self.digests);
        let Some(sent_digest) = buffer.get(layout.ahs_end..layout.data_start) else {
            return Ok(None);
        };
        let header_intact =
            sent_digest.is_empty() || sent_digest == digest(&[&buffer[..layout.ahs_end]]);
        let missing = layout.end.saturating_sub(buffer.len());
        if missing > 0 && header_intact && !take_early(&header, missing) {
            return Ok(None);
        }
        let wire = buffer.split_to(layout.end - missing).freeze();
        let body = Body::Received { wire, digests: self.digests, header_intact };
        Ok(Some(Pdu { header, body }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::super::{Opcode, Sn};
    use super::*;

    const BOTH: Digests = Digests { header: true, data: true };

    fn encoded(pdu: Pdu, digests: Digests) -> Vec<u8> {
        let mut wire = Vec::new();
        pdu.encode(digests, &mut wire);
        wire
    }

    fn framed(wire: &[u8]) -> Pdu {
        let framer = Framer { digests: BOTH, ..Framer::default() };
        framer.next(&mut BytesMut::from(wire), |_, _| false).unwrap().unwrap()
    }

    fn ping() -> Vec<u8> {
        encoded(Pdu::new(Header::new(Opcode::NOP_OUT), &b"hello"[..]), BOTH)
    }

    #[test]
    fn an_empty_segment_has_no_data_digest() {
        assert_eq!(encoded(Header::new(Opcode::NOP_OUT).into(), BOTH).len(), 48 + 4);
        assert_eq!(ping().len(), 48 + 4 + 8 + 4);
    }

    #[test]
    fn the_data_digest_covers_the_padding() {
        let mut wire = ping();
        assert!(framed(&wire).data_intact());
        wire[48 + 4 + 7] = 1;
        assert!(!framed(&wire).data_intact());
    }

    #[test]
    fn an_edit_renews_a_good_header_digest_and_keeps_a_bad_data_digest() {
        let mut wire = ping();
        wire[52] ^= 1;
        let edited = framed(&encoded(framed(&wire).edit(|h| h.with_cmd_sn(Sn(7))), BOTH));
        assert_eq!(edited.header().cmd_sn(), Sn(7));
        assert!(edited.header_intact() && !edited.data_intact());
    }

    #[test]
    fn a_corrupt_header_comes_at_once_and_cannot_be_edited() {
        let mut wire = ping();
        wire[5] = 0x7f;
        let pdu = framed(&wire).edit(|header| header.with_cmd_sn(Sn(7)));
        assert!(!pdu.header_intact() && pdu.missing() > 0);
        assert_eq!(encoded(pdu, BOTH), wire);
    }

    #[test]
    fn an_oversize_segment_is_judged_by_its_header() {
        let framer = Framer { max_data_len: 4, ..Framer::default() };
        assert!(framer.next(&mut BytesMut::from(&ping()[..48]), |_, _| false).is_err());
    }

    proptest! {
        #[test]
        fn any_stream_cut_anywhere_is_passed_on_unchanged(
            mut stream in prop::collection::vec(prop_oneof![4 => Just(0u8), 1 => any::<u8>()], 0..4000),
            cut in 1..200usize,
            data in any::<bool>(),
        ) {
            stream.iter_mut().skip(5).step_by(4).for_each(|high_length_byte| *high_length_byte = 0);
            let framer = Framer { digests: Digests { header: false, data }, ..Framer::default() };
            let (mut buffer, mut passed) = (BytesMut::new(), Vec::new());
            for piece in stream.chunks(cut) {
                buffer.extend_from_slice(piece);
                while let Some(pdu) = framer.next(&mut buffer, |_, _| false).unwrap() {
                    prop_assert_eq!(pdu.data().len(), pdu.header().data_len());
                    pdu.encode(framer.digests, &mut passed);
                }
            }
            passed.extend_from_slice(&buffer);
            prop_assert_eq!(passed, stream);
        }
    }
}
