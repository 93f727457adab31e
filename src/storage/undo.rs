//! Takes back what a change has done to files, if the change is refused.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;

use crate::medium::{Image, ImageLock};

/// Dropping it without [`Undo::keep`] reverts all that it lists.
#[derive(Default)]
pub struct Undo {
    pub created: Vec<PathBuf>,
    /// With the size that each had.
    pub grown: Vec<(Arc<Image>, u64)>,
    /// Locks that were shared.
    pub upgraded: Vec<Arc<ImageLock>>,
}

impl Undo {
    pub fn keep(mut self) {
        (self.created, self.grown, self.upgraded) = Default::default();
    }
}

/// No initiator has been told of the new files or the added blocks, so they hold no data.
impl Drop for Undo {
    fn drop(&mut self) {
        self.grown.iter().for_each(|(image, size)| drop(image.resize(*size)));
        self.created.iter().for_each(|path| drop(fs::remove_file(path)));
        self.upgraded.iter().for_each(|lock| drop(lock.acquire(true)));
    }
}
