//! Learns what two other parties agree on by listening to their negotiation.

use super::{Key, Parameters};
use crate::pdu::{Direction, text};

/// Works out the negotiated parameters. Give [`Observer::hear`] each whole message of both
/// directions, in order.
#[derive(Clone, Debug, Default)]
pub struct Observer {
    pub parameters: Parameters,
    pub portal_group_tag: Option<u16>,
    pub initiator_alias: Option<String>,
    /// Keys that await an answer, and which way each offer went.
    offers: Vec<(Key, Direction)>,
}

impl Observer {
    const MAX_ALIAS_CHARS: usize = 255;

    pub fn hear(&mut self, direction: Direction, message: &[u8]) {
        for pair in text::pairs(message) {
            match (Key::named(&pair.key), &*pair.key) {
                (Some(key), _) => self.hear_key(direction, key, &pair.value),
                (None, "TargetPortalGroupTag") if direction.is_from_target() => {
                    self.portal_group_tag = super::portal_group_tag(message)
                }
                (None, "InitiatorAlias") if !direction.is_from_target() => {
                    self.initiator_alias =
                        Some(pair.value.chars().take(Self::MAX_ALIAS_CHARS).collect());
                }
                _ => {}
            }
        }
    }

    fn hear_key(&mut self, direction: Direction, key: Key, value: &str) {
        let result = if key.is_declared() {
            key.parse(value)
        } else if let Some(index) =
            self.offers.iter().position(|o| *o == (key, direction.reverse()))
        {
            self.offers.swap_remove(index);
            key.parse(value)
        } else {
            if !self.offers.contains(&(key, direction)) {
                self.offers.push((key, direction));
            }
            key.settled_by(value)
        };
        match result {
            Some(length) if key.is_declared() && direction.is_from_target() => {
                self.parameters.target_segment = length
            }
            Some(result) => self.parameters[key] = result,
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::nulled;
    use crate::pdu::Digests;

    /// The messages alternate, starting with the initiator's.
    fn after(messages: &[&str]) -> Parameters {
        let mut observer = Observer::default();
        for (index, message) in messages.iter().enumerate() {
            observer.hear(crate::pdu::Direction::BOTH[index % 2], &nulled(message));
        }
        observer.parameters
    }

    #[test]
    fn the_answer_decides_whoever_offered() {
        let heard = after(&[
            "HeaderDigest=CRC32C,None",
            "HeaderDigest=None DataDigest=None,CRC32C",
            "DataDigest=CRC32C",
        ]);
        assert_eq!(heard.digests(), Digests { header: false, data: true });
    }

    #[test]
    fn an_offer_that_is_refused_or_ignored_changes_nothing() {
        let heard = after(&["HeaderDigest=CRC32C DataDigest=CRC32C", "HeaderDigest=Reject"]);
        assert_eq!(heard, Parameters::default());
    }

    #[test]
    fn declarations_and_settled_booleans_need_no_answer() {
        let heard = after(&[
            "ImmediateData=No InitialR2T=No MaxRecvDataSegmentLength=0x200",
            "MaxRecvDataSegmentLength=1024",
        ]);
        assert_eq!((heard[Key::ImmediateData], heard[Key::InitialR2T]), (0, 1));
        assert_eq!((heard.initiator_segment(), heard.target_segment), (512, 1024));
    }
}
