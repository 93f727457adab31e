//! The `key=value` text of Login and Text PDUs (RFC 7143, 6.1).

use std::borrow::Cow;
use std::fmt::Display;
use std::io::Write;

/// The data segment limit during login, and afterwards unless another is declared.
pub const DEFAULT_SEGMENT: usize = 8192;
/// The most text in one request or login response, across continued PDUs (6.1 asks for 64 KiB).
pub const MAX_TEXT: usize = 64 * 1024;

/// One `key=value` item of a Login or Text PDU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pair<'a> {
    pub key: Cow<'a, str>,
    pub value: Cow<'a, str>,
}

/// Text that is not a valid list of pairs. The message says where without quoting the text, which
/// may hold a CHAP value.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("item {0} of the text is not of the form key=value")]
pub struct Malformed(usize);

/// The items between null bytes. A missing last null and runs of nulls are both seen in the field.
pub fn items(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| *byte == 0).filter(|item| !item.is_empty())
}

fn pair(item: &[u8]) -> Option<Pair<'_>> {
    let equals = item.iter().position(|byte| *byte == b'=').filter(|at| *at > 0)?;
    let (key, value) = (&item[..equals], &item[equals + 1..]);
    Some(Pair { key: String::from_utf8_lossy(key), value: String::from_utf8_lossy(value) })
}

/// All pairs, or the first item that is not one.
pub fn parse(text: &[u8]) -> Result<Vec<Pair<'_>>, Malformed> {
    items(text).zip(1..).map(|(item, number)| pair(item).ok_or(Malformed(number))).collect()
}

/// The items that are pairs.
pub fn pairs(text: &[u8]) -> impl Iterator<Item = Pair<'_>> {
    items(text).filter_map(pair)
}

pub fn value<'a>(text: &'a [u8], key: &str) -> Option<Cow<'a, str>> {
    pairs(text).find(|pair| pair.key == key).map(|pair| pair.value)
}

pub fn push(text: &mut Vec<u8>, key: &str, value: impl Display) {
    // Writing to a Vec cannot fail.
    let _ = write!(text, "{key}={value}\0");
}

/// Whether `item` has this key in any letter case, which is how lax peers read it.
pub fn has_key(item: &[u8], key: &str) -> bool {
    item.split(|byte| *byte == b'=').next().is_some_and(|k| k.eq_ignore_ascii_case(key.as_bytes()))
}

/// The text with `value` in each pair that `is_meant`. None if there is no such pair.
pub fn with_value(
    text: &[u8],
    value: &str,
    is_meant: impl Fn(&Pair<'_>) -> bool,
) -> Option<Vec<u8>> {
    let (mut changed, mut has_changed) = (Vec::new(), false);
    for item in items(text) {
        match pair(item).filter(&is_meant) {
            Some(pair) => {
                push(&mut changed, &pair.key, value);
                has_changed = true;
            }
            None => changed.extend(item.iter().chain(&[0])),
        }
    }
    has_changed.then_some(changed)
}

/// The text without the pairs that have one of `keys`.
pub fn without(text: &[u8], keys: &[&str]) -> Vec<u8> {
    let kept = items(text).filter(|item| !keys.iter().any(|key| has_key(item, key)));
    kept.flat_map(|item| item.iter().copied().chain([0])).collect()
}

/// How much of `text` goes into the next PDU. Ends after a whole pair if one fits, since some peers
/// cannot join a pair across PDUs.
pub fn next_segment_len(text: &[u8], max_segment: usize) -> usize {
    match text.get(..max_segment) {
        Some(head) if text.len() > max_segment => {
            head.iter().rposition(|byte| *byte == 0).map_or(max_segment, |null| null + 1)
        }
        _ => text.len(),
    }
}

/// A decimal or hexadecimal constant.
pub fn number(value: &str) -> Option<u64> {
    let (digits, radix) = match value.get(..2) {
        Some("0x" | "0X") => (&value[2..], 16),
        _ => (value, 10),
    };
    u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_text_as_peers_write_it() {
        let parsed = parse(b"A=1\0\0\0B=\0C=x=y").unwrap();
        let seen: Vec<_> = parsed.iter().map(|pair| (&*pair.key, &*pair.value)).collect();
        assert_eq!(seen, [("A", "1"), ("B", ""), ("C", "x=y")]);
    }

    #[test]
    fn names_the_malformed_item() {
        assert_eq!(parse(b"A=1\0nonsense\0"), Err(Malformed(2)));
        assert_eq!(parse(b"=1\0"), Err(Malformed(1)));
    }

    #[test]
    fn segments_end_on_pairs_where_they_can() {
        assert_eq!(next_segment_len(b"A=1\0B=22\0", 9), 9);
        assert_eq!(next_segment_len(b"A=1\0B=22\0", 8), 4);
        assert_eq!(next_segment_len(b"A=1\0B=22\0", 3), 3);
    }

    #[test]
    fn numbers_are_decimal_or_hexadecimal() {
        assert_eq!(
            ["512", "0x200", "0X", "+1", "é1"].map(number),
            [Some(512), Some(512), None, None, None]
        );
    }
}
