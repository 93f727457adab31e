//! Rewrites SendTargets replies in a normal session, keeping the numbering one to one. No I/O.
//!
//! While the upstream's reply is incomplete, the initiator gets empty responses. If ours then needs
//! more PDUs, each further request goes upstream as a NOP-Out, whose NOP-In gives us a StatSN.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::pdu::{Header, Opcode, Pdu, Tag, flag, text};

const MAX_REPLY: usize = 1 << 20;
/// Responses kept for a Status SNACK. An exchange has one outstanding at a time.
const MAX_KEPT: usize = 16;
/// The Target Transfer Tag of a reply that we continue.
const OUR_TTT: Tag = Tag(0x5377_6974);

/// Turns an upstream's list of targets into the one that the initiator may see.
pub type Rewrite = Box<dyn Fn(&[u8]) -> Vec<u8> + Send>;

pub struct SendTargets {
    rewrite: Rewrite,
    /// Whether the initiator's last Text Request had the F bit.
    request_final: bool,
    gathered: Vec<u8>,
    /// Set when a reply was abandoned, since its rest may still come, starting inside an address.
    abandoned: bool,
    unsent: Option<Unsent>,
    /// Our responses that ExpStatSN has not acknowledged.
    kept: VecDeque<Pdu>,
}

struct Unsent {
    text: Bytes,
    /// The upstream's last response, which our last one will resemble.
    last: Header,
    awaits_nop: bool,
}

impl SendTargets {
    pub fn new(rewrite: Rewrite) -> Self {
        Self {
            rewrite,
            request_final: true,
            gathered: Vec::new(),
            abandoned: false,
            unsent: None,
            kept: VecDeque::new(),
        }
    }

    #[inline]
    pub fn toward_upstream(&mut self, pdu: Pdu) -> Pdu {
        if pdu.opcode() != Opcode::TEXT_REQUEST && self.kept.is_empty() {
            pdu
        } else {
            self.request(pdu)
        }
    }

    #[inline]
    pub fn toward_initiator(&mut self, pdu: Pdu, max_segment: usize) -> Pdu {
        match pdu.opcode() {
            Opcode::TEXT_RESPONSE | Opcode::NOP_IN if pdu.is_intact() => {
                self.response(pdu, max_segment)
            }
            _ => pdu,
        }
    }

    fn request(&mut self, pdu: Pdu) -> Pdu {
        let header = *pdu.header();
        if !pdu.header_intact() {
            return pdu;
        }
        self.kept.retain(|sent| !sent.header().stat_sn().precedes(header.exp_stat_sn()));
        if header.opcode() != Opcode::TEXT_REQUEST || !pdu.data_intact() {
            return pdu;
        }
        self.request_final = header.is_final();
        match &mut self.unsent {
            Some(unsent) if (header.itt(), header.ttt()) == (unsent.last.itt(), OUR_TTT) => {
                unsent.awaits_nop = true;
                Header::new(Opcode::NOP_OUT)
                    .with_immediate(header.is_immediate())
                    .with_itt(header.itt())
                    .with_ttt(Tag::RESERVED)
                    .with_cmd_sn(header.cmd_sn())
                    .with_exp_stat_sn(header.exp_stat_sn())
                    .into()
            }
            _ if header.ttt() == Tag::RESERVED => {
                self.abandoned |= !self.gathered.is_empty();
                (self.gathered, self.unsent) = (Vec::new(), None);
                pdu
            }
            _ => pdu,
        }
    }

    fn response(&mut self, pdu: Pdu, max_segment: usize) -> Pdu {
        let header = *pdu.header();
        let numbered = |ours: Header| {
            ours.with_stat_sn(header.stat_sn())
                .with_exp_cmd_sn(header.exp_cmd_sn())
                .with_max_cmd_sn(header.max_cmd_sn())
        };
        let is_replayed = |sent: &&Pdu| {
            (sent.header().stat_sn(), sent.header().itt()) == (header.stat_sn(), header.itt())
        };
        if let Some(sent) = self.kept.iter().find(is_replayed) {
            return sent.clone().edit(numbered);
        }
        let ours = if header.opcode() == Opcode::NOP_IN {
            match self
                .unsent
                .take_if(|unsent| unsent.awaits_nop && unsent.last.itt() == header.itt())
            {
                Some(unsent) => self.next_piece(unsent.text, numbered(unsent.last), max_segment),
                None => return pdu,
            }
        } else {
            let is_listing = |text: &[u8]| {
                text::items(text)
                    .any(|item| LISTING_KEYS.iter().any(|key| text::has_key(item, key)))
            };
            let cut_short = header.has(flag::CONTINUE)
                || (!header.is_final()
                    && self.request_final
                    && (is_listing(pdu.data()) || !self.gathered.is_empty()));
            if !cut_short && !self.abandoned && self.gathered.is_empty() && !is_listing(pdu.data())
            {
                return pdu;
            }
            self.gathered
                .extend(pdu.data().iter().take(MAX_REPLY.saturating_sub(self.gathered.len())));
            if cut_short {
                header.into()
            } else {
                let whole = std::mem::take(&mut self.gathered);
                // A list holds no other keys (appendix C).
                let is_list = std::mem::take(&mut self.abandoned) || is_listing(&whole);
                let reply = if is_list { (self.rewrite)(&whole) } else { whole };
                self.next_piece(reply.into(), header, max_segment)
            }
        };
        if self.kept.len() == MAX_KEPT {
            self.kept.pop_front();
        }
        self.kept.push_back(ours.clone());
        ours
    }

