//! Recognises the containers of virtual machines' disks. That only refuses a new LUN which names no
//! format: a host can write any bytes, so the content never decides how an image is read.

use super::volume::Volume;
use crate::medium::{Image, Medium, qcow2, to_usize};
use crate::table::{Format, Invalid};

const SECTOR: u64 = 512;

/// The format's name, where its signature is, and the signature.
const SIGNATURES: [(&str, usize, &[u8]); 8] = [
    ("qcow2", 0, qcow2::MAGIC),
    ("VHDX", 0, b"vhdxfile"),
    ("VHD", 0, b"conectix"),
    ("VMDK", 0, b"KDMV"),
    ("VMDK", 0, b"COWD"),
    ("VMDK", 0, b"# Disk DescriptorFile"),
    ("VDI", 64, b"\x7f\x10\xda\xbe"),
    ("QED", 0, b"QED\0"),
];

fn container(image: &Image) -> Option<&'static str> {
    let size = image.size().ok()?;
    let sector = |offset| {
        let mut bytes = vec![0; to_usize(SECTOR.min(size))];
        image.read(offset, &mut bytes).ok().map(|()| bytes)
    };
    let first = sector(0)?;
    let found = SIGNATURES.iter().find(|(_, offset, signature)| {
        first.get(*offset..).is_some_and(|bytes| bytes.starts_with(signature))
    });
    // A VHD of fixed size has only a footer.
    let by_footer = || sector(size.checked_sub(SECTOR)?)?.starts_with(b"conectix").then_some("VHD");
    found.map(|(name, ..)| *name).or_else(by_footer)
}

/// `key` is the one that would state the format.
pub fn refuse_container(key: &str, volume: &Volume) -> Result<(), Invalid> {
    let found = container(&volume.image).filter(|_| volume.format() == Format::Raw);
    let Some(container) = found else { return Ok(()) };
    let flag = key.replace('_', "-");
    let advice = match container {
        "qcow2" => format!("give {key} = \"qcow2\" (--{flag} qcow2)"),
        _ => "convert it to raw or qcow2 with `qemu-img convert`".to_owned(),
    };
    let message = format!(
        "{} looks like a {container} image; {advice}, or give {key} = \"raw\" to serve its bytes as they are",
        volume.name()
    );
    Err(Invalid::new(key, message))
}
