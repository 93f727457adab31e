//! The reservation commands (SPC-2, 7.21; SPC-4, 6.15 and 6.16).

use bytes::Bytes;

use super::{Context, Plan, Work, allocated, fields};
use crate::disk::Access;
use crate::disk::claims::Scope;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::disk::reservations::{Class, Effects, Port, Reservations, Type};
use crate::disk::state::State;
use crate::scsi::{Sense, number};

const REGISTER: u8 = 0;
const RESERVE: u8 = 1;
const RELEASE: u8 = 2;
const CLEAR: u8 = 3;
const PREEMPT: u8 = 4;
const PREEMPT_AND_ABORT: u8 = 5;
const REGISTER_AND_IGNORE: u8 = 6;
const REGISTER_AND_MOVE: u8 = 7;

const BASIC_LIST: usize = 24;
const MAX_LIST: usize = 64 * 1024;
const APTPL: u8 = 0x01;
const UNREGISTER: u8 = 0x02;
const SPECIFY_PORTS: u8 = 0x08;
/// A TransportID that holds an iSCSI initiator port's name.
const PORT_BY_NAME: u8 = 0x45;

/// RESERVE and RELEASE.
pub fn plain(context: &Context) -> Outcome<Plan> {
    // Third-party and extent reservations are obsolete.
    require(!context.has(1, 0x1f), Fault::in_cdb(1))?;
    async fn run(context: &Context) -> Outcome {
        let claim = context.claim(Scope::State).await?;
        {
            let mut state = context.unit().state.lock();
            context.may_run(&state)?;
            state.reservations.set_plain(&context.nexus.port, context.cdb.code() & 1 == 0)?;
        }
        drop(claim);
        shut_out(context, &[]).await
    }
    Work::in_steps(Access::Unit, |context, _| Box::pin(run(context))).plan()
}

/// Waits for the running writes of the ports that may no longer write, and of `aborted`. After the
/// command's status, none of theirs can land.
async fn shut_out(context: &Context, aborted: &[Port]) -> Outcome {
    let is_shut_out = |state: &State, port: &Port| {
        aborted.contains(port) || !state.reservations.permits(port, Class::Write)
    };
    context.unit().drain(is_shut_out).await;
    Ok(Bytes::new())
}

fn transport_id(port: &Port) -> Vec<u8> {
    let name =
        fields().bytes(port.as_bytes()).padded_to((port.len() + 1).next_multiple_of(4).max(20));
    fields().bytes(&[PORT_BY_NAME, 0]).counted(2, &name).0
}

/// The ports in `len` bytes of TransportIDs from `offset`.
fn ports(list: &[u8], mut offset: usize, len: u64) -> Outcome<Vec<Port>> {
    let end = usize::try_from(len).ok().and_then(|len| offset.checked_add(len));
    let list = end.and_then(|end| list.get(..end)).ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let mut ports = Vec::new();
    while offset < list.len() {
        let wrong = Fault::in_parameters(offset);
        let [PORT_BY_NAME, _, high, low, rest @ ..] = &list[offset..] else { return Err(wrong) };
        let padded = rest.get(..u16::from_be_bytes([*high, *low]).into()).ok_or(wrong)?;
        let name = str::from_utf8(padded).map_err(|_| wrong)?.trim_end_matches('\0').to_lowercase();
        require(name.contains(",i,0x") && name.len() <= 256, wrong)?;
        ports.push(name.into());
        offset += 4 + padded.len();
    }
    Ok(ports)
}

pub fn persistent_in(_: &Context) -> Outcome<Plan> {
    Work::in_memory(Access::Nothing, report)
}

fn report(context: &Context, _: &[Bytes]) -> Outcome {
    let state = context.unit().state.lock();
    let held = &state.reservations;
    require(!held.has_plain_holder(), Fault::CONFLICT)?;
    let kind = held.reservation.as_ref().map(|reservation| reservation.kind.0);
    let full_status = |(port, key): (&Port, &u64)| {
        let holds = held.holds(port);
        let head = fields()
            .number(8, *key)
            .number(4, 0)
            .bytes(&[holds.into(), kind.filter(|_| holds).unwrap_or(0)]);
        head.number(4, 0).number(2, 1).counted(4, &transport_id(port)).0
    };
    let body: Vec<u8> = match context.cdb.0[1] & 0x1f {
        0 => held.keys.values().flat_map(|key| key.to_be_bytes()).collect(),
        1 => kind
            .map(|kind| fields().number(8, held.holders_key()).number(6, kind).padded_to(16))
            .unwrap_or_default(),
        2 => {
            // CRH, SIP_C, ATP_C and PTPL_C; the type mask is valid, and has all six types.
            let capabilities = vec![0, 8, 0x1d, 0x80 | u8::from(held.persists), 0xea, 0x01, 0, 0];
            return Ok(allocated(capabilities, context.cdb.number(7, 2)));
        }
        _ => held.keys.iter().flat_map(full_status).collect(),
    };
    Ok(allocated(fields().number(4, held.generation).counted(4, &body).0, context.cdb.number(7, 2)))
}

