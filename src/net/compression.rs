//! The frames of a trunk with `compress`. No I/O.
//!
//! A frame is two big-endian 32-bit lengths, of its bytes and of what is sent for them, and then the
//! latter: a zstd frame if it is shorter, and else the bytes as they are. Each frame stands alone, so
//! nothing that one holds can show in the size of another, and an idle connection keeps no state.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use zstd::bulk::{Compressor, Decompressor};

use super::savings::Savings;

const MAX_FRAME: usize = 256 * 1024;
const HEADER_LEN: usize = 8;
/// Less than this is only a few headers.
const LEAST_COMPRESSED: usize = 512;
const LEVEL: i32 = 3;
/// Of frames that look random, one in this many is tried anyway: random bytes may repeat.
const TRY_EVERY: u8 = 32;

/// What a thread works with. zstd starts each frame afresh.
#[derive(Default)]
struct Tools {
    compressor: Compressor<'static>,
    decompressor: Decompressor<'static>,
    packed: Vec<u8>,
}

thread_local! {
    static TOOLS: RefCell<Tools> = RefCell::default();
}

/// Judges by a sample whether all byte values are about equally common.
fn looks_random(bytes: &[u8]) -> bool {
    const SPOTS: usize = 128;
    const SPOT_LEN: usize = 8;
    let (mut counts, mut taken) = ([0usize; 256], 0);
    for part in bytes.chunks((bytes.len() / SPOTS).max(SPOT_LEN)) {
        for byte in part.iter().take(SPOT_LEN) {
            counts[usize::from(*byte)] += 1;
            taken += 1;
        }
    }
    let equal_pairs: usize = counts.iter().map(|count| count * count.saturating_sub(1)).sum();
    equal_pairs < taken * taken / 256 * 3 / 2
}

/// Both directions of one connection.
#[derive(Default)]
pub struct Frames {
    /// False during the login, whose PDUs hold secrets.
    pub compresses: bool,
    pub savings: Option<Arc<Savings>>,
    /// The frames to go until one is tried whatever it looks like.
    untried: u8,
    /// A frame that has not been written yet.
    pub outgoing: Bytes,
    /// Bytes that have been read, from the start of a frame on.
    pub incoming: BytesMut,
    /// The rest of a frame that has been unpacked.
    unpacked: Bytes,
}

