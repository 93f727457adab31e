//! Text negotiation in a normal session (RFC 7143, 6.4, appendix C). A negotiation takes effect as a
//! whole when it ends, or not at all.

use std::collections::HashSet;
use std::time::Instant;

use super::connection::ConnectionId;
use super::session::Session;
use crate::login::{Key, TextExchange, TextStep, is_standard_key};
use crate::pdu::{IscsiName, Pdu, RejectReason, Tag, text};

const MAX_KEYS: usize = 1024;

/// One connection's text negotiation in the full feature phase, while it is under way.
#[derive(Default)]
pub struct Negotiation {
    exchange: TextExchange,
    /// The task, and when it last spoke.
    last_request: Option<(Tag, Instant)>,
    keys_seen: HashSet<String>,
    declared_segment: Option<u32>,
}

impl Negotiation {
    fn reset(&mut self) {
        self.exchange.reset();
        (self.last_request, self.declared_segment) = (None, None);
        self.keys_seen.clear();
    }

    /// Ends the negotiation if it has this tag, and says whether it did.
    pub fn abort(&mut self, itt: Tag) -> bool {
        let is_it = self.last_request.is_some_and(|(tag, _)| tag == itt);
        if is_it {
            self.reset();
        }
        is_it
    }

    fn respond(
        &mut self,
        request: &Pdu,
        target: &IscsiName,
        segment: usize,
    ) -> Result<Pdu, RejectReason> {
        let keys = match self.exchange.handle(request, segment) {
            TextStep::Respond(response) => return Ok(response),
            TextStep::Reject(reason) => return Err(reason),
            TextStep::Request(keys) => keys,
        };
        let mut reply = Vec::new();
        for text::Pair { key, value } in
            text::parse(&keys).map_err(|_| RejectReason::PROTOCOL_ERROR)?
        {
            if !self.keys_seen.insert(key.chars().take(64).collect())
                || self.keys_seen.len() > MAX_KEYS
            {
                return Err(RejectReason::PROTOCOL_ERROR);
            }
            match &*key {
                "MaxRecvDataSegmentLength" => {
                    self.declared_segment = Some(
                        Key::MaxRecvDataSegmentLength
                            .parse(&value)
                            .ok_or(RejectReason::PROTOCOL_ERROR)?,
                    );
                }
                "InitiatorAlias" => {}
                // The switch adds its addresses on the way out.
                "SendTargets" if value.is_empty() || IscsiName::fold(&value) == target.folded() => {
                    text::push(&mut reply, "TargetName", target)
                }
                "SendTargets" if value != "All" => {}
                _ => text::push(
                    &mut reply,
                    &key,
                    if is_standard_key(&key) { "Reject" } else { "NotUnderstood" },
                ),
            }
        }
        self.exchange.answer(reply, segment).ok_or(RejectReason::PROTOCOL_ERROR)
    }
}

impl Session {
    pub(super) fn text(
        &mut self,
        id: ConnectionId,
        request: &Pdu,
        now: Instant,
    ) -> Result<(), RejectReason> {
        let Some(connection) = self.connections.iter_mut().find(|connection| connection.id == id)
        else {
            return Ok(());
        };
        let negotiation = &mut connection.negotiation;
        let is_stale = negotiation
            .last_request
            .is_some_and(|(_, then)| now >= then + self.settings.text_timeout);
        if is_stale || request.header().ttt() == Tag::RESERVED {
            negotiation.reset();
        }
        negotiation.last_request = Some((request.header().itt(), now));
        let response = negotiation
            .respond(request, &self.target_name, connection.segment)
            .inspect_err(|_| negotiation.reset())?;
        if response.header().is_final() {
            connection.segment =
                negotiation.declared_segment.map_or(connection.segment, |length| length as usize);
            negotiation.reset();
        }
        connection.respond(response);
        Ok(())
    }
}
