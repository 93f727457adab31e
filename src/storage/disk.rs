//! One LUN of the running table.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::mark::Mark;
use super::record::{self, Record};
use super::volume::Volume;
use super::watch::Watch;
use crate::data_dir::Existing;
use crate::disk::{Backing, Description, Host, Mapped, Unit};
use crate::medium::{Direct, Medium, Provisioning, device};
use crate::pdu::IscsiName;
use crate::printable::Printable;
use crate::table::{Lun, LunType};

/// A LUN with its unit and its content.
pub struct Disk {
    pub target: IscsiName,
    pub config: Lun,
    /// None if its reservations cannot be read.
    pub unit: Option<Arc<Unit>>,
    /// Or why it is offline. The reason is empty until something has tried to open it.
    pub served: Result<Served, String>,
    /// What it was served from before it went offline. A deleted file's data lasts while it is open.
    pub damaged: Option<Arc<Volume>>,
    pub identity_file: PathBuf,
    pub hides_rotation: bool,
}

/// What a LUN is served from.
pub struct Served {
    pub volume: Arc<Volume>,
    pub size: u64,
    pub direct: Option<Arc<Direct>>,
    /// The same for as long as the LUN has this volume.
    pub watch: Arc<Watch>,
}

pub fn lun_name(target: &IscsiName, lun: &Lun) -> String {
    format!("{target} LUN {}", lun.id)
}

/// How to serve an image on purpose, though it is not the one that the disk had.
pub fn how_to_accept(target: &IscsiName, lun: &Lun) -> String {
    format!(
        "once the image is as you want it, `iscsi-switch target lun accept {target} {}` serves it",
        lun.id
    )
}

fn is_rotational(volume: &Volume) -> Option<bool> {
    let image = volume.data_image();
    match volume.files.last().map(|file| file.id) {
        Some(Existing::Device(number)) => device::is_rotational(number),
        _ => device::is_rotational(image.file().metadata().ok()?.dev()),
    }
}

impl Disk {
    pub fn name(&self) -> String {
        lun_name(&self.target, &self.config)
    }

    pub fn volume(&self) -> Option<&Arc<Volume>> {
        self.served.as_ref().ok().map(|served| &served.volume)
    }

    /// The volume that it holds open, also while it is offline.
    pub fn open_volume(&self) -> Option<&Arc<Volume>> {
        self.volume().or(self.damaged.as_ref())
    }

    /// Its volume, if that is still the one that was opened.
    pub fn sound_volume(&self) -> Option<&Arc<Volume>> {
        self.volume().filter(|volume| volume.damage().is_none())
    }

    pub fn is_written(&self) -> bool {
        !self.config.is_read_only()
    }

    pub fn why_offline(&self) -> Option<String> {
        match &self.served {
            Ok(served) => (served.volume.damage())
                .map(|why| format!("{why}; {}", how_to_accept(&self.target, &self.config))),
            Err(why) => Some(why.clone()),
        }
    }

    pub fn description(&self) -> Description {
        let (lun, usual) = (&self.config, Description::default());
        let of_medium = |volume: &Arc<Volume>| match volume.data_image().is_memory() {
            true => Some(false),
            false => is_rotational(volume).filter(|_| !self.hides_rotation),
        };
        let volume = self.open_volume();
        Description {
            serial: lun.serial.clone().unwrap_or_default(),
            vendor: lun.vendor.clone().unwrap_or(usual.vendor),
            product: lun.product.clone().unwrap_or(usual.product),
            is_rotational: lun.rotational.or_else(|| of_medium(volume?)),
            physical_block_size: lun.physical_block_size(),
            write_cache: lun.has_write_cache(),
        }
    }

    pub fn backing(&self, Served { volume, size, .. }: &Served) -> Backing {
        let (lun, block_size) = (&self.config, self.config.block_size());
        let is_thick = lun.preallocate || lun.kind == LunType::Dvd;
        Backing {
            medium: volume.medium(),
            block_size,
            // A qcow2 image may have failed to grow.
            blocks: volume.qcow2.as_ref().map_or(*size, |qcow2| qcow2.size())
                / u64::from(block_size),
            read_only: lun.is_read_only(),
            provisioning: if is_thick { Provisioning::Full } else { volume.provisioning() },
        }
    }

    pub fn mapped(&self) -> Option<Mapped> {
        let lun = self.config.clone();
        let is_shown_to = move |host: &Host| {
            IscsiName::new(&host.name)
                .is_ok_and(|name| lun.is_shown_to(&name, host.account.as_deref()))
        };
        Some(Mapped { unit: self.unit.clone()?, is_shown_to: Arc::new(is_shown_to) })
    }

    /// Looks at its files now, so that no record is made of what was just done to them.
    pub fn verify(&self) {
        self.served.iter().for_each(|served| served.watch.verify(self, &served.volume));
    }

    /// Notes what its identity stands for. `is_at_rest` says that nothing writes the image.
    pub fn record(&self, is_at_rest: bool) {
        let Some(volume) = self.sound_volume().filter(|_| self.config.has_lasting_content()) else {
            return;
        };
        if let Err(error) = self.store_record(volume, is_at_rest) {
            let (name, file) = (self.name(), self.identity_file.display());
            tracing::warn!("{}", Printable(format!("{name}: cannot write {file}: {error}")));
            // A record from before would take the coming writes for somebody else's.
            drop(std::fs::remove_file(&self.identity_file));
        }
    }

    /// Keeps the disk offline after a restart too. What was done to the image may not show then.
    pub fn record_damage(&self) {
        let damage = self.volume().and_then(|volume| volume.image.damage());
        if let (Some(damage), Ok(Some(record))) = (damage, Record::load(&self.identity_file)) {
            // Without it the size and the file's identity are still checked.
            drop(Record { damage: Some(damage.to_owned()), ..record }.store(&self.identity_file));
        }
    }

    fn store_record(&self, volume: &Arc<Volume>, is_at_rest: bool) -> io::Result<()> {
        let record = Record {
            path: volume.name().into(),
            serial: self.config.serial.clone(),
            block_size: self.config.block_size(),
            format: volume.format(),
            hides_rotation: self.hides_rotation,
            damage: None,
            home: record::home(&self.identity_file)?,
            image: if is_at_rest { Mark::at_rest(volume)? } else { Mark::in_use(volume)? },
            bases: volume
                .chain()
                .skip(1)
                .map(|base| Mark::at_rest(base))
                .collect::<Result<_, _>>()?,
        };
        match Record::load(&self.identity_file) {
            Ok(Some(stored)) if stored == record => Ok(()),
            _ => record.store(&self.identity_file),
        }
    }
}
