//! iPXE boots a virtual machine from the switch.

use std::fs;
use std::os::unix::fs::FileExt;

use super::*;

const COPIED: usize = 32 * 512;
const COPY_AT: usize = 1000 * 512;
/// QEMU exits with twice what its isa-debug-exit device is given, plus one.
const BOOTED: i32 = 2 * 0x10 + 1;

/// Copies blocks 1 to 32 to block 1000 through the BIOS, and switches the machine off.
fn boot_sector() -> Vec<u8> {
    let code = [
        "31c0 8ed8",          // ds = 0
        "be407c b442 cd13",   // read as the packet at 0x7c40 says
        "be507c b80043 cd13", // write as the packet at 0x7c50 says
        "b010 e6f4 f4",       // 0x10 to isa-debug-exit
    ];
    let mut sector = bytes(&code.concat());
    sector.resize(0x40, 0);
    sector.extend(bytes("1000 2000 0080 0000 0100000000000000"));
    sector.extend(bytes("1000 2000 0080 0000 e803000000000000"));
    sector.resize(510, 0);
    sector.extend([0x55, 0xaa]);
    sector
}

fn assert_boots(switch: &Switch, lun: u8, image: &Path) {
    let content = random_bytes(COPIED);
    let file = fs::File::options().write(true).open(image).unwrap();
    file.write_all_at(&[boot_sector(), content.clone()].concat(), 0).unwrap();
    // QEMU's user networking shows the host's 127.0.0.1 as 10.0.2.2.
    let script = format!(
        "#!ipxe\nset initiator-iqn {HOST}\nsanboot iscsi:10.0.2.2::{}:{lun}:{DISK}\n",
        switch.portal().port()
    );
    fs::create_dir(switch.path("tftp")).unwrap();
    fs::write(switch.path("tftp/boot.ipxe"), script).unwrap();
    let machine = run(&format!(
        "timeout 120 qemu-system-x86_64 -nodefaults -nographic -serial stdio -no-reboot
         -boot order=n,reboot-timeout=0 -device isa-debug-exit,iobase=0xf4 -device e1000,netdev=net
         -netdev user,id=net,ipv6=off,tftp={},bootfile=boot.ipxe",
        switch.path("tftp").display()
    ));
    assert_eq!(machine.code, BOOTED, "{machine:?}");
    assert!(fs::read(image).unwrap()[COPY_AT..][..COPIED] == content, "the copy differs");
    assert_eq!(switch.violations(), [""; 0]);
}

#[test]
#[ignore = "needs QEMU, iPXE and tgt"]
fn ipxe_boots_through_the_relay() {
    let tgt = Tgt::start(DISK, 8 << 20);
    assert_boots(&Switch::to(tgt.portal), 1, &tgt.image);
}

#[test]
#[ignore = "needs QEMU and iPXE"]
fn ipxe_boots_from_a_local_disk() {
    let switch = Switch::with_disk("", "path = 'disk.img'\nsize = '8MiB'");
    assert_boots(&switch, 0, &switch.path("data/disks/disk.img"));
}
