//! An open image with its format, its locks and its base.

use std::io;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::data_dir::Existing;
use crate::medium::qcow2::Qcow2;
use crate::medium::{Image, ImageLock, Medium, Provisioning, Ram};
use crate::table::Format;

/// One open file or device, and the locks on it.
#[derive(Clone)]
pub struct OpenFile {
    pub path: PathBuf,
    pub id: Existing,
    pub image: Arc<Image>,
    pub lock: Arc<ImageLock>,
}

/// The content of a disk. LUNs and overlays that name the same file share one.
pub struct Volume {
    /// Of a RAM disk, it has the size and no data.
    pub image: Arc<Image>,
    pub ram: Option<Arc<Ram>>,
    /// The image's own file first, then any qcow2 data file. Empty for RAM.
    pub files: Vec<OpenFile>,
    pub qcow2: Option<Arc<Qcow2>>,
    pub base: Option<Arc<Volume>>,
    pub is_writable: bool,
}

impl Volume {
    pub fn in_memory() -> io::Result<Self> {
        let image = Arc::new(Image::in_memory()?);
        Ok(Self {
            image,
            ram: Some(Arc::default()),
            files: Vec::new(),
            qcow2: None,
            base: None,
            is_writable: true,
        })
    }

    pub fn id(&self) -> Option<Existing> {
        self.files.first().map(|file| file.id)
    }

    /// For messages.
    pub fn name(&self) -> String {
        self.files.first().map_or("the RAM disk".to_owned(), |file| file.path.display().to_string())
    }

    pub fn format(&self) -> Format {
        if self.qcow2.is_some() { Format::Qcow2 } else { Format::Raw }
    }

    pub fn medium(&self) -> Arc<dyn Medium> {
        match (&self.qcow2, &self.ram) {
            (Some(qcow2), _) => qcow2.clone(),
            (_, Some(ram)) => ram.clone(),
            _ => self.image.clone(),
        }
    }

    /// The image that holds the blocks.
    pub fn data_image(&self) -> &Arc<Image> {
        self.files.last().map_or(&self.image, |file| &file.image)
    }

    /// As a host sees it.
    pub fn size(&self) -> io::Result<u64> {
        self.qcow2.as_ref().map_or_else(|| self.image.size(), |qcow2| Ok(qcow2.size()))
    }

    pub fn provisioning(&self) -> Provisioning {
        self.qcow2.as_ref().map_or_else(|| self.image.provisioning(), |qcow2| qcow2.provisioning())
    }

    /// Itself, its base, the base of that, and so on.
    pub fn chain(self: &Arc<Self>) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(Some(self), |volume| volume.base.as_ref())
    }

    /// The first offset in the range where it has data that is not its base's.
    pub fn next_own_data(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        match &self.qcow2 {
            Some(qcow2) => qcow2.next_own_data(range),
            None => Ok(self.medium().next_allocated(range)?.map(|data| data.start)),
        }
    }

    pub fn is_deleted(&self) -> bool {
        self.image.file().metadata().is_ok_and(|file| file.nlink() == 0)
    }

    /// Why it can no longer be served.
    pub fn damage(self: &Arc<Self>) -> Option<String> {
        let own = self.files.iter().map(|file| ("", file));
        let of_bases = self.chain().skip(1).flat_map(|base| &base.files);
        (of_bases.map(|file| ("its base ", file)).chain(own)).find_map(|(role, file)| {
            Some(format!("{role}{} {}", file.path.display(), file.image.damage()?))
        })
    }
}
