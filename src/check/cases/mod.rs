//! The cases, one file a group. Sizes that UNH-IOL gives in units of 512 bytes are in blocks here.

/// Lists a group's cases: number, needs, function, RFC 7143 clause and title.
macro_rules! cases {
    ($($id:literal $needs:ident $play:expr, $clause:literal $title:literal;)*) => {
        pub const CASES: &[Case] = &[$(Case { id: $id, title: $title, clause: $clause, needs: Needs::$needs, play: $play }),*];
    };
}

mod g01_cmd_sn;
mod g02_stat_sn;
mod g03_data_sn;
mod g04_r2t_sn;
mod g05_retry;
mod g06_discovery;
mod g07_excess_data;
mod g08_transfer_tags;
mod g09_data_in;
mod g10_r2t;
mod g11_task_management;
mod g12_snack;
mod g13_logout;
mod g14_reject;
mod g15_nop;
mod g16_response;
mod g17_text;
mod g18_digests;

use super::answer::Answer;
use super::connection::Station;
use super::requests::*;
use super::text_exchange::*;
use super::{Case, IfEnded, Lab, Needs, Step, Stop, ensure, equal, fail, unsupported};
use crate::login::Key;
use crate::pdu::*;
use crate::scsi::{Sense, Status};
use crate::trace::summary;

pub const GROUPS: [&[Case]; 18] = [
    g01_cmd_sn::CASES,
    g02_stat_sn::CASES,
    g03_data_sn::CASES,
    g04_r2t_sn::CASES,
    g05_retry::CASES,
    g06_discovery::CASES,
    g07_excess_data::CASES,
    g08_transfer_tags::CASES,
    g09_data_in::CASES,
    g10_r2t::CASES,
    g11_task_management::CASES,
    g12_snack::CASES,
    g13_logout::CASES,
    g14_reject::CASES,
    g15_nop::CASES,
    g16_response::CASES,
    g17_text::CASES,
    g18_digests::CASES,
];

/// All write data waits for an R2T, and read data comes in small PDUs.
const SOLICITED: &str = "ImmediateData=No InitialR2T=Yes MaxRecvDataSegmentLength=1024";

/// For cases that the target may decline by not agreeing to a key.
fn require_key(station: &Station, key: Key, value: u32) -> Step {
    match station.agreed[key] == value {
        true => Ok(()),
        false => unsupported(format_args!(
            "the target does not agree to {}={}",
            key.name(),
            key.format(value)
        )),
    }
}

/// Flips a bit of the last byte, which belongs to the data digest.
fn spoil_data_digest(wire: &mut [u8]) {
    wire.iter_mut().rev().take(1).for_each(|byte| *byte ^= 1);
}
