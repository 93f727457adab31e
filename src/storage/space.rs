//! The space that disks take, and warnings before their filesystem is full.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;

use serde::Serialize;

use super::disk::Disk;
use super::volume::Volume;
use crate::size::Size;
use crate::trace::{Event, Party, Severity};

/// The shares of free space, in percent, below which a pool is low and nearly full. It must rise
/// by the margin before it counts as better, so that one finding is not told again and again.
const LOW: u64 = 20;
const NEARLY_FULL: u64 = 5;
const MARGIN: u64 = 2;

/// What one disk takes.
#[derive(Clone, Copy, Default)]
pub struct Space {
    /// None for a device, which does not say.
    pub allocated: Option<u64>,
    /// None for RAM and devices.
    pub filesystem: Option<Filesystem>,
    /// How much more its hosts' writes could take.
    growth: u64,
}

/// The filesystem that an image is on, in bytes.
#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
pub struct Filesystem {
    #[serde(skip)]
    id: u64,
    pub bytes: u64,
    pub free_bytes: u64,
}

impl Space {
    pub fn of(disk: &Disk, volume: &Volume, size: u64) -> io::Result<Self> {
        let image = volume.data_image();
        if image.is_device() {
            return Ok(Self::default());
        }
        let (file, pool) = (image.file().metadata()?, rustix::fs::fstatvfs(image.file())?);
        let allocated =
            volume.ram.as_ref().map_or(file.blocks().saturating_mul(512), |ram| ram.allocated());
        let filesystem = Filesystem {
            id: file.dev(),
            bytes: pool.f_blocks.saturating_mul(pool.f_frsize),
            free_bytes: pool.f_bavail.saturating_mul(pool.f_frsize),
        };
        Ok(Self {
            allocated: Some(allocated),
            filesystem: (filesystem.bytes > 0).then_some(filesystem),
            growth: if disk.is_written() { size.saturating_sub(allocated) } else { 0 },
        })
    }
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum Level {
    #[default]
    Fine,
    Low,
    NearlyFull,
}

/// What the last review found.
#[derive(Default)]
pub struct Pools {
    /// The level that was last told of each filesystem.
    told: HashMap<u64, Level>,
    /// For each that is nearly full: a disk on it, and what to do.
    pub nearly_full: Vec<(String, String)>,
}

struct Pool<'a> {
    filesystem: Filesystem,
    growth: u64,
    /// The disk that can grow most, and by how much.
    largest: (&'a Disk, u64),
}

impl Pool<'_> {
    fn level(&self, margin: u64) -> Level {
        let Filesystem { bytes, free_bytes, .. } = self.filesystem;
        let is_below = |percent| free_bytes < bytes / 100 * (percent + margin);
        match self.growth {
            0 => Level::Fine,
            _ if is_below(NEARLY_FULL) => Level::NearlyFull,
            growth if growth > free_bytes && is_below(LOW) => Level::Low,
            _ => Level::Fine,
        }
    }

    fn state(&self) -> String {
        let Filesystem { bytes, free_bytes, .. } = self.filesystem;
        format!("has {} of {} free", Size(free_bytes).rounded(), Size(bytes).rounded())
    }

    fn advice(&self) -> String {
        format!(
            "{}, and its disks can grow by {}; writes fail once it is full, so add space, or run \
             fstrim on the hosts",
            self.state(),
            Size(self.growth).rounded()
        )
    }

    fn event(&self, level: Level) -> Event {
        let event = |severity, told| {
            Event::new(
                "pool-space",
                severity,
                format!("the filesystem of {} {told}", self.largest.0.name()),
            )
        };
        match level {
            Level::Fine => event(Severity::Info, self.state() + " again"),
            Level::Low => event(Severity::Warning, self.advice()).by(Party::Switch),
            Level::NearlyFull => event(Severity::Error, self.advice()).by(Party::Switch),
        }
    }
}

impl Pools {
    /// An event for each filesystem that has got worse, or is fine again.
    pub fn review<'a>(&mut self, disks: impl Iterator<Item = (&'a Disk, Space)>) -> Vec<Event> {
        let mut pools = HashMap::new();
        for (disk, Space { filesystem, growth, .. }) in disks {
            let Some(filesystem) = filesystem else { continue };
            let largest = (disk, growth);
            let pool =
                pools.entry(filesystem.id).or_insert(Pool { filesystem, growth: 0, largest });
            pool.growth = pool.growth.saturating_add(growth);
            if growth > pool.largest.1 {
                pool.largest = largest;
            }
        }
        self.nearly_full.clear();
        self.told.retain(|id, _| pools.contains_key(id));
        let mut events = Vec::new();
        for (id, pool) in pools {
            let told = self.told.entry(id).or_default();
            let (level, with_margin) = (pool.level(0), pool.level(MARGIN));
            if level > *told || (with_margin == Level::Fine && *told != Level::Fine) {
                events.push(pool.event(level));
            }
            if level > *told || with_margin < *told {
                *told = if level > *told { level } else { with_margin };
            }
            if *told == Level::NearlyFull {
                self.nearly_full.push((pool.largest.0.name(), format!("it {}", pool.advice())));
            }
        }
        events
    }
}
