//! Opens the images of a new table in a way that can be undone.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::OFlags;

use crate::data_dir::{AllowedPaths, Existing, ResolvedPath};
use crate::disk::{Image, ImageLock};
use crate::table::{Invalid, Lun, Size};

/// An open image with its size in bytes and its lock.
#[derive(Clone)]
pub struct Opened {
    pub image: Arc<Image>,
    pub size: u64,
    /// None for RAM.
    pub lock: Option<(Existing, Arc<ImageLock>)>,
}

/// Opens the images of one new table. Dropping it, or the [`Undo`] from [`Opening::finish`],
/// removes the files that it created and shrinks those that it grew.
pub struct Opening<'a> {
    allowed_paths: &'a AllowedPaths,
    dry_run: bool,
    /// The locks that the switch holds now. An image may move from one LUN to another.
    held: HashMap<Existing, Arc<ImageLock>>,
    /// The images of the new table, and whether each is read-only.
    used: HashMap<Existing, bool>,
    undo: Undo,
}

/// The files that a change has created or grown. Dropping it without [`Undo::keep`] reverts them.
#[derive(Default)]
pub struct Undo {
    created: Vec<PathBuf>,
    grown: Vec<(Arc<Image>, u64)>,
}

impl Undo {
    pub fn keep(mut self) {
        (self.created, self.grown) = Default::default();
    }
}

/// No initiator has been told of the new files or the added blocks, so they hold no data.
impl Drop for Undo {
    fn drop(&mut self) {
        self.grown.iter().for_each(|(image, size)| drop(image.resize(*size)));
        self.created.iter().for_each(|path| drop(fs::remove_file(path)));
    }
}

impl<'a> Opening<'a> {
    pub fn new(
        allowed_paths: &'a AllowedPaths,
        held: HashMap<Existing, Arc<ImageLock>>,
        dry_run: bool,
    ) -> Self {
        Self { allowed_paths, dry_run, held, used: HashMap::new(), undo: Undo::default() }
    }

    pub fn finish(self) -> Undo {
        self.undo
    }

    /// Keeps an open image. Its size is looked at again, since it may have been grown from outside.
    pub fn reuse(
        &mut self,
        lun: &Lun,
        opened: &Opened,
        size_is_new: bool,
    ) -> Result<Opened, Invalid> {
        if let Some((existing, _)) = &opened.lock {
            self.note_use(*existing, lun)?;
        }
        let size = self.fit(lun, &opened.image, size_is_new)?;
        Ok(Opened { size: size.max(opened.size), ..opened.clone() })
    }

    /// None only in a dry run, for a file that would be created. A LUN that `is_new` may create and
    /// grow its image; one that was stored is only opened, so that a missing mount gives no blank disk.
    pub fn open(
        &mut self,
        lun: &Lun,
        is_new: bool,
        size_is_new: bool,
    ) -> Result<Option<Opened>, Invalid> {
        let Some(written) = &lun.path else {
            let image = Arc::new(
                Image::in_memory().map_err(|error| Invalid::new("ram", error.to_string()))?,
            );
            return Ok(Some(Opened { size: self.fit(lun, &image, true)?, image, lock: None }));
        };
        let place = self
            .allowed_paths
            .resolve(written)
            .map_err(|why| Invalid::new("path", why.to_string()))?;
        let failed = |error: io::Error| {
            let why = if error.kind() == io::ErrorKind::ResourceBusy {
                "it is mounted or in use".to_owned()
            } else {
                error.to_string()
            };
            Invalid::new("path", format!("cannot open {}: {why}", place.path.display()))
        };
        if place.existing.is_none() {
            let advice = match (is_new, lun.size, lun.read_only) {
                (true, Some(_), false) => None,
                (true, _, false) => Some("give a size to create it"),
                (true, ..) => Some("a read-only LUN needs an image"),
                (false, ..) => Some(
                    "put it back and apply the table again, or remove the LUN and add it anew for an empty disk",
                ),
            };
            advice.map_or(Ok(()), |advice| {
                Err(Invalid::new(
                    "path",
                    format!("{} does not exist; {advice}", place.path.display()),
                ))
            })?;
            if self.dry_run {
                return Ok(None);
            }
            self.create(&place).map_err(failed)?;
        }
        let mode = if lun.read_only { OFlags::RDONLY } else { OFlags::RDWR };
        let file = place.open(mode).map_err(failed)?;
        let existing = Existing::of(&file.metadata().map_err(failed)?)
            .ok_or_else(|| failed(io::Error::other("it is no longer a file")))?;
        self.note_use(existing, lun)?;
        let lock = self.lock(&place, existing, lun.read_only, mode).map_err(failed)?;
        let image = Arc::new(Image::new(file).map_err(failed)?);
        Ok(Some(Opened {
            size: self.fit(lun, &image, size_is_new)?,
            image,
            lock: Some((existing, lock)),
        }))
    }

