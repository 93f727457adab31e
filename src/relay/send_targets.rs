//! Rewrites SendTargets replies in a normal session. No I/O.
//!
//! While the upstream's reply is incomplete, the initiator gets empty responses. If ours then needs
//! more PDUs, the switch answers each further request itself, through a stand-in.

use bytes::Bytes;

use crate::pdu::{Header, IscsiName, Pdu, Sn, Tag, flag, text};

const MAX_REPLY: usize = 1 << 20;
/// The Target Transfer Tag of a reply that we continue.
const OUR_TTT: Tag = Tag(0x5377_6974);

/// Turns an upstream's list of targets into the one that the initiator may see.
pub type Rewrite = Box<dyn Fn(&[u8]) -> Vec<u8> + Send>;

/// What the initiator calls a target that has another name upstream, and that name.
pub type Renaming = (IscsiName, IscsiName);

/// The state of one connection's text exchange.
pub struct SendTargets {
    rewrite: Rewrite,
    renaming: Option<Renaming>,
    /// Whether the initiator's last Text Request had the F bit.
    request_final: bool,
    gathered: Vec<u8>,
    /// Set when a reply was abandoned, since its rest may still come, starting inside an address.
    abandoned: bool,
    unsent: Option<Unsent>,
}

struct Unsent {
    text: Bytes,
    /// The upstream's last response, which our last one will resemble.
    last: Header,
    /// The CmdSN of the request that got the last piece.
    answered: Option<Sn>,
}

impl SendTargets {
    pub fn new(rewrite: Rewrite) -> Self {
        Self {
            rewrite,
            renaming: None,
            request_final: true,
            gathered: Vec::new(),
            abandoned: false,
            unsent: None,
        }
    }

    pub fn with_renaming(self, renaming: Option<Renaming>) -> Self {
        Self { renaming, ..self }
    }

    /// A Text Request as the upstream gets it.
    pub fn for_upstream(&self, request: Pdu) -> Pdu {
        let rename = |(ours, theirs): &Renaming| {
            text::with_value(request.data(), theirs.as_str(), |pair| {
                pair.key == "SendTargets" && IscsiName::fold(&pair.value) == ours.folded()
            })
        };
        let is_whole = request.is_intact() && !request.header().has(flag::CONTINUE);
        match self
            .renaming
            .as_ref()
            .filter(|_| is_whole && request.ahs().is_empty())
            .and_then(rename)
        {
            Some(keys) => Pdu::new(*request.header(), keys),
            None => request,
        }
    }

    /// Takes a Text Request. Returns our answer, if it asks for more of a reply that we continue.
    pub fn handle_request(&mut self, pdu: &Pdu, max_segment: usize) -> Option<Pdu> {
        let header = pdu.header();
        if !pdu.is_intact() {
            return None;
        }
        self.request_final = header.is_final();
        if header.ttt() == Tag::RESERVED {
            self.abandoned |= !self.gathered.is_empty();
            (self.gathered, self.unsent) = (Vec::new(), None);
        }
        let cmd_sn = (!header.is_immediate()).then(|| header.cmd_sn());
        // A retry of the last request passes, and the upstream ignores it.
        let unsent = self.unsent.take_if(|unsent| {
            (header.itt(), header.ttt()) == (unsent.last.itt(), OUR_TTT)
                && (cmd_sn.is_none() || cmd_sn != unsent.answered)
        })?;
        Some(self.next_piece(Unsent { answered: cmd_sn, ..unsent }, max_segment))
    }

    /// Takes a Text Response. Returns what the initiator gets in its place, if it lists targets.
    pub fn handle_response(&mut self, pdu: &Pdu, max_segment: usize) -> Option<Pdu> {
        let header = *pdu.header();
        let is_listing = |text: &[u8]| {
            text::items(text).any(|item| LISTING_KEYS.iter().any(|key| text::has_key(item, key)))
        };
        let is_part_of_list = is_listing(pdu.data()) || !self.gathered.is_empty();
        let cut_short = header.has(flag::CONTINUE)
            || (!header.is_final() && self.request_final && is_part_of_list);
        if !pdu.is_intact() || !(cut_short || self.abandoned || is_part_of_list) {
            return None;
        }
        self.gathered.extend(pdu.data().iter().take(MAX_REPLY.saturating_sub(self.gathered.len())));
        if cut_short {
            return Some(header.into());
        }
        let whole = std::mem::take(&mut self.gathered);
        // A list holds no other keys (appendix C).
        let is_list = std::mem::take(&mut self.abandoned) || is_listing(&whole);
        let reply = if is_list { (self.rewrite)(&whole) } else { whole };
        Some(
            self.next_piece(
                Unsent { text: reply.into(), last: header, answered: None },
                max_segment,
            ),
        )
    }

    fn next_piece(&mut self, mut unsent: Unsent, max_segment: usize) -> Pdu {
        let (last, text) = (unsent.last, &mut unsent.text);
        let piece = text.split_to(text::next_segment_len(text, max_segment));
        if text.is_empty() {
            return Pdu::new(last, piece);
        }
        self.unsent = Some(unsent);
        Pdu::new(last.with_flags(flag::CONTINUE).with_ttt(OUR_TTT), piece)
    }
}

const LISTING_KEYS: [&str; 2] = ["TargetName", "TargetAddress"];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::{nulled, spaced};
    use crate::pdu::Opcode;
    use crate::relay::numbering::{ConnectionKey, Numbering, Renumbered};

    /// The rewriter with the numbering, joined as the relay joins them.
    struct Rewriter(SendTargets, Numbering, ConnectionKey);

    impl Rewriter {
        fn toward_upstream(&mut self, pdu: Pdu) -> Pdu {
            let (answer, mut numbers) = (self.0.handle_request(&pdu, 30), self.1.of(self.2));
            let pdu = answer.map_or(pdu.clone(), |answer| {
                numbers.stand_in(pdu.header(), vec![answer], |_| false)
            });
            numbers.toward_upstream(pdu)
        }

        fn toward_initiator(&mut self, pdu: Pdu, max_segment: usize) -> Pdu {
            let mut numbers = self.1.of(self.2);
            match numbers.toward_initiator(pdu, false) {
                Renumbered::Ours(mut ours) => ours.remove(0),
                Renumbered::Theirs(pdu) => match self.0.handle_response(&pdu, max_segment) {
                    Some(ours) => numbers.replace(pdu.header(), &[ours]).remove(0),
                    None => pdu,
                },
            }
        }
    }

    fn rewriter(reply: &'static str) -> Rewriter {
        let send_targets = SendTargets::new(Box::new(move |listing| {
            assert_eq!(spaced(listing), "TargetName=t TargetAddress=inner,1");
            nulled(reply)
        }));
        let mut numbering = Numbering::default();
        let key = numbering.join(0, &Header::new(Opcode::LOGIN_RESPONSE), 0, true);
        Rewriter(send_targets, numbering, key)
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
        let pong = response(Opcode::NOP_IN, flag::FINAL, 6, b"");
        let last = relay.toward_initiator(pong.edit(|pong| pong.with_itt(ping.header().itt())), 30);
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
