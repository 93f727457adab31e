//! Sending lost PDUs again, at ErrorRecoveryLevel 1 (RFC 7143, 11.16).

use std::ops::Range;

use super::connection::{Connection, ConnectionId, Outgoing, Sent};
use super::reply::Reply;
use super::session::Session;
use crate::pdu::{Header, Pdu, RejectReason, Sn, SnackType, Tag};
use crate::scsi::Sense;

/// Why a SNACK is rejected, and the task's next DataSN or R2TSN (11.17.2).
type Refused = (RejectReason, u32);

/// The numbers that a SNACK asks for, all of which must be in `available`.
fn run(snack: &Header, available: Range<u32>) -> Result<Range<u32>, Refused> {
    let wanted = match (snack.beg_run(), snack.run_length()) {
        (0, 0) => available.clone(),
        (start, 0) => start..available.end,
        (start, length) => start..start.saturating_add(length),
    };
    let is_valid =
        !wanted.is_empty() && available.start <= wanted.start && wanted.end <= available.end;
    is_valid.then_some(wanted).ok_or((RejectReason::PROTOCOL_ERROR, available.end))
}

impl Session {
    pub(super) fn snack(&mut self, id: ConnectionId, snack: &Header) {
        let recovers = self.recovers();
        let outcome = match (
            snack.snack_type(),
            self.arrival(snack.itt()).filter(|arrival| arrival.connection == id),
        ) {
            (SnackType::DATA_OR_R2T, Some(arrival)) => {
                let outstanding: Vec<_> = arrival.data.outstanding(&arrival.header).collect();
                let end = arrival.data.next_r2t_sn;
                match run(snack, outstanding.first().map_or(end, |r2t| r2t.header().data_sn())..end)
                {
                    Ok(_) if !recovers => {
                        // A task whose SNACK is rejected must end (7.8).
                        arrival.data.fail(Sense::SNACK_REJECTED);
                        Err((RejectReason::SNACK_REJECT, 0))
                    }
                    wanted => wanted.map(|wanted| {
                        let again = outstanding
                            .into_iter()
                            .filter(|r2t| wanted.contains(&r2t.header().data_sn()));
                        again.for_each(|r2t| {
                            self.connection(id)
                                .into_iter()
                                .for_each(|connection| connection.solicit(r2t.clone()))
                        });
                    }),
                }
            }
            _ if !recovers => Err((RejectReason::SNACK_REJECT, 0)),
            _ => self.connection(id).map_or(Ok(()), |connection| connection.send_again(snack)),
        };
        if let Err((reason, next)) = outcome {
            self.respond(id, Pdu::reject(reason, snack).edit(|header| header.with_data_sn(next)));
        }
    }
}

impl Connection {
    fn send_again(&mut self, snack: &Header) -> Result<(), Refused> {
        match snack.snack_type() {
            SnackType::STATUS => self.resend_status(snack),
            SnackType::DATA_ACK => self.acknowledge_data(snack),
            SnackType::DATA_OR_R2T => self.resend_data(snack),
            SnackType::R_DATA if !matches!(snack.ttt(), Tag(0) | Tag::RESERVED) => {
                self.resegment(snack)
            }
            _ => Err((RejectReason::INVALID_FIELD, 0)),
        }
    }

    /// A reply that is being sent or has not been acknowledged, and one past its last DataSN so far.
    fn reply_where(&mut self, is_it: impl Fn(&Reply) -> bool) -> Option<(&mut Reply, u32)> {
        let sending = self.queue.iter_mut().filter_map(|item| match item {
            Outgoing::Reply(reply, numbers, Some(_)) => Some((&mut **reply, numbers.start)),
            _ => None,
        });
        let sent = self.retained.iter_mut().rev().filter_map(|sent| match sent {
            Sent::Reply(reply) => {
                Some((reply.end_data_sn(), reply)).map(|(end, reply)| (&mut **reply, end))
            }
            Sent::Response(_) => None,
        });
        sending.chain(sent).find(|(reply, _)| is_it(reply))
    }

    /// An unknown task is the initiator's error, unless we may have dropped it for lack of room.
    fn unknown_task(&self) -> Refused {
        let keeps_all = self.retained.len() == self.stat_sn.since(self.exp_stat_sn) as usize;
        (if keeps_all { RejectReason::PROTOCOL_ERROR } else { RejectReason::SNACK_REJECT }, 0)
    }

    fn resend_data(&mut self, snack: &Header) -> Result<(), Refused> {
        let unknown = self.unknown_task();
        let (reply, sent) = self.reply_where(|reply| reply.itt == snack.itt()).ok_or(unknown)?;
        let again =
            Outgoing::Reply(Box::new(reply.clone()), run(snack, reply.acknowledged..sent)?, None);
        self.urgent.push_back(again);
        Ok(())
    }

    fn acknowledge_data(&mut self, snack: &Header) -> Result<(), Refused> {
        if snack.itt() != Tag::RESERVED {
            return Err((RejectReason::INVALID_FIELD, 0));
        }
        let found = self.reply_where(|reply| reply.ack_tag == Some(snack.ttt()));
        let (reply, _) = found
            .filter(|(_, sent)| snack.beg_run() <= *sent)
            .ok_or((RejectReason::INVALID_DATA_ACK, 0))?;
        reply.acknowledged = reply.acknowledged.max(snack.beg_run());
        Ok(())
    }

    fn resegment(&mut self, snack: &Header) -> Result<(), Refused> {
        let (segment, unknown) = (self.segment, self.unknown_task());
        let (reply, _) = self.reply_where(|reply| reply.itt == snack.itt()).ok_or(unknown)?;
        reply.resegment(segment, snack.ttt());
        let all = reply.acknowledged..reply.status_number() + 1;
        if reply.stat_sn.is_some() {
            let again = Outgoing::Reply(Box::new(reply.clone()), all, None);
            self.urgent.push_back(again);
            return Ok(());
        }
        for item in &mut self.queue {
            match item {
                Outgoing::Reply(reply, numbers, Some(_)) if reply.itt == snack.itt() => {
                    *numbers = all.clone()
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn resend_status(&mut self, snack: &Header) -> Result<(), Refused> {
        // Counted from the first unacknowledged StatSN, the run does not wrap.
        let unacknowledged = self.stat_sn.since(self.exp_stat_sn);
        let wanted = match (snack.beg_run(), snack.run_length()) {
            (0, 0) => 0..unacknowledged,
            (start, _) => {
                let relative = snack.with_beg_run(Sn(start).since(self.exp_stat_sn));
                run(&relative, 0..unacknowledged).map_err(|(reason, _)| (reason, 0))?
            }
        };
        let dropped = unacknowledged as usize - self.retained.len();
        let first =
            (wanted.start as usize).checked_sub(dropped).ok_or((RejectReason::SNACK_REJECT, 0))?;
        if self.is_backlogged() {
            return Err((RejectReason::SNACK_REJECT, 0));
        }
        self.urgent.extend(self.retained.iter().skip(first).take(wanted.len()).map(|sent| {
            Outgoing::Again(match sent {
                Sent::Response(pdu) => pdu.clone(),
                Sent::Reply(reply) => reply.pdu(reply.status_number()),
            })
        }));
        Ok(())
    }
}
