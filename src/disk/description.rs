//! What a unit says that it is, and what it is served from.

use std::sync::Arc;

use crate::medium::{Medium, Provisioning};

/// Which command set a unit has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Disk,
    Optical,
}

/// What a unit reports of itself, also while it is offline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub serial: String,
    /// At most 8 and 16 ASCII characters.
    pub vendor: String,
    pub product: String,
    /// None if it is not reported.
    pub is_rotational: Option<bool>,
    pub physical_block_size: u32,
    /// Without it, MODE SELECT cannot turn the cache on.
    pub write_cache: bool,
}

impl Default for Description {
    fn default() -> Self {
        Self {
            serial: String::new(),
            vendor: "ISCSI-SW".to_owned(),
            product: "iscsi-switch".to_owned(),
            is_rotational: None,
            physical_block_size: 4096,
            write_cache: true,
        }
    }
}

/// What a unit is served from. A command keeps the one that it was admitted with.
#[derive(Clone)]
pub struct Backing {
    pub medium: Arc<dyn Medium>,
    pub block_size: u32,
    pub blocks: u64,
    pub read_only: bool,
    pub provisioning: Provisioning,
}
