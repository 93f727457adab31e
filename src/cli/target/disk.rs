//! The flags that describe one disk.

use std::path::PathBuf;

use clap::builder::BoolishValueParser;
use serde_json::{Value, json};

use crate::table::{Format, Lun, LunType, Size};

#[derive(clap::Args)]
pub struct Disk {
    /// Such as 10GiB; a missing image is created, sparse
    #[arg(long, required_unless_present_any = ["path", "base"])]
    size: Option<Size>,
    /// A file or block device, relative to the switch's disks/ [default: named after the target]
    #[arg(long)]
    path: Option<PathBuf>,
    /// Keep the data in memory, until the switch stops
    #[arg(long, conflicts_with = "path")]
    ram: bool,
    /// The LUN [default: the first free one]
    #[arg(long, value_name = "N")]
    lun: Option<u16>,
    /// dvd serves an ISO image as an optical drive [default: disk]
    #[arg(long = "type", value_name = "TYPE", ignore_case = true)]
    kind: Option<LunType>,
    /// The image's format, which is never guessed [default: raw, or qcow2 with --base]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// Make the disk a clone of this image, which must never change afterwards
    #[arg(long, value_name = "PATH")]
    base: Option<PathBuf>,
    /// The base's format [default: that of a LUN which has it, else raw]
    #[arg(long, value_name = "FORMAT", requires = "base", ignore_case = true)]
    base_format: Option<Format>,
    /// 512 or 4096 [default: 512, or that of a LUN which has the base]
    #[arg(long, value_name = "BYTES")]
    block_size: Option<u32>,
    /// Refuse writes
    #[arg(long)]
    read_only: bool,
    /// false makes every write durable before it is acknowledged [default: true]
    #[arg(long, value_name = "true|false", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    write_cache: Option<bool>,
    /// Pass by the page cache (O_DIRECT)
    #[arg(long)]
    direct: bool,
    /// Take all of the image's space now, and never give it back
    #[arg(long)]
    preallocate: bool,
    /// Whether hosts are told that the disk spins [default: as the medium is]
    #[arg(long, value_name = "true|false", value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    rotational: Option<bool>,
    /// What hosts align their writes to [default: 4096]
    #[arg(long, value_name = "BYTES")]
    physical_block_size: Option<u32>,
    /// The vendor that hosts see, up to 8 characters
    #[arg(long, value_name = "TEXT")]
    vendor: Option<String>,
    /// The product that hosts see, up to 16 characters
    #[arg(long, value_name = "TEXT")]
    product: Option<String>,
}

impl Disk {
    pub fn is_clone(&self) -> bool {
        self.base.is_some()
    }

    /// `targets` is the switch's list, from which a clone takes what is known of its base.
    pub fn lun(self, target: &str, first_free: u16, targets: &[Value]) -> Lun {
        let luns = targets.iter().filter_map(|target| target["lun"].as_array()).flatten();
        let having = |key| luns.clone().find(|lun| self.is_clone() && lun[key] == json!(self.base));
        let (original, sibling) = (having("path"), having("base"));
        let stated = |key| original.or(sibling).map_or(Value::Null, |lun| lun[key].clone());
        let is_overlay = original.is_some_and(|lun| !lun["base"].is_null());
        let format_key = if original.is_some() { "format" } else { "base_format" };
        let format_of_base = serde_json::from_value(stated(format_key)).ok();
        let mut lun = Lun {
            id: self.lun.unwrap_or(first_free),
            kind: self.kind.unwrap_or_default(),
            path: self.path,
            ram: self.ram,
            format: self.format,
            base: self.base,
            base_format: self
                .base_format
                .or(format_of_base)
                .or(is_overlay.then_some(Format::Qcow2)),
            size: self.size,
            block_size: self.block_size.or(serde_json::from_value(stated("block_size")).ok()),
            read_only: self.read_only,
            write_cache: self.write_cache,
            direct: self.direct,
            preallocate: self.preallocate,
            rotational: self.rotational,
            physical_block_size: self.physical_block_size,
            vendor: self.vendor,
            product: self.product,
            ..Lun::default()
        };
        if lun.path.is_none() && !lun.ram {
            let extension = if lun.format() == Format::Qcow2 { "qcow2" } else { "img" };
            let name = target.trim().to_lowercase().replace(':', "_");
            lun.path = Some(format!("{name}-{}.{extension}", lun.id).into());
        }
        lun
    }
}
