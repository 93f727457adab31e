//! The disks of a run, which know of every write whether it may still land.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::medium::{Hint, Medium};

pub const BLOCK: u32 = 512;
pub const BLOCKS: u32 = 128;
pub const LUNS: u16 = 2;

/// Numbers the writes from 1. Each block of a write repeats this number, so a disk can tell whose it is.
pub type WriteId = u32;

/// Some blocks of one LUN.
#[derive(Clone, Debug)]
pub struct Blocks {
    pub lun: u16,
    pub range: Range<u32>,
}

impl Blocks {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.lun == other.lun
            && self.range.start < other.range.end
            && other.range.start < self.range.end
    }

    pub fn bytes(&self) -> Range<usize> {
        (self.range.start * BLOCK) as usize..(self.range.end * BLOCK) as usize
    }
}

/// What the initiator was told of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Acknowledged,
    /// It was not carried out.
    Refused,
    /// It may have been carried out, but only before now.
    Aborted,
}

struct Write {
    blocks: Blocks,
    is_unmap: bool,
    fate: Option<Fate>,
    has_landed: bool,
}

/// Every write of a run, and what is on the disks.
pub struct Ledger {
    writes: Vec<Write>,
    disks: [Vec<u8>; LUNS as usize],
    /// The first write that was issued under a read-only rule which is still in force.
    pub protected_from: Option<WriteId>,
    /// Set once a fault may have changed data on its way.
    pub may_be_corrupt: bool,
    /// The first promise that was broken.
    pub broken: Option<String>,
}

pub fn pattern(id: WriteId, blocks: &Blocks) -> Bytes {
    id.to_be_bytes().repeat(blocks.bytes().len() / 4).into()
}

/// The number in a block. A `corrupt` fault changes at most ten of its words at each relay.
fn owner(block: &[u8]) -> WriteId {
    let mut words =
        block.as_chunks().0.iter().filter(|word| word[0] == 0 && !word[1..].contains(&b'X'));
    words.next().map_or(WriteId::MAX, |word| WriteId::from_be_bytes(*word))
}

impl Ledger {
    pub fn new() -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            writes: Vec::new(),
            disks: std::array::from_fn(|_| vec![0; (BLOCKS * BLOCK) as usize]),
            protected_from: None,
            may_be_corrupt: false,
            broken: None,
        }))
    }

    pub fn next_id(&self) -> WriteId {
        u32::try_from(self.writes.len() + 1).unwrap_or(WriteId::MAX)
    }

    pub fn begin(&mut self, blocks: Blocks, is_unmap: bool) -> WriteId {
        // `owner` could not tell this number from damage.
        if self.next_id().to_be_bytes().contains(&b'X') {
            self.writes.push(Write {
                blocks: blocks.clone(),
                is_unmap: false,
                fate: Some(Fate::Refused),
                has_landed: false,
            });
        }
        let id = self.next_id();
        self.writes.push(Write { blocks, is_unmap, fate: None, has_landed: false });
        id
    }

    pub fn end(&mut self, id: WriteId, fate: Fate) {
        let write = &mut self.writes[id as usize - 1];
        write.fate = Some(fate);
        let (blocks, has_landed) = (write.blocks.clone(), write.has_landed);
        let wanted = if write.is_unmap { 0 } else { id };
        match fate {
            Fate::Refused if has_landed => {
                self.fail(format!("write {id} was refused, yet it landed"))
            }
            Fate::Acknowledged
                if !has_landed || !self.holds(&blocks, &pattern(wanted, &blocks)) =>
            {
                self.fail(format!("write {id} was acknowledged, but is not on the disk"))
            }
            _ => {}
        }
    }

    /// Whether the disk has this data, but for what a fault may have changed.
    pub fn holds(&self, blocks: &Blocks, data: &[u8]) -> bool {
        let stored = &self.disks[usize::from(blocks.lun)][blocks.bytes()];
        let owners = |bytes: &[u8]| bytes.chunks(BLOCK as usize).map(owner).collect::<Vec<_>>();
        stored == data || (self.may_be_corrupt && owners(stored) == owners(data))
    }

    fn fail(&mut self, why: String) {
        self.broken.get_or_insert(why);
    }

    fn land(&mut self, id: WriteId, lun: u16, offset: usize) {
        let is_there =
            |write: &&mut Write| write.blocks.lun == lun && write.blocks.bytes().contains(&offset);
        let write = self.writes.get_mut((id as usize).wrapping_sub(1)).filter(is_there);
        let Some(write) = write else {
            return self
                .fail(format!("LUN {lun} got data at byte {offset} that nobody wrote there"));
        };
        write.has_landed = true;
        if let Some(fate) = write.fate {
            self.fail(format!("write {id} landed after it was {fate:?}"));
        } else if self.protected_from.is_some_and(|first| id >= first) {
            self.fail(format!("write {id} landed under a read-only rule"));
        }
    }
}

/// One LUN's medium.
pub struct Disk {
    pub lun: u16,
    /// If so, the target runs its I/O at once and not on the pool.
    pub is_memory: bool,
    pub ledger: Arc<Mutex<Ledger>>,
}

fn index(offset: u64) -> usize {
    offset.try_into().unwrap_or(usize::MAX)
}

impl Medium for Disk {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let disk = &self.ledger.lock().disks[usize::from(self.lun)];
        buffer.copy_from_slice(&disk[index(offset)..][..buffer.len()]);
        Ok(())
    }

    fn read_now(&self, offset: u64, buffer: &mut [u8]) -> bool {
        self.is_memory && self.read(offset, buffer).is_ok()
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        let (mut ledger, data) = (self.ledger.lock(), pieces.concat());
        for (number, block) in data.chunks(BLOCK as usize).enumerate() {
            ledger.land(owner(block), self.lun, index(offset) + number * BLOCK as usize);
        }
        ledger.disks[usize::from(self.lun)][index(offset)..][..data.len()].copy_from_slice(&data);
        Ok(())
    }

    fn is_memory(&self) -> bool {
        self.is_memory
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        let (mut ledger, range) = (self.ledger.lock(), index(range.start)..index(range.end));
        let is_it = |write: &Write| {
            write.is_unmap && write.blocks.lun == self.lun && write.blocks.bytes() == range
        };
        let id = (1..)
            .zip(&ledger.writes)
            .filter(|(_, write)| is_it(write))
            .last()
            .map_or(0, |(id, _)| id);
        ledger.land(id, self.lun, range.start);
        ledger.disks[usize::from(self.lun)][range].fill(0);
        Ok(())
    }

    fn next_allocated(&self, _: Range<u64>) -> io::Result<Option<Range<u64>>> {
        Ok(None)
    }

    fn advise(&self, _: Range<u64>, _: Hint) {}
}