impl Frames {
    /// Makes `outgoing` a frame of the first bytes, and returns how many it took.
    pub fn pack(&mut self, slices: &[IoSlice<'_>]) -> usize {
        let len = slices.iter().map(|slice| slice.len()).sum::<usize>().min(MAX_FRAME);
        let mut frame = Vec::with_capacity(HEADER_LEN + len);
        frame.resize(HEADER_LEN, 0);
        for slice in slices {
            frame.extend_from_slice(&slice[..slice.len().min(HEADER_LEN + len - frame.len())]);
        }
        if self.compresses && len >= LEAST_COMPRESSED {
            self.shrink(&mut frame);
        }
        let lengths = [len, frame.len() - HEADER_LEN].map(|len| u32::try_from(len).unwrap_or(0));
        frame[..HEADER_LEN].copy_from_slice(lengths.map(u32::to_be_bytes).as_flattened());
        self.count(len, frame.len());
        self.outgoing = frame.into();
        len
    }

    fn shrink(&mut self, frame: &mut Vec<u8>) {
        let len = frame.len() - HEADER_LEN;
        if self.untried > 0 && looks_random(&frame[HEADER_LEN..]) {
            return self.untried -= 1;
        }
        TOOLS.with_borrow_mut(|Tools { compressor, packed, .. }| {
            packed.clear();
            packed.reserve(zstd::zstd_safe::compress_bound(MAX_FRAME));
            let outcome = compressor
                .set_compression_level(LEVEL)
                .and_then(|()| compressor.compress_to_buffer(&frame[HEADER_LEN..], packed));
            let packed_len = outcome.unwrap_or(len);
            // Headers alone make even random data shrink a little.
            self.untried = if packed_len < len - len / 32 { 0 } else { TRY_EVERY };
            if packed_len < len {
                frame.truncate(HEADER_LEN);
                frame.extend_from_slice(packed);
            }
        });
    }

    fn count(&self, plain: usize, packed: usize) {
        if let Some(savings) = self.savings.as_ref().filter(|_| self.compresses) {
            savings.count_frame(plain, packed);
        }
    }

    /// The length of the first incoming frame's bytes, and of the whole frame.
    fn lengths(&self) -> io::Result<Option<(usize, usize)>> {
        let Some(mut header) = self.incoming.get(..HEADER_LEN) else { return Ok(None) };
        let (len, sent) = (header.get_u32() as usize, header.get_u32() as usize);
        match (1..=MAX_FRAME).contains(&len) && sent <= len {
            true => Ok(Some((len, HEADER_LEN + sent))),
            false => Err(io::Error::other("it sent a compressed frame with impossible lengths")),
        }
    }

    /// How many bytes it is worth making room for in `incoming`.
    pub fn shortfall(&self) -> usize {
        let whole = self.lengths().ok().flatten().map_or(0, |(_, whole)| whole);
        whole.saturating_sub(self.incoming.len()).max(16 * 1024)
    }

    /// Moves what the whole frames in `incoming` hold into `room`, as far as it fits.
    pub fn unpack(&mut self, room: &mut impl BufMut) -> io::Result<usize> {
        let mut count = 0;
        while room.has_remaining_mut() && (!self.unpacked.is_empty() || self.unpack_frame()?) {
            // The caller's buffer must not grow, however well the bytes were compressed.
            let len = self.unpacked.len().min(room.chunk_mut().len());
            let is_filled = len == room.chunk_mut().len();
            room.put_slice(&self.unpacked.split_to(len));
            count += len;
            if is_filled {
                break;
            }
        }
        Ok(count)
    }

    /// For when nothing more has come.
    pub fn free_buffers(&mut self) {
        if self.incoming.is_empty() && self.unpacked.is_empty() {
            (self.incoming, self.unpacked) = Default::default();
        }
    }

    /// False if no frame is whole.
    fn unpack_frame(&mut self) -> io::Result<bool> {
        let lengths = self.lengths()?.filter(|(_, whole)| *whole <= self.incoming.len());
        let Some((len, whole)) = lengths else { return Ok(false) };
        let sent = self.incoming.split_to(whole).split_off(HEADER_LEN);
        self.count(len, whole);
        self.unpacked = match sent.len() == len {
            true => sent.freeze(),
            false => {
                let plain =
                    TOOLS.with_borrow_mut(|tools| tools.decompressor.decompress(&sent, len));
                let wrong =
                    || io::Error::other("it sent a compressed frame that is not of its length");
                plain.ok().filter(|plain| plain.len() == len).ok_or_else(wrong)?.into()
            }
        };
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn packed(frames: &mut Frames, mut bytes: &[u8]) -> Vec<u8> {
        let mut wire = Vec::new();
        while !bytes.is_empty() {
            let (first, second) = bytes.split_at(bytes.len() / 3);
            bytes = &bytes[frames.pack(&[IoSlice::new(first), IoSlice::new(second)])..];
            wire.extend_from_slice(&frames.outgoing);
        }
        wire
    }

    fn compressing() -> Frames {
        Frames { compresses: true, ..Frames::default() }
    }

    fn random(len: usize) -> Vec<u8> {
        rand::random_iter().take(len).collect()
    }

    fn unpacked(wire: &[u8]) -> io::Result<usize> {
        let mut frames = Frames { incoming: wire.into(), ..Frames::default() };
        frames.unpack(&mut BytesMut::with_capacity(MAX_FRAME))
    }

    #[test]
    fn zeros_cost_next_to_nothing_even_amid_random_data_which_grows_by_the_header() {
        let (mut frames, noise, zeros) = (compressing(), random(1 << 20), vec![0; 1 << 20]);
        assert_eq!(packed(&mut frames, &noise).len(), noise.len() + 4 * HEADER_LEN);
        assert_eq!(frames.untried, TRY_EVERY - 3);
        assert!(packed(&mut frames, &zeros).len() < 200);
        assert!(packed(&mut Frames::default(), &zeros).len() > zeros.len());
    }

    #[test]
    fn what_a_frame_held_does_not_show_in_the_next() {
        let (mut frames, secret) = (compressing(), hex::encode(random(4096)));
        assert_eq!(packed(&mut frames, secret.as_bytes()), packed(&mut frames, secret.as_bytes()));
    }

    #[test]
    fn a_frame_gives_its_declared_length_or_an_error() {
        let mut wire = packed(&mut compressing(), &[0; 4096]);
        assert_eq!(unpacked(&wire).unwrap(), 4096);
        for declared in [0u32, 4095, 4097, 1 << 30] {
            wire[..4].copy_from_slice(&declared.to_be_bytes());
            assert!(unpacked(&wire).is_err(), "{declared}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]
        #[test]
        fn any_bytes_come_back_however_they_are_read(
            runs in prop::collection::vec((any::<bool>(), 0..100_000usize), 0..8),
            read in 500..90_000usize,
            room in 500..90_000usize,
        ) {
            let run = |(is_noise, len)| if is_noise { random(len) } else { vec![7; len] };
            let bytes: Vec<_> = runs.into_iter().flat_map(run).collect();
            let (mut frames, mut back) = (Frames::default(), Vec::new());
            for piece in packed(&mut compressing(), &bytes).chunks(read) {
                frames.incoming.extend_from_slice(piece);
                loop {
                    let mut buffer = BytesMut::with_capacity(room);
                    if frames.unpack(&mut buffer).unwrap() == 0 {
                        break;
                    }
                    prop_assert_eq!(buffer.capacity(), room);
                    back.extend_from_slice(&buffer);
                }
            }
            prop_assert!(back == bytes);
        }
    }
}
