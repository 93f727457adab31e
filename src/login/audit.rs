//! Finds logins that a target could read otherwise than the switch does.
//!
//! Digests and lengths decide where each later PDU begins. Targets differ on keys in another letter
//! case, repeated keys, octal numbers and offers that get no answer. After any of those, a request could
//! hide a second one that no rule has seen.

use super::{Key, Parameters};
use crate::pdu::{Direction, Pdu, PerDirection, text};

/// A longer request would go upstream in pieces, which tgt and LIO read and answer one by one. This
/// leaves room for the key that the switch may add.
const MAX_REQUEST: usize = text::DEFAULT_SEGMENT - 512;

/// The keys that bear on framing.
const WATCHED: [Key; 6] = [
    Key::HeaderDigest,
    Key::DataDigest,
    Key::ImmediateData,
    Key::InitialR2T,
    Key::FirstBurstLength,
    Key::MaxBurstLength,
];

/// They belong to RDMA, yet LIO lets them replace the segment length that it declared.
const LENGTH_OVERRIDES: [&str; 3] =
    ["TargetRecvDataSegmentLength", "InitiatorRecvDataSegmentLength", "MaxXmitDataSegmentLength"];
const MARKERS: [&str; 2] = ["IFMarker", "OFMarker"];

/// Give it each whole request and response of a login through [`hear`](Self::hear), and then ask for
/// its [`doubt`](Self::doubt).
#[derive(Default)]
pub struct Audit {
    /// For each of `WATCHED`, who spoke of it first and what each side said.
    said: [(Option<Direction>, PerDirection<Option<String>>); WATCHED.len()],
    doubt: Option<String>,
    /// Whether some request was written in a way that writing its pairs anew puts right.
    is_untidy: bool,
    mentions_rdma: bool,
}

