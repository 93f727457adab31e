//! Login and text keys on their way into a trace.

use serde::{Deserialize, Serialize};

use super::record::MAX_KEPT;
use crate::login::{Key, Parameters, is_standard_key};
use crate::pdu::{Direction, text};

const MASK: &[u8] = b"***";
const MAX_NOTED_KEYS: usize = 64;
const MAX_NOTED_CHARS: usize = 255;

/// Joins pairs that span PDUs, so that no part of a secret is seen without its key.
#[derive(Default)]
pub struct PairJoiner {
    unfinished: Vec<u8>,
}

impl PairJoiner {
    /// The start of the next data segment, with stars over the bytes of every secret.
    pub fn overwrite_secrets(&self, data: &[u8], continues: bool) -> Vec<u8> {
        let mut text = [&self.unfinished, &data[..data.len().min(MAX_KEPT)]].concat();
        let mut items = text.split_mut(|byte| *byte == 0).peekable();
        while let Some(item) = items.next() {
            let has_value = item.split_last().is_some_and(|(_, rest)| rest.contains(&b'='));
            let is_start_of_key = continues && items.peek().is_none() && !has_value;
            if let Some(start) = secret_start(item).filter(|_| !is_start_of_key) {
                item[start..].fill(b'*');
            }
        }
        text.split_off(self.unfinished.len())
    }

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
        let room = MAX_KEPT.saturating_sub(shown.len());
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
    // The end of a base64 value, whose start a capture has lost, looks like a key without a value.
    if item[equals..].iter().all(|byte| *byte == b'=')
        && !str::from_utf8(key).is_ok_and(is_standard_key)
    {
        return Some(0);
    }
    let of_method =
        |prefix: &&[u8]| key.get(..prefix.len()).is_some_and(|k| k.eq_ignore_ascii_case(prefix));
    (key != b"CHAP_A" && METHODS.iter().any(of_method)).then_some(equals + 1)
}

/// What each side said of one key during login.
#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Negotiated {
    pub key: String,
    pub initiator: Option<String>,
    pub target: Option<String>,
    pub offered_by_target: bool,
    /// For the operational keys that are negotiated, once the login is complete.
    pub agreed: Option<String>,
}

impl Negotiated {
    pub fn offer_and_answer(&self) -> Option<(&str, &str)> {
        let (initiator, target) = (self.initiator.as_deref()?, self.target.as_deref()?);
        Some(if self.offered_by_target { (target, initiator) } else { (initiator, target) })
    }
}

pub fn note(keys: &mut Vec<Negotiated>, direction: Direction, masked: &[u8]) {
    let cut = |text: &str| text.chars().take(MAX_NOTED_CHARS).collect::<String>();
    for pair in text::pairs(masked) {
        let key = cut(&pair.key);
        if keys.len() < MAX_NOTED_KEYS && !keys.iter().any(|noted| noted.key == key) {
            keys.push(Negotiated {
                key: key.clone(),
                offered_by_target: direction.is_from_target(),
                ..Negotiated::default()
            });
        }
        if let Some(noted) = keys.iter_mut().find(|noted| noted.key == key) {
            *if direction.is_from_target() { &mut noted.target } else { &mut noted.initiator } =
                Some(cut(&pair.value));
        }
    }
}

pub fn settle(keys: &mut [Negotiated], agreed: &Parameters) {
    for noted in keys {
        noted.agreed = Key::named(&noted.key)
            .filter(|key| !key.is_declared())
            .map(|key| key.format(agreed[key]));
    }
}

/// The agreed keys on one line, each with its offer where that differs.
pub fn describe(keys: &[Negotiated]) -> String {
    let described = keys.iter().filter_map(|noted| {
        let (key, agreed) = (&noted.key, noted.agreed.as_ref()?);
        Some(match noted.offer_and_answer().filter(|(offer, _)| offer != agreed) {
            Some((offer, _)) => format!(" {key}={agreed} (offered {offer})"),
            None => format!(" {key}={agreed}"),
        })
    });
    let list: String = described.collect();
    format!("agreed on{}", if list.is_empty() { " the defaults" } else { &list })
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

    #[test]
    fn overwritten_text_keeps_its_length_wherever_it_is_cut() {
        let text = nulled("CHAP_A=5 CHAP_N=alice CHAP_R=0x1234 X=1");
        for cut in 0..text.len() {
            let mut joiner = PairJoiner::default();
            let first = joiner.overwrite_secrets(&text[..cut], true);
            joiner.add(&text[..cut], true);
            let second = joiner.overwrite_secrets(&text[cut..], false);
            assert_eq!(
                spaced(&[first, second].concat()),
                "CHAP_A=5 CHAP_N=***** CHAP_R=****** X=1"
            );
        }
    }
}