    fn create(&mut self, place: &ResolvedPath) -> io::Result<()> {
        place.open(OFlags::RDWR | OFlags::CREATE | OFlags::EXCL)?;
        self.undo.created.push(place.path.clone());
        // Sync the directory. Otherwise a crash could lose the new file, and flushed data with it.
        place.path.parent().map_or(Ok(()), |directory| File::open(directory)?.sync_all())
    }

    fn note_use(&mut self, existing: Existing, lun: &Lun) -> Result<(), Invalid> {
        match self.used.insert(existing, lun.read_only) {
            Some(other_read_only) if !(other_read_only && lun.read_only) => Err(Invalid::new(
                "path",
                "another LUN already uses this image; only read-only LUNs can share one",
            )),
            _ => Ok(()),
        }
    }

    fn lock(
        &mut self,
        place: &ResolvedPath,
        existing: Existing,
        read_only: bool,
        mode: OFlags,
    ) -> io::Result<Arc<ImageLock>> {
        let (lock, needs_acquiring) = match self.held.get(&existing) {
            // Until the change is made, the stronger of the old and the new mode must hold.
            Some(held) => (held.clone(), !read_only && !self.dry_run),
            None => {
                // For a device, O_EXCL also keeps the kernel from mounting it.
                let exclusive = if matches!(existing, Existing::Device(_)) {
                    OFlags::EXCL
                } else {
                    OFlags::empty()
                };
                (Arc::new(ImageLock::new(place.open(mode | exclusive)?)), true)
            }
        };
        if needs_acquiring && !lock.acquire(read_only)? {
            // A failed upgrade gives up the shared lock too.
            if self.held.contains_key(&existing) {
                lock.acquire(true)?;
            }
            return Err(io::Error::other("it is locked, so another program is using it"));
        }
        self.held.insert(existing, lock.clone());
        Ok(lock)
    }

    /// The image's size, after growing it if a new `size` asks for that.
    fn fit(&mut self, lun: &Lun, image: &Arc<Image>, size_is_new: bool) -> Result<u64, Invalid> {
        let wrong = |message: String| Invalid::new("size", message);
        let actual = image.size().map_err(|error| wrong(error.to_string()))?;
        let size = match lun.bytes().filter(|_| size_is_new) {
            Some(wanted) if wanted < actual - actual % u64::from(lun.block_size()) => {
                return Err(wrong(format!(
                    "the image has {}, and a disk is never shrunk; give at least that, or no size",
                    Size(actual)
                )));
            }
            Some(wanted)
                if wanted > actual && (image.is_device() || (lun.read_only && !lun.ram)) =>
            {
                return Err(wrong(format!(
                    "the image has {}, and a device or a read-only image cannot be grown",
                    Size(actual)
                )));
            }
            Some(wanted) if wanted > actual && !self.dry_run => {
                image.resize(wanted).map_err(|error| {
                    wrong(format!("cannot grow the image to {}: {error}", Size(wanted)))
                })?;
                self.undo.grown.push((image.clone(), actual));
                wanted
            }
            wanted => wanted.unwrap_or(0).max(actual),
        };
        if size < u64::from(lun.block_size()) {
            return Err(wrong("the image is smaller than one block; give a size".to_owned()));
        }
        Ok(size)
    }
}
