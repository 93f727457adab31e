//! Properties of the command tables taken together.

use super::*;

fn command(device: Option<Device>, cdb: &[u8], data_out: DataOut) -> Command {
    Command { lun: Lun(0), cdb: Cdb::new(cdb, &[]), device, data_out }
}

/// A LUN can be replaced by one of another type before the switch sees a new INQUIRY.
#[test]
fn whatever_writes_data_to_a_disk_modifies_under_any_type() {
    for code in 0..=u8::MAX {
        let modifies = |device| command(Some(device), &[code], DataOut::Unread).modifies();
        if modifies(Device::Disk) {
            assert_eq!(Device::ALL.map(modifies), [true; 5], "{code:#04x}");
        }
    }
}

#[test]
fn one_code_has_a_meaning_for_each_type() {
    let names = [Device::Disk, Device::Tape, Device::Changer]
        .map(|device| command(Some(device), &[0x2b], DataOut::Nothing).name());
    assert_eq!(names[1..], ["LOCATE(10)", "POSITION TO ELEMENT"]);
    assert_ne!(names[0], names[1]);
}

#[test]
fn a_space_counts_in_both_directions() {
    let space = |cdb: &[u8]| {
        let named = command(Some(Device::Tape), cdb, DataOut::Nothing).particulars();
        (named.unit, named.count, named.is_reverse)
    };
    assert_eq!(space(&[0x11, 1, 0xff, 0xff, 0xfe]), (Some("filemarks"), Some(2), Some(true)));
    assert_eq!(space(&[0x11, 0, 0, 1, 0]), (Some("blocks"), Some(256), Some(false)));
}

#[test]
fn a_tapes_mode_select_is_harmless_only_without_pages() {
    let modifies = |flags, list: &[u8]| {
        let cdb = [0x15, flags, 0, 0, 12];
        command(Some(Device::Tape), &cdb, DataOut::Unread).with_list(list).modifies()
    };
    let block_size = [0, 0, 0x10, 8, 0, 0, 0, 0, 0, 0, 2, 0];
    let partition_page = [0, 0, 0x10, 0, 0x11, 6, 1, 1, 0x20, 0, 0, 0];
    assert!(!modifies(0x10, &block_size));
    assert!(modifies(0x11, &block_size) && modifies(0x10, &partition_page));
}
