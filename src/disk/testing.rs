//! A medium that tests can observe, stall and break, and a thread pool that they run by hand.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};

use super::{Backing, Kind, Mapped, Unit};
use crate::medium::{Hint, Image, Medium, Provisioning};

/// What a [`ScriptedMedium`] has done, and which operations it is to stall or fail.
#[derive(Default)]
pub struct Script {
    /// The operations that have finished.
    pub log: Vec<&'static str>,
    /// The kind of operation that waits, and how many do.
    pub stalled: Option<&'static str>,
    pub waiting: usize,
    /// The next operation of this kind fails.
    pub failing: Option<(&'static str, io::ErrorKind)>,
}

/// A medium in RAM that follows a [`Script`].
pub struct ScriptedMedium {
    image: Image,
    script: Mutex<Script>,
    changed: Condvar,
}

impl ScriptedMedium {
    /// A unit of 1 MiB, and its medium.
    pub fn unit() -> (Mapped, Arc<Self>) {
        let image = Image::in_memory().unwrap();
        image.resize(1 << 20).unwrap();
        let medium = Arc::new(Self { image, script: Mutex::default(), changed: Condvar::new() });
        (unit_on(medium.clone(), 2048), medium)
    }

    pub fn direct<T>(&self, change: impl FnOnce(&mut Script) -> T) -> T {
        let result = change(&mut self.script.lock());
        self.changed.notify_all();
        result
    }

    pub fn wait_until_stalled(&self, count: usize) {
        self.changed.wait_while(&mut self.script.lock(), |script| script.waiting < count);
    }

    fn perform(
        &self,
        name: &'static str,
        operation: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        let mut script = self.script.lock();
        if script.stalled == Some(name) {
            script.waiting += 1;
            self.changed.notify_all();
            self.changed.wait_while(&mut script, |script| script.stalled == Some(name));
            script.waiting -= 1;
        }
        script.log.push(name);
        script
            .failing
            .take_if(|(failing, _)| *failing == name)
            .map_or_else(operation, |(_, kind)| Err(kind.into()))
    }
}

impl Medium for ScriptedMedium {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.perform("read", || self.image.read(offset, buffer))
    }

    fn read_now(&self, _: u64, _: &mut [u8]) -> bool {
        false
    }

    fn write(&self, offset: u64, pieces: &[Bytes]) -> io::Result<()> {
        self.perform("write", || self.image.write(offset, pieces))
    }

    fn is_memory(&self) -> bool {
        false
    }

    fn sync(&self) -> io::Result<()> {
        self.perform("sync", || Ok(()))
    }

    fn deallocate(&self, range: Range<u64>) -> io::Result<()> {
        self.image.deallocate(range)
    }

    fn next_allocated(&self, within: Range<u64>) -> io::Result<Option<Range<u64>>> {
        self.image.next_allocated(within)
    }

    fn advise(&self, _: Range<u64>, _: Hint) {}
}

/// A writable unit of 512-byte blocks, which every host sees.
pub fn unit_on(medium: Arc<dyn Medium>, blocks: u64) -> Mapped {
    let unit = Unit::new(&[0x30; 8], Kind::Disk, "/nonexistent/reservations".into()).unwrap();
    let provisioning = Provisioning::Thin;
    unit.set_backing(Backing { medium, block_size: 512, blocks, read_only: false, provisioning });
    Mapped { unit, is_shown_to: Arc::new(|_| true) }
}

type Job = Box<dyn FnOnce() + Send>;

thread_local! {
    static JOBS: RefCell<Option<Vec<Job>>> = const { RefCell::new(None) };
}

/// While this exists, the disk jobs that its thread starts wait until the test runs them.
pub struct ManualPool(());

impl ManualPool {
    pub fn install() -> Self {
        JOBS.set(Some(Vec::new()));
        Self(())
    }

    /// Gives the job back if this thread uses the real pool.
    pub(super) fn keep(job: Job) -> Option<Job> {
        JOBS.with_borrow_mut(|jobs| match jobs {
            Some(jobs) => {
                jobs.push(job);
                None
            }
            None => Some(job),
        })
    }

    pub fn waiting(&self) -> usize {
        JOBS.with_borrow(|jobs| jobs.as_ref().map_or(0, Vec::len))
    }

    pub fn run(&self, index: usize) {
        JOBS.with_borrow_mut(|jobs| jobs.as_mut().unwrap().remove(index))();
    }
}

impl Drop for ManualPool {
    fn drop(&mut self) {
        while self.waiting() > 0 {
            self.run(0);
        }
        JOBS.set(None);
    }
}