pub fn persistent_out(context: &Context) -> Outcome<Plan> {
    let len = context.parameter_length(5, 4, MAX_LIST)?;
    require(len >= BASIC_LIST, Sense::PARAMETER_LIST_LENGTH)?;
    Work::in_steps(Access::Unit, |context, data| Box::pin(run(context, data))).taking(len).plan()
}

async fn run(context: &Context, data: &[Bytes]) -> Outcome {
    let claim = context.claim(Scope::State).await?;
    let aborted = apply(context, data)?;
    drop(claim);
    shut_out(context, &aborted).await
}

/// Returns the ports whose commands it has aborted.
fn apply(context: &Context, data: &[Bytes]) -> Outcome<Vec<Port>> {
    let unit = context.unit();
    let old = unit.state.lock().reservations.clone();
    require(!old.has_plain_holder(), Fault::CONFLICT)?;
    let (mut new, mut effects) = (old.clone(), Effects::default());
    let action = context.cdb.0[1] & 0x1f;
    change(context, action, &data.concat(), &mut new, &mut effects)?;
    if !matches!(action, RESERVE | RELEASE) {
        new.generation = new.generation.wrapping_add(1);
    }
    if new.persists || old.persists {
        new.store(&unit.reservation_file).map_err(|error| {
            unit.failed("store the reservations", &error, Sense::INTERNAL_FAILURE);
            Sense::NO_ROOM_TO_REGISTER
        })?;
    }
    let mut state = unit.state.lock();
    state.reservations = new;
    effects.attentions.iter().for_each(|(port, sense)| state.tell(port, *sense));
    effects.preempted.retain(|_| action == PREEMPT_AND_ABORT);
    for port in &effects.preempted {
        state.ports.entry(port.clone()).and_modify(|port| port.aborts += 1);
    }
    Ok(effects.preempted)
}

fn change(
    context: &Context,
    action: u8,
    list: &[u8],
    held: &mut Reservations,
    effects: &mut Effects,
) -> Outcome<()> {
    let field = |offset, len| number(list, offset, len).ok_or(Sense::PARAMETER_LIST_LENGTH);
    let (port, key, action_key) = (&context.nexus.port, field(0, 8)?, field(8, 8)?);
    let flags = *list
        .get(if action == REGISTER_AND_MOVE { 17 } else { 20 })
        .ok_or(Sense::PARAMETER_LIST_LENGTH)?;
    let names_ports = action != REGISTER_AND_MOVE && flags & SPECIFY_PORTS != 0;
    require(!names_ports || action == REGISTER, Fault::in_parameters(20))?;
    require(
        names_ports || action == REGISTER_AND_MOVE || list.len() == BASIC_LIST,
        Sense::PARAMETER_LIST_LENGTH,
    )?;
    let own_key = held.keys.get(port).copied();
    let authorised = match action {
        REGISTER_AND_IGNORE => true,
        REGISTER => own_key.unwrap_or(0) == key,
        _ => own_key == Some(key),
    };
    require(authorised, Fault::CONFLICT)?;
    // The scope, in the high bits, can only be the whole unit.
    let kind = Type(context.cdb.0[2]);
    match action {
        REGISTER | REGISTER_AND_IGNORE => {
            if names_ports {
                let others = ports(list, 28, field(24, 4)?)?;
                require(
                    own_key.is_none() && !others.iter().any(|port| held.is_registered(port)),
                    Fault::in_parameters(20),
                )?;
                others.iter().try_for_each(|other| held.register(other, action_key, effects))?;
            }
            if own_key.is_some() || action_key != 0 {
                held.persists = flags & APTPL != 0;
            }
            held.register(port, action_key, effects)
        }
        RESERVE => {
            require(kind.is_valid(), Fault::in_cdb(2)).and_then(|()| held.reserve(port, kind))
        }
        RELEASE => held.release(port, kind, effects),
        CLEAR => {
            held.clear(port, effects);
            Ok(())
        }
        PREEMPT | PREEMPT_AND_ABORT => held.preempt(port, action_key, kind, effects),
        _ => {
            require(field(18, 2)? == 1, Fault::in_parameters(18))?;
            let [to] = &ports(list, 24, field(20, 4)?)?[..] else {
                return Err(Fault::in_parameters(20));
            };
            held.persists = flags & APTPL != 0;
            held.hand_over(port, to, action_key, flags & UNREGISTER != 0, effects)
        }
    }
}
