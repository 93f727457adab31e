//! The target's side of Text Requests in the full feature phase: continuation both ways, and the
//! tags that tie an exchange together (RFC 7143, 6.4, 11.10, 11.11).

use bytes::Bytes;

use crate::pdu::{Header, Opcode, Pdu, RejectReason, Tag, flag, text};

/// The state of one connection's Text exchange. Give each Text Request to [`TextExchange::handle`],
/// and act on the [`TextStep`] that it returns.
#[derive(Default)]
pub struct TextExchange {
    open: Option<Open>,
    last_ttt: Tag,
}

struct Open {
    last_request: Header,
    ttt: Tag,
    received: Vec<u8>,
    unsent: Bytes,
}

/// What to do after a Text Request. The caller adds the sequence numbers to a response.
pub enum TextStep {
    Respond(Pdu),
    /// The exchange has failed and is forgotten.
    Reject(RejectReason),
    /// A whole request. Its answer goes to [`TextExchange::answer`].
    Request(Vec<u8>),
}

impl TextExchange {
    pub fn handle(&mut self, request: &Pdu, max_segment: usize) -> TextStep {
        let header = *request.header();
        let mut open = match self.open.take() {
            _ if header.is_final() && header.has(flag::CONTINUE) => {
                return TextStep::Reject(RejectReason::PROTOCOL_ERROR);
            }
            _ if header.ttt() == Tag::RESERVED => {
                let ttt = self.last_ttt.advance();
                Open { last_request: header, ttt, received: Vec::new(), unsent: Bytes::new() }
            }
            Some(open) if (open.last_request.itt(), open.ttt) == (header.itt(), header.ttt()) => {
                open
            }
            _ => return TextStep::Reject(RejectReason::INVALID_FIELD),
        };
        open.last_request = header;
        if !open.unsent.is_empty() {
            if !request.data().is_empty() {
                return TextStep::Reject(RejectReason::PROTOCOL_ERROR);
            }
            return TextStep::Respond(self.next_response(open, max_segment));
        }
        open.received.extend_from_slice(request.data());
        if open.received.len() > text::MAX_TEXT {
            return TextStep::Reject(RejectReason::OUT_OF_RESOURCES);
        }
        if header.has(flag::CONTINUE) {
            return TextStep::Respond(self.next_response(open, max_segment));
        }
        let whole = std::mem::take(&mut open.received);
        self.open = Some(open);
        TextStep::Request(whole)
    }

    /// The first response that carries `reply`, the answer to the last [`TextStep::Request`].
    pub fn answer(&mut self, reply: Vec<u8>, max_segment: usize) -> Option<Pdu> {
        let open = Open { unsent: reply.into(), ..self.open.take()? };
        Some(self.next_response(open, max_segment))
    }

    /// Forgets the exchange, as when its request is rejected.
    pub fn reset(&mut self) {
        self.open = None;
    }

    fn next_response(&mut self, mut open: Open, max_segment: usize) -> Pdu {
        let piece = open.unsent.split_to(text::next_segment_len(&open.unsent, max_segment));
        let continues = !open.unsent.is_empty();
        let ends = open.last_request.is_final() && !continues;
        let header = Header::new(Opcode::TEXT_RESPONSE)
            .with_flag(flag::FINAL, ends)
            .with_flag(flag::CONTINUE, continues)
            .with_lun(open.last_request.lun())
            .with_itt(open.last_request.itt())
            .with_ttt(if ends { Tag::RESERVED } else { open.ttt });
        self.open = (!ends).then_some(open);
        Pdu::new(header, piece)
    }
}
