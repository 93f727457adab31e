//! Opens and locks the images of a new table, with their bases.

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::OFlags;

use super::undo::Undo;
use super::volume::{OpenFile, Volume};
use crate::data_dir::{AllowedPaths, Existing, ResolvedPath};
use crate::medium::qcow2::{Base, Header, Qcow2};
use crate::medium::{Image, ImageLock, device};
use crate::table::Format;

/// The most images in one chain of overlays.
const MAX_CHAIN: usize = 16;

/// What the new table does with an image.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Use {
    Read,
    Write,
    Base,
}

/// Opens the images of one new table. Its errors are sentences for the user.
pub struct Opening<'a> {
    pub allowed_paths: &'a AllowedPaths,
    pub dry_run: bool,
    pub undo: Undo,
    /// What the switch has open. An image may move from one LUN to another.
    volumes: HashMap<(Existing, Format), Arc<Volume>>,
    locks: HashMap<Existing, (Arc<ImageLock>, bool)>,
    used: HashMap<Existing, Use>,
}

pub fn cannot(action: &str, path: &Path, error: &io::Error) -> String {
    let why = match error.kind() {
        io::ErrorKind::ResourceBusy => "it is mounted or in use".to_owned(),
        _ => error.to_string(),
    };
    format!("cannot {action} {}: {why}", path.display())
}

impl<'a> Opening<'a> {
    /// `running` has each volume that is open, and whether it is written.
    pub fn new<'v>(
        allowed_paths: &'a AllowedPaths,
        running: impl Iterator<Item = (&'v Arc<Volume>, bool)>,
        dry_run: bool,
    ) -> Self {
        let (mut volumes, mut locks) = (HashMap::new(), HashMap::new());
        for (top, is_written) in running {
            for (depth, volume) in top.chain().enumerate() {
                let is_exclusive = is_written && depth == 0;
                locks.extend(volume.files.iter().map(|f| (f.id, (f.lock.clone(), is_exclusive))));
                let id = volume.id().filter(|_| volume.damage().is_none());
                volumes.extend(id.map(|id| ((id, volume.format()), volume.clone())));
            }
        }
        Self { allowed_paths, dry_run, undo: Undo::default(), volumes, locks, used: HashMap::new() }
    }

    pub fn resolve(&self, written: &Path) -> Result<ResolvedPath, String> {
        self.allowed_paths.resolve(written).map_err(|why| why.to_string())
    }

    /// The name by which an open overlay at `place` knows its base, if that leads elsewhere now.
    pub fn lost_base(&self, place: &ResolvedPath, overlay: &Volume) -> Option<PathBuf> {
        let (base, name) = (overlay.base.as_ref()?, Header::read(&overlay.image).ok()?.backing?);
        let found = self.resolve(&place.path.parent()?.join(&name)).ok();
        (found.and_then(|found| found.existing) != base.id()).then_some(name)
    }

    /// Takes a volume that is open already.
    pub fn keep(&mut self, volume: &Arc<Volume>, usage: Use) -> Result<Arc<Volume>, String> {
        for file in &volume.files {
            self.note_use(file.id, &file.path, usage)?;
            self.acquire(file, usage).map_err(|error| cannot("open", &file.path, &error))?;
        }
        volume.base.iter().try_for_each(|base| self.keep(base, Use::Base).map(drop))?;
        Ok(volume.clone())
    }

    pub fn open(
        &mut self,
        place: &ResolvedPath,
        format: Format,
        usage: Use,
    ) -> Result<Arc<Volume>, String> {
        self.open_in_chain(place, format, usage, 1)
    }

    fn open_in_chain(
        &mut self,
        place: &ResolvedPath,
        format: Format,
        usage: Use,
        depth: usize,
    ) -> Result<Arc<Volume>, String> {
        let is_writable = usage == Use::Write;
        let known = place.existing.and_then(|id| self.volumes.get(&(id, format))).cloned();
        if let Some(known) = known.filter(|known| known.is_writable || !is_writable) {
            return self.keep(&known, usage);
        }
        let file = self.open_file(place, usage)?;
        let (id, image) = (file.id, file.image.clone());
        let mut volume =
            Volume { image, ram: None, files: vec![file], qcow2: None, base: None, is_writable };
        if format == Format::Qcow2 {
            self.open_qcow2(&mut volume, place, usage, depth)?;
        }
        let volume = Arc::new(volume);
        self.volumes.insert((id, format), volume.clone());
        Ok(volume)
    }

