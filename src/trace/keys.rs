//! Login and text keys on their way into a trace.

use crate::pdu::text;

const MASK: &[u8] = b"***";
/// The most text in one record.
const MAX_RECORDED: usize = 16 * 1024;

/// Joins pairs that span PDUs, so that no part of a secret is seen without its key.
#[derive(Default)]
pub struct PairJoiner {
    unfinished: Vec<u8>,
}

impl PairJoiner {
    /// The pairs that end in this data segment.
    pub fn add(&mut self, data: &[u8], continues: bool) -> Vec<u8> {
        let whole_len = match continues {
            true => data.iter().rposition(|byte| *byte == 0).map(|null| null + 1),
            false => Some(data.len()),
        };
        let (finished, rest) = data.split_at(whole_len.unwrap_or(0));
        let mut pairs = whole_len.map(|_| std::mem::take(&mut self.unfinished)).unwrap_or_default();
        pairs.extend(finished.iter().take(text::MAX_TEXT));
        let room = text::MAX_TEXT.saturating_sub(self.unfinished.len());
        self.unfinished.extend(rest.iter().take(room));
        pairs
    }
}

/// The text without the values of any authentication method. The list of CHAP algorithms is no
/// secret and explains failures, so it stays. What is not a pair could be anything, so it goes.
pub fn masked(pairs: &[u8]) -> Vec<u8> {
    let mut shown = Vec::new();
    for item in text::items(pairs) {
        let (kept, mask) = match secret_start(item) {
            Some(start) => (&item[..start], MASK),
            None => (item, &[][..]),
        };
        let room = MAX_RECORDED.saturating_sub(shown.len());
        if room == 0 {
            break;
        }
        shown.extend(kept.iter().take(room).chain(mask).chain(&[0]));
    }
    shown
}

/// Where the part of an item that must not be shown begins.
fn secret_start(item: &[u8]) -> Option<usize> {
    const METHODS: [&[u8]; 4] = [b"CHAP_", b"SRP_", b"KRB_", b"SPKM_"];
    let Some(equals) = item.iter().position(|byte| *byte == b'=') else { return Some(0) };
    let key = item[..equals].trim_ascii();
    let of_method =
        |prefix: &&[u8]| key.get(..prefix.len()).is_some_and(|k| k.eq_ignore_ascii_case(prefix));
    (key != b"CHAP_A" && METHODS.iter().any(of_method)).then_some(equals + 1)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::{nulled, spaced};

    #[test]
    fn secrets_stay_masked_wherever_the_text_is_cut() {
        let text = nulled("CHAP_A=5 CHAP_N=alice chap_r=0x1234 0x5678 X=1");
        for cut in 0..text.len() {
            let mut joiner = PairJoiner::default();
            let first = masked(&joiner.add(&text[..cut], true));
            let second = masked(&joiner.add(&text[cut..], false));
            assert_eq!(spaced(&[first, second].concat()), "CHAP_A=5 CHAP_N=*** chap_r=*** *** X=1");
        }
    }
}
