//! Where the parts of a PDU lie on the wire, and the digests that guard them (RFC 7143, 11.2).

use super::Header;

pub const DIGEST_LEN: usize = 4;

/// The digests in force on a connection.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub header: bool,
    pub data: bool,
}

/// Offsets from the start of a PDU. All derive from an 8-bit and a 24-bit length, so none overflows.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub ahs_end: usize,
    pub data_start: usize,
    pub data_end: usize,
    pub padding_end: usize,
    pub end: usize,
}

impl Layout {
    pub fn of(header: &Header, digests: Digests) -> Self {
        let ahs_end = Header::LEN + header.ahs_len();
        let data_start = ahs_end + if digests.header { DIGEST_LEN } else { 0 };
        let data_end = data_start + header.data_len();
        let padding_end = data_end.next_multiple_of(4);
        let has_data_digest = digests.data && header.data_len() > 0;
        let end = padding_end + if has_data_digest { DIGEST_LEN } else { 0 };
        Self { ahs_end, data_start, data_end, padding_end, end }
    }
}

/// The CRC32C of `parts`, in wire order.
pub fn digest(parts: &[&[u8]]) -> [u8; DIGEST_LEN] {
    parts.iter().fold(0, |crc, part| crc32c::crc32c_append(crc, part)).to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digests_match_the_examples_of_appendix_a_4() {
        assert_eq!(digest(&[&[0; 32]]), [0xaa, 0x36, 0x91, 0x8a]);
        assert_eq!(digest(&[&[0xff; 12], &[0xff; 20]]), [0x43, 0xab, 0xa8, 0x62]);
    }
}