    fn open_qcow2(
        &mut self,
        volume: &mut Volume,
        place: &ResolvedPath,
        usage: Use,
        depth: usize,
    ) -> Result<(), String> {
        let failed = |error| cannot("open", &place.path, &error);
        let header = Header::read(&volume.image).map_err(failed)?;
        let directory = place.path.parent().unwrap_or(&place.path);
        let about = |role: &str, why| format!("the {role} of {}: {why}", place.path.display());
        if let Some(name) = &header.backing {
            let format = match header.backing_format.as_deref() {
                _ if depth == MAX_CHAIN => Err(format!("a chain has at most {MAX_CHAIN} images")),
                Some("raw") => Ok(Format::Raw),
                Some("qcow2") => Ok(Format::Qcow2),
                Some(other) => Err(format!("it is {other}; only raw and qcow2 can be read")),
                None => Err("its format is not stated; `qemu-img rebase -u -F` adds it".to_owned()),
            };
            let base = format.and_then(|format| {
                let place = self.resolve(&directory.join(name))?;
                self.open_in_chain(&place, format, Use::Base, depth + 1)
            });
            volume.base = Some(base.map_err(|why| about("base", why))?);
        }
        if let Some(name) = &header.data_file {
            let place = self.resolve(&directory.join(name));
            let file = place.and_then(|place| self.open_file(&place, usage));
            volume.files.push(file.map_err(|why| about("data file", why))?);
        }
        let base =
            volume.base.as_ref().map(|base| Ok(Base { medium: base.medium(), size: base.size()? }));
        let base = base.transpose().map_err(failed)?;
        let data_file = volume.files.get(1).map(|file| file.image.clone());
        let qcow2 = Qcow2::open(volume.image.clone(), &header, data_file, base, volume.is_writable);
        volume.qcow2 = Some(Arc::new(qcow2.map_err(failed)?));
        Ok(())
    }

    fn open_file(&mut self, place: &ResolvedPath, usage: Use) -> Result<OpenFile, String> {
        let path = place.path.clone();
        let id = place.existing.ok_or_else(|| format!("{} does not exist", path.display()))?;
        self.note_use(id, &path, usage)?;
        let held = self.locks.get(&id).map(|(lock, _)| lock.clone());
        let mut mode = if usage == Use::Write { OFlags::RDWR } else { OFlags::RDONLY };
        // For a device, O_EXCL also keeps the kernel from mounting it.
        mode.set(OFlags::EXCL, held.is_none() && matches!(id, Existing::Device(_)));
        let open = || {
            let file = place.open(mode)?;
            if Existing::of(&file.metadata()?) != Some(id) {
                return Err(io::Error::other("it has just been replaced"));
            }
            let lock = match held {
                Some(held) => held,
                None => Arc::new(ImageLock::new(file.try_clone()?)),
            };
            Ok(OpenFile { path, id, image: Arc::new(Image::new(file)?), lock })
        };
        let locked = open().and_then(|file| self.acquire(&file, usage).map(|()| file));
        locked.map_err(|error| cannot("open", &place.path, &error))
    }

    /// Until the change is made, the stronger of the old and the new mode holds.
    fn acquire(&mut self, file: &OpenFile, usage: Use) -> io::Result<()> {
        let (is_exclusive, held) = (usage == Use::Write, self.locks.get(&file.id));
        let is_upgrade = match held {
            Some((_, was_exclusive)) if *was_exclusive || !is_exclusive => return Ok(()),
            held => held.is_some(),
        };
        // Even a failed upgrade gives up the shared lock, and the undo takes it again.
        self.undo.upgraded.extend(is_upgrade.then(|| file.lock.clone()));
        if !file.lock.acquire(!is_exclusive)? {
            return Err(io::Error::other("it is locked, so another program is using it"));
        }
        self.locks.insert(file.id, (file.lock.clone(), is_exclusive));
        Ok(())
    }

    pub fn note_use(&mut self, id: Existing, path: &Path, usage: Use) -> Result<(), String> {
        // A loop device and its file are one image.
        let file =
            if let Existing::Device(number) = id { device::backing_file(number) } else { None };
        let id = file.and_then(|file| Existing::of(&file.metadata().ok()?)).unwrap_or(id);
        let earlier = self.used.get(&id).copied();
        match (earlier, usage) {
            (Some(Use::Base), Use::Write) | (Some(Use::Write), Use::Base) => Err(format!(
                "{} cannot be both written and the base of a clone; make its own LUN read-only, or \
                 use a copy",
                path.display()
            )),
            (Some(Use::Write), _) | (Some(_), Use::Write) => {
                Err("another LUN already uses this image; only read-only LUNs can share one".into())
            }
            _ => {
                self.used.insert(id, if earlier == Some(Use::Base) { Use::Base } else { usage });
                Ok(())
            }
        }
    }
}
