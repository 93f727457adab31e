//! Keeps other writers from an image: programs that use `flock`, and QEMU, which has its own scheme.

use std::fs::{File, TryLockError};
use std::io;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;

/// QEMU holds a shared lock on byte 101 while it writes, and on byte 201 while nobody else may.
/// Each side first takes its own bytes, and then looks for a conflict.
const QEMU_WRITING: i64 = 101;
const QEMU_FORBIDS_WRITING: i64 = 201;

/// The locks on one image. They last as long as its open file does.
pub struct ImageLock(File);

fn byte(l_start: i64, kind: libc::c_int) -> libc::flock {
    let l_type = kind.try_into().unwrap_or_default();
    libc::flock { l_type, l_whence: 0, l_start, l_len: 1, l_pid: 0 }
}

impl ImageLock {
    pub fn new(file: File) -> Self {
        Self(file)
    }

    /// Takes the lock, or changes its mode. False if the image is in use; the lock must then be
    /// dropped, or taken again in its earlier mode.
    pub fn acquire(&self, read_only: bool) -> io::Result<bool> {
        match if read_only { self.0.try_lock_shared() } else { self.0.try_lock() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(false),
            Err(TryLockError::Error(error)) => return Err(error),
        }
        // Some filesystems lack OFD locks. The flock above still protects the image.
        let set = |start, kind| fcntl(&self.0, FcntlArg::F_OFD_SETLK(&byte(start, kind))).ok();
        set(QEMU_FORBIDS_WRITING, libc::F_RDLCK);
        set(QEMU_WRITING, if read_only { libc::F_UNLCK } else { libc::F_RDLCK });
        Ok(!self.another_holds(QEMU_WRITING)
            && (read_only || !self.another_holds(QEMU_FORBIDS_WRITING)))
    }

    fn another_holds(&self, start: i64) -> bool {
        let mut found = byte(start, libc::F_WRLCK);
        // On NFS our own flock shows as a lock on the whole file, which has the length 0.
        fcntl(&self.0, FcntlArg::F_OFD_GETLK(&mut found)).is_ok()
            && libc::c_int::from(found.l_type) != libc::F_UNLCK
            && found.l_len != 0
    }
}
