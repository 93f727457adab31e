//! FORMAT UNIT (SBC-3, 5.3) and SEND DIAGNOSTIC (SPC-4, 6.42), which every disk must have.

use bytes::Bytes;

use super::block::Span;
use super::{Context, Plan, Work, good};
use crate::disk::Access;
use crate::disk::outcome::{Fault, Outcome, require};
use crate::medium::Provisioning;
use crate::scsi::{Sense, number};

/// Makes every block read as zeros. The status comes when that is done, whatever IMMED says.
pub fn format_unit(context: &Context) -> Outcome<Plan> {
    const PROTECTION: u8 = 0xc0;
    const LONG_HEADER: u8 = 0x20;
    const HAS_PARAMETERS: u8 = 0x10;
    async fn run(context: &Context, data: &[Bytes]) -> Outcome {
        check_format_header(&data.concat())?;
        let backing = context.backing()?;
        let span = Span { unit: context.unit(), backing, blocks: 0..backing.blocks };
        match backing.provisioning {
            Provisioning::Thin => context.deallocate(&span).await?,
            _ => context.fill(&span, &vec![0; backing.block_len()]).await?,
        }
        context.settle(true).await.map(|()| Bytes::new())
    }
    context.backing()?;
    // Byte 4 asks for a fast format, which would leave the blocks as they are.
    require(!context.has(1, PROTECTION), Fault::in_cdb(1))?;
    require(!context.has(4, 0x03), Fault::in_cdb(4))?;
    let len = match (context.has(1, HAS_PARAMETERS), context.has(1, LONG_HEADER)) {
        (false, _) => 0,
        (true, false) => 4,
        (true, true) => 8,
    };
    require(len <= context.buffer_len, Sense::PARAMETER_LIST_LENGTH)?;
    Work::in_steps(Access::Unit, |context, data| Box::pin(run(context, data))).taking(len).plan()
}

/// There is no protection information, no pattern but zeros and no defect list.
fn check_format_header(header: &[u8]) -> Outcome<()> {
    const HAS_PATTERN: u8 = 0x08;
    let [protection, options, rest @ ..] = header else { return Ok(()) };
    require(protection & 0x07 == 0, Fault::in_parameters(0))?;
    require(options & HAS_PATTERN == 0, Fault::in_parameters(1))?;
    require(number(rest, 0, rest.len()) == Some(0), Fault::in_parameters(2))
}

/// Only the default self-test, which reads the first and the last block.
pub fn send_diagnostic(context: &Context) -> Outcome<Plan> {
    const SELF_TEST_CODE: u8 = 0xe0;
    const SELF_TEST: u8 = 0x04;
    fn run(context: &Context, _: &[Bytes]) -> Outcome {
        let (unit, backing) = (context.unit(), context.backing()?);
        let reads = |lba| Span { unit, backing, blocks: lba..lba + 1 }.read().is_ok();
        let is_well = reads(0) && reads(backing.blocks - 1) && unit.flush_failure().is_none();
        require(is_well, Sense::SELF_TEST_FAILED).map(|()| Bytes::new())
    }
    require(!context.has(1, SELF_TEST_CODE), Fault::in_cdb(1))?;
    require(context.cdb.number(3, 2) == 0, Fault::in_cdb(3))?;
    if context.has(1, SELF_TEST) { Work::new(Access::Nothing, run).plan() } else { good() }
}
