//! Replaces a small file so that it survives a crash.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

/// After a crash the file is the old one or the new one, and once this returns it is the new one.
pub fn replace(file: &Path, content: &[u8]) -> io::Result<()> {
    let draft = file.with_extension("new");
    let mut writer = File::create(&draft)?;
    writer.write_all(content)?;
    writer.sync_all()?;
    fs::rename(draft, file)?;
    sync_directory_of(file)
}

/// Makes it durable that a file has been created, renamed or removed.
pub fn sync_directory_of(file: &Path) -> io::Result<()> {
    File::open(file.parent().unwrap_or(Path::new(".")))?.sync_all()
}