/// tgt skips a last pair without a null and the pair after two nulls, and SPDK reads padding as text.
fn is_tidy(request: &Pdu) -> bool {
    let text = request.data();
    let pairs = &text[..text.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
    let has_empty_item = !pairs.is_empty() && pairs.split(|byte| *byte == 0).any(<[u8]>::is_empty);
    text.last().is_none_or(|last| *last == 0)
        && !has_empty_item
        && request.padding().iter().all(|byte| *byte == 0)
}

fn is_digest(key: Key) -> bool {
    matches!(key, Key::HeaderDigest | Key::DataDigest)
}

/// Whether every target reads this value as we do.
fn is_plain(key: Key, value: &str, is_offer: bool) -> bool {
    if is_digest(key) && is_offer {
        // tgt takes whatever starts like a digest's name.
        let resembles = |member: &str| {
            ["crc32c", "none"]
                .iter()
                .any(|name| member.trim().to_ascii_lowercase().starts_with(name))
        };
        return value.split(',').all(|member| key.parse(member).is_some() || !resembles(member));
    }
    let looks_octal = value.len() > 1
        && value.starts_with('0')
        && !value.starts_with("0x")
        && !value.starts_with("0X");
    key.parse(value).is_some() && !looks_octal
}

impl Audit {
    pub fn hear(&mut self, direction: Direction, message: &Pdu) {
        if direction == Direction::ToTarget {
            self.is_untidy |= !is_tidy(message);
            if message.data().len() > MAX_REQUEST {
                self.note(format!("a login request has over {MAX_REQUEST} bytes"));
            }
        }
        for pair in text::pairs(message.data()) {
            self.hear_pair(direction, &pair.key, &pair.value);
        }
    }

    fn note(&mut self, doubt: String) {
        self.doubt.get_or_insert(doubt);
    }

    fn hear_pair(&mut self, direction: Direction, name: &str, value: &str) {
        let is_like = |other: &&str| other.eq_ignore_ascii_case(name.trim());
        let is_request = direction == Direction::ToTarget;
        self.mentions_rdma |= is_request && is_like(&"RDMAExtensions");
        if let Some(key) = LENGTH_OVERRIDES.into_iter().find(is_like).filter(|_| is_request) {
            return self.note(format!("its login gives {key}"));
        }
        if let Some(key) = MARKERS.into_iter().chain(["RDMAExtensions"]).find(is_like)
            && !is_request
            && value.eq_ignore_ascii_case("Yes")
        {
            return self.note(format!("the target says {key}=Yes"));
        }
        let Some(key) = Key::as_written(name) else { return };
        if key.name() != name {
            return self.note(format!("its login spells {} in another way", key.name()));
        }
        let Some(index) = WATCHED.iter().position(|watched| *watched == key) else { return };
        let (first, said) = &mut self.said[index];
        let is_offer = *first.get_or_insert(direction) == direction;
        // When a target takes a second round, libiscsi offers again what it was answered. Whether the
        // target reads that or skips it, the value stays.
        let repeats_answer = is_offer
            && said[direction.reverse()].as_deref() == Some(value)
            && is_plain(key, value, false);
        let is_changed =
            said[direction].get_or_insert_with(|| value.to_owned()) != value && !repeats_answer;
        // A target that declines a key keeps its default. One that is declined may keep its own offer.
        let is_declined =
            !is_offer && !is_request && matches!(value, "Reject" | "Irrelevant" | "NotUnderstood");
        if is_changed {
            self.note(format!("its login gives {name} two different values"));
        } else if !is_declined && !is_plain(key, value, is_offer) {
            self.note(format!("its login gives {name} a value that targets read differently"));
        }
    }

    /// Why the target may have come to other keys than `agreed`. `is_tidied` says that the requests' pairs
    /// were written anew for the upstream.
    pub fn doubt(&self, agreed: &Parameters, is_tidied: bool) -> Option<String> {
        // tgt acts on a key even when no answer to it is sent.
        let is_unsettled =
            |(key, (first, said)): &(&Key, &(Option<Direction>, PerDirection<Option<String>>))| {
                let offer = first
                    .filter(|first| said[first.reverse()].is_none())
                    .and_then(|first| said[first].as_deref());
                offer.is_some_and(|offer| match **key {
                    key if is_digest(key) => offer.contains("CRC32C"),
                    key @ (Key::FirstBurstLength | Key::MaxBurstLength) => {
                        key.parse(offer).is_some_and(|offer| offer < agreed[key])
                    }
                    _ => false,
                })
            };
        let digests = agreed.digests();
        match WATCHED.iter().zip(&self.said).find(is_unsettled) {
            _ if self.doubt.is_some() => self.doubt.clone(),
            Some((key, _)) => {
                Some(format!("an offer of {} got no answer in its login", key.name()))
            }
            None if self.mentions_rdma && (digests.header || digests.data) => Some(
                "its login has digests and RDMAExtensions, which turns them off in tgt".to_owned(),
            ),
            None if self.is_untidy && !is_tidied => {
                Some("its login has stray or missing null bytes".to_owned())
            }
            None => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::Observer;
    use crate::login::testing::nulled;
    use crate::pdu::{Header, Opcode};

    /// The messages alternate, starting with the initiator's.
    fn doubt_of(messages: &[Vec<u8>], is_tidied: bool) -> Option<String> {
        let (mut audit, mut observer) = (Audit::default(), Observer::default());
        for (text, direction) in messages.iter().zip(Direction::BOTH.into_iter().cycle()) {
            audit.hear(direction, &Pdu::new(Header::new(Opcode::LOGIN_REQUEST), text.clone()));
            observer.hear(direction, text);
        }
        audit.doubt(&observer.parameters, is_tidied)
    }

    fn doubt(dialogue: &str) -> Option<String> {
        doubt_of(&dialogue.split('|').map(nulled).collect::<Vec<_>>(), false)
    }

    #[test]
    fn what_real_initiators_say_raises_no_doubt() {
        for dialogue in [
            "HeaderDigest=CRC32C,None IFMarker=No|HeaderDigest=CRC32C IFMarker=No",
            "HeaderDigest=None,X-com.example.sum FirstBurstLength=0x10000|HeaderDigest=None FirstBurstLength=Irrelevant",
            "DataDigest=None,CRC32C|DataDigest=None|DataDigest=None,CRC32C|",
            "|HeaderDigest=CRC32C,None MaxBurstLength=1048576|HeaderDigest=None|",
            "ImmediateData=No RDMAExtensions=No OFMarker=Yes X-a=1|RDMAExtensions=No OFMarker=No X-a=NotUnderstood",
            "HeaderDigest=CRC32C|HeaderDigest=Reject",
            "HeaderDigest=None,CRC32C|HeaderDigest=None|HeaderDigest=None|",
            "FirstBurstLength=262144|FirstBurstLength=65536|FirstBurstLength=65536|",
        ] {
            assert_eq!(doubt(dialogue), None, "{dialogue}");
        }
    }

    #[test]
    fn each_second_reading_is_found() {
        for (dialogue, why) in [
            ("datadigest=CRC32C|datadigest=CRC32C", "spells DataDigest"),
            ("DataDigest=CRC32C DataDigest=None|DataDigest=CRC32C", "two different values"),
            ("DataDigest=None,CRC32C|DataDigest=None|DataDigest=CRC32C|", "two different values"),
            ("DataDigest=CRC32C|DataDigest=Reject|DataDigest=Reject|", "two different values"),
            (
                "DataDigest=None,CRC32C|DataDigest=None|DataDigest=None|DataDigest=CRC32C",
                "two different",
            ),
            ("DataDigest=CRC32Cx|DataDigest=CRC32C", "read differently"),
            ("|HeaderDigest=CRC32C,None|HeaderDigest=None,CRC32C|", "read differently"),
            ("|HeaderDigest=CRC32C,None|HeaderDigest=Reject|", "read differently"),
            ("FirstBurstLength=010000|FirstBurstLength=010000", "read differently"),
            ("ImmediateData=Irrelevant|", "read differently"),
            ("|HeaderDigest=None,CRC32C", "got no answer"),
            ("DataDigest=CRC32C|", "got no answer"),
            ("|FirstBurstLength=512", "got no answer"),
            ("DataDigest=CRC32C rdmaextensions=No|DataDigest=CRC32C", "RDMAExtensions"),
            ("MaxXmitDataSegmentLength=512|", "MaxXmitDataSegmentLength"),
            ("IFMarker=Yes|IFMarker=Yes", "IFMarker"),
            (&format!("X-a={}|", "a".repeat(8000)), "over 7680 bytes"),
        ] {
            assert!(doubt(dialogue).is_some_and(|doubt| doubt.contains(why)), "{dialogue}");
        }
    }

    #[test]
    fn stray_nulls_matter_unless_they_were_put_right() {
        for text in [&b"A=1"[..], b"A=1\0\0B=2\0", b"\0A=1\0"] {
            let doubts =
                [false, true].map(|is_tidied| doubt_of(&[text.to_vec()], is_tidied).is_some());
            assert_eq!(doubts, [true, false]);
        }
        assert_eq!(doubt_of(&[b"A=1\0\0\0".to_vec()], false), None);
    }
}
