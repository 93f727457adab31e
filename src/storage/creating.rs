//! Creates and grows images, in a way that can be undone.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::opening::{Opening, cannot};
use super::volume::Volume;
use crate::data_dir::ResolvedPath;
use crate::durable_file;
use crate::medium::{Image, qcow2};
use crate::table::{Format, Invalid, Lun, Size};

/// The most that a qcow2 image of 64 KiB clusters can hold.
const MAX_NEW_QCOW2: u64 = 2 << 50;

/// How an overlay names its base. Relative paths keep working when the whole directory moves.
fn backing_name(overlay: &Path, base: &Path, is_relative: bool) -> Option<String> {
    let directory = overlay.parent()?;
    let (ups, shared) = directory.ancestors().enumerate().find(|(_, up)| base.starts_with(up))?;
    let name = match is_relative || ups == 0 {
        true => PathBuf::from("../".repeat(ups)).join(base.strip_prefix(shared).ok()?),
        false => base.to_owned(),
    };
    // QEMU takes what comes before a colon for a protocol.
    let name = name.to_str()?;
    Some(if name.contains(':') && !name.starts_with('/') {
        format!("./{name}")
    } else {
        name.into()
    })
}

fn wrong_size(message: String) -> Invalid {
    Invalid::new("size", message)
}

impl Opening<'_> {
    /// Makes the image of a new LUN. A raw one is empty until it is grown.
    pub fn create(
        &mut self,
        lun: &Lun,
        place: &ResolvedPath,
        base: Option<&Arc<Volume>>,
    ) -> Result<(), Invalid> {
        let failed = |error| Invalid::new("path", cannot("create", &place.path, &error));
        let base_size = base.map(|base| base.size()).transpose().map_err(failed)?;
        let whole_blocks = |size: u64| size.next_multiple_of(lun.block_size().into());
        let size = match (lun.bytes(), base_size) {
            (Some(size), Some(least)) if size < least => {
                let message =
                    format!("the base has {}; give at least that, or no size", Size(least));
                return Err(wrong_size(message));
            }
            (None, Some(0)) => return Err(Invalid::new("base", "it is empty")),
            (size, least) => size.or(least.map(whole_blocks)).unwrap_or(0),
        };
        if lun.format() == Format::Qcow2 && size > MAX_NEW_QCOW2 {
            return Err(wrong_size(format!("a qcow2 image has at most {}", Size(MAX_NEW_QCOW2))));
        }
        if self.dry_run {
            return Ok(());
        }
        let is_relative = |path: &Option<PathBuf>| path.as_ref().is_some_and(|p| p.is_relative());
        let backing = base.map(|base| {
            // The open base may have been renamed since.
            let path =
                lun.base.as_ref().and_then(|base| self.resolve(base).ok()).map(|base| base.path);
            let is_relative = is_relative(&lun.path) && is_relative(&lun.base);
            let name = path.and_then(|path| backing_name(&place.path, &path, is_relative));
            name.map(|name| (name, base.format().name()))
                .ok_or(Invalid::new("base", "its path is not UTF-8"))
        });
        let backing = backing.transpose()?;
        let create = || {
            let file = place.open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
            self.undo.created.push(place.path.clone());
            if lun.format() == Format::Qcow2 {
                qcow2::create(&Arc::new(Image::new(file)?), size, backing)?;
            }
            // Sync the directory. Otherwise a crash could lose the new file, and flushed data with it.
            durable_file::sync_directory_of(&place.path)
        };
        create().map_err(failed)
    }

    /// The size to serve, after growing a raw image if a new `size` asks for that. A qcow2 image
    /// cannot be shrunk again, so it grows only once the change is certain.
    pub fn fit(&mut self, lun: &Lun, volume: &Volume, size_is_new: bool) -> Result<u64, Invalid> {
        let actual = volume.size().map_err(|error| wrong_size(error.to_string()))?;
        let cannot_grow = |wanted, error: io::Error| {
            wrong_size(format!("cannot grow the image to {}: {error}", Size(wanted)))
        };
        let size = match (lun.bytes().filter(|_| size_is_new), &volume.qcow2) {
            (Some(wanted), _) if wanted < actual - actual % u64::from(lun.block_size()) => {
                return Err(wrong_size(format!(
                    "the image has {}, and a disk is never shrunk; give at least that, or no size",
                    Size(actual)
                )));
            }
            (Some(wanted), _) if wanted <= actual => actual,
            (Some(_), _) if volume.image.is_device() || (lun.is_read_only() && !lun.ram) => {
                return Err(wrong_size(format!(
                    "the image has {}, and a device or a read-only image cannot be grown",
                    Size(actual)
                )));
            }
            (Some(wanted), Some(qcow2)) => {
                qcow2.check_size(wanted).map(|()| wanted).map_err(|why| cannot_grow(wanted, why))?
            }
            (Some(wanted), None) if self.dry_run => wanted,
            (Some(wanted), None) => {
                volume.image.resize(wanted).map_err(|error| cannot_grow(wanted, error))?;
                self.undo.grown.push((volume.image.clone(), actual));
                wanted
            }
            (None, _) => actual,
        };
        if size < u64::from(lun.block_size()) {
            return Err(wrong_size("the image is smaller than one block; give a size".to_owned()));
        }
        Ok(size)
    }

    /// Takes all of a raw file's space. It looks first, since failing halfway would fill the pool.
    pub fn preallocate(&self, image: &Image, size: u64) -> Result<(), Invalid> {
        let reserve = || {
            let missing = size.saturating_sub(image.file().metadata()?.blocks() * 512);
            let pool = rustix::fs::fstatvfs(image.file())?;
            let free = pool.f_bavail.saturating_mul(pool.f_frsize);
            match missing {
                _ if image.is_device() => Ok(()),
                0 => Ok(()),
                _ if missing > free => Err(io::Error::other(format!(
                    "it needs {} more, and its filesystem has {} free",
                    Size(missing).rounded(),
                    Size(free).rounded()
                ))),
                _ if self.dry_run => Ok(()),
                _ => image.reserve(0..size),
            }
        };
        reserve()
            .map_err(|why| Invalid::new("preallocate", format!("cannot allocate the image: {why}")))
    }
}