    fn next_piece(&mut self, mut text: Bytes, last: Header, max_segment: usize) -> Pdu {
        let piece = text.split_to(text::next_segment_len(&text, max_segment));
        if text.is_empty() {
            return Pdu::new(last, piece);
        }
        self.unsent = Some(Unsent { text, last, awaits_nop: false });
        Pdu::new(last.with_flags(flag::CONTINUE).with_ttt(OUR_TTT), piece)
    }
}

const LISTING_KEYS: [&str; 2] = ["TargetName", "TargetAddress"];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::{nulled, spaced};
    use crate::pdu::Sn;

    fn rewriter(reply: &'static str) -> SendTargets {
        SendTargets::new(Box::new(move |listing| {
            assert_eq!(spaced(listing), "TargetName=t TargetAddress=inner,1");
            nulled(reply)
        }))
    }

    fn request(ttt: Tag, exp_stat_sn: u32) -> Pdu {
        let header = Header::new(Opcode::TEXT_REQUEST).with_itt(Tag(9)).with_ttt(ttt);
        header.with_cmd_sn(Sn(40)).with_exp_stat_sn(Sn(exp_stat_sn)).into()
    }

    fn response(opcode: Opcode, flags: u8, stat_sn: u32, text: &[u8]) -> Pdu {
        let header = Header::new(opcode).with_flags(flags).with_itt(Tag(9)).with_ttt(Tag::RESERVED);
        Pdu::new(header.with_stat_sn(Sn(stat_sn)), text.to_vec())
    }

    #[test]
    fn a_reply_split_inside_a_key_shows_nothing_until_it_is_whole() {
        let mut relay = rewriter("TargetName=t TargetAddress=outer,1");
        relay.toward_upstream(request(Tag::RESERVED, 5));
        let first = response(Opcode::TEXT_RESPONSE, flag::CONTINUE, 5, b"TargetName=t\0TargetAd");
        assert!(relay.toward_initiator(first.clone(), 512).data().is_empty());
        assert!(relay.toward_initiator(first, 512).data().is_empty(), "a replay adds nothing");
        relay.toward_upstream(request(Tag(1), 6));
        let last = response(Opcode::TEXT_RESPONSE, flag::FINAL, 6, b"dress=inner,1\0");
        for _replay in 0..2 {
            let told = relay.toward_initiator(last.clone(), 512);
            assert_eq!(spaced(told.data()), "TargetName=t TargetAddress=outer,1");
        }
    }

    #[test]
    fn a_reply_that_grows_borrows_its_numbers_from_pings() {
        let mut relay = rewriter("TargetName=t TargetAddress=outer,1");
        relay.toward_upstream(request(Tag::RESERVED, 5));
        let reply = nulled("TargetName=t TargetAddress=inner,1");
        let first =
            relay.toward_initiator(response(Opcode::TEXT_RESPONSE, flag::FINAL, 5, &reply), 30);
        assert_eq!(
            (spaced(first.data()).as_str(), first.header().flags()),
            ("TargetName=t", flag::CONTINUE)
        );

        let ping = relay.toward_upstream(request(first.header().ttt(), 6));
        assert_eq!((ping.opcode(), ping.header().cmd_sn()), (Opcode::NOP_OUT, Sn(40)));
        let last = relay.toward_initiator(response(Opcode::NOP_IN, flag::FINAL, 6, b""), 30);
        assert_eq!(spaced(last.data()), "TargetAddress=outer,1");
        assert_eq!((last.opcode(), last.header().stat_sn()), (Opcode::TEXT_RESPONSE, Sn(6)));
        assert!(last.header().is_final());
    }

    #[test]
    fn other_text_passes() {
        let answer = response(Opcode::TEXT_RESPONSE, flag::FINAL, 5, b"SendTargets=Reject");
        assert_eq!(rewriter("").toward_initiator(answer, 512).data(), b"SendTargets=Reject");
    }
}
