//! Reads from a disk through io_uring, so that a batch takes one system call and no thread.
//!
//! Each network thread has a ring of its own, and a task that submits and completes its reads. Where the
//! kernel or a container forbids io_uring, the disk threads do the reading. `docs/performance.md` has
//! what the ring gains, which is the reason for the `unsafe` here.
#![expect(unsafe_code, reason = "each block says why it is sound")]

use std::cell::RefCell;
use std::future::poll_fn;
use std::os::fd::AsRawFd;
use std::task::{Context, Poll, Waker, ready};

use io_uring::{IoUring, opcode, types};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::buffers::Buffer;
use crate::medium::Descriptor;

/// The reads of one thread that may be under way. Further ones go to the disk threads.
const ENTRIES: u32 = 1024;

/// Gets the buffer if it was filled, and None after any error or a short read.
type Done = Box<dyn FnOnce(Option<Buffer>)>;

struct Read {
    buffer: Buffer,
    _descriptor: Descriptor,
    done: Done,
}

struct Ring {
    ring: AsyncFd<IoUring>,
    /// By the number that each was submitted with.
    reads: Vec<Option<Read>>,
    free: Vec<usize>,
    task: Option<Waker>,
}

#[derive(Default)]
enum State {
    #[default]
    Unused,
    Open(Box<Ring>),
    Unavailable,
}

thread_local! {
    static RING: RefCell<State> = RefCell::default();
}

impl Drop for Ring {
    /// The kernel may still write to the buffers of unfinished reads, so those are never freed.
    fn drop(&mut self) {
        self.reads.drain(..).flatten().for_each(|read| std::mem::forget(read.buffer));
    }
}

impl Ring {
    fn open() -> Option<Self> {
        let runtime = tokio::runtime::Handle::try_current().ok()?;
        // Linux before 5.19 lacks the option, which spares this thread an interrupt for each read.
        let ring = IoUring::builder().setup_coop_taskrun().build(ENTRIES);
        let ring = ring.or_else(|_| IoUring::new(ENTRIES)).ok()?;
        // Some reads need a kernel thread after all, and those of a hung disk must not take them all.
        ring.submitter().register_iowq_max_workers(&mut [ENTRIES, 0]).ok()?;
        // A container may allow the ring and forbid its use.
        ring.submit().ok()?;
        // SAFETY: An `IoUring` owns its descriptor, and this one is never replaced.
        let ring = unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }.ok()?;
        runtime.spawn(drive());
        Some(Self { ring, reads: Vec::new(), free: Vec::new(), task: None })
    }

    fn has_room(&self) -> bool {
        self.reads.len() - self.free.len() < ENTRIES as usize
    }

    fn push(&mut self, descriptor: Descriptor, offset: u64, len: u32, done: Done) {
        let (mut buffer, number) =
            (Buffer::of(len as usize), self.free.pop().unwrap_or(self.reads.len()));
        let (file, is_direct) =
            (types::Fd(descriptor.file.as_fd().as_raw_fd()), descriptor.is_direct);
        let entry = opcode::Read::new(file, buffer.as_mut().as_mut_ptr(), len).offset(offset);
        self.reads.resize_with(self.reads.len().max(number + 1), || None);
        self.reads[number] = Some(Read { buffer, _descriptor: descriptor, done });
        // SAFETY: The buffer has `len` bytes on the heap, which do not move with it. It and the open
        // descriptor stay in `reads`, untouched, until the completion with this number has come. If the
        // ring is dropped first, the buffer is leaked.
        let pushed = unsafe {
            self.ring.get_mut().submission().push(&entry.build().user_data(number as u64))
        };
        pushed.expect("the queue has an entry for every read under way");
        // A direct read costs so little that waiting for its batch would only leave the disk idle. The
        // task tries again after an error.
        if is_direct {
            let _ = self.ring.get_ref().submit();
        }
        if let Some(task) = self.task.take() {
            task.wake();
        }
    }

    /// Submits what has been pushed, and takes the reads that have ended, each with whether it is whole.
    fn poll_ended(&mut self, cx: &mut Context<'_>) -> Poll<Vec<(Read, bool)>> {
        loop {
            let ring = self.ring.get_mut();
            // After an error, such as a lack of memory, the entries stay for the next try.
            if !ring.submission().is_empty()
                && (ring.submit().is_err() || !ring.submission().is_empty())
            {
                cx.waker().wake_by_ref();
            }
            let ended = ring.completion().filter_map(|completion| {
                let number = usize::try_from(completion.user_data()).ok()?;
                let read = self.reads.get_mut(number)?.take()?;
                self.free.push(number);
                let is_whole =
                    usize::try_from(completion.result()) == Ok(read.buffer.as_ref().len());
                Some((read, is_whole))
            });
            let ended: Vec<_> = ended.collect();
            if !ended.is_empty() {
                return Poll::Ready(ended);
            }
            self.task = Some(cx.waker().clone());
            match ready!(self.ring.poll_read_ready(cx)) {
                Ok(mut readiness) => readiness.clear_ready(),
                // The runtime is shutting down.
                Err(_) => return Poll::Pending,
            }
        }
    }
}

async fn drive() {
    loop {
        let poll = |cx: &mut Context<'_>| {
            RING.with_borrow_mut(|state| match state {
                State::Open(ring) => ring.poll_ended(cx),
                _ => Poll::Pending,
            })
        };
        for (Read { buffer, done, .. }, is_whole) in poll_fn(poll).await {
            // A panic must not end the task that all of this thread's reads depend on.
            let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                done(is_whole.then_some(buffer))
            }));
        }
    }
}

/// Whether this thread has tried to make its ring, and failed.
pub fn is_forbidden() -> bool {
    RING.with_borrow(|state| matches!(state, State::Unavailable))
}

/// A place for one read in this thread's ring. Use it before this thread does anything else.
pub struct Place(());

impl Place {
    pub fn take() -> Option<Self> {
        RING.with_borrow_mut(|state| {
            if matches!(state, State::Unused) {
                *state =
                    Ring::open().map_or(State::Unavailable, |ring| State::Open(Box::new(ring)));
            }
            matches!(state, State::Open(ring) if ring.has_room()).then_some(Self(()))
        })
    }

    /// `done` is called later, on this thread.
    pub fn read(
        self,
        descriptor: Descriptor,
        offset: u64,
        len: u32,
        done: impl FnOnce(Option<Buffer>) + 'static,
    ) {
        RING.with_borrow_mut(|state| {
            if let State::Open(ring) = state {
                ring.push(descriptor, offset, len, Box::new(done));
            }
        });
    }
}
