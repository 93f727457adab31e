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

/// A disk that boots, and the blocks that it copies.
fn bootable() -> (Vec<u8>, Vec<u8>) {
    let content = random_bytes(COPIED);
    ([boot_sector(), content.clone()].concat(), content)
}

/// QEMU's user networking shows the host's 127.0.0.1 as 10.0.2.2.
fn portal_in_guest(switch: &Switch) -> String {
    format!("iscsi:10.0.2.2::{}:", switch.portal().port())
}

fn boot(switch: &Switch, script: &str, mac: &str) {
    fs::create_dir_all(switch.path("tftp")).unwrap();
    fs::write(switch.path("tftp/boot.ipxe"), script).unwrap();
    let machine = run(&format!(
        "timeout 120 qemu-system-x86_64 -nodefaults -nographic -serial stdio -no-reboot
         -boot order=n,reboot-timeout=0 -device isa-debug-exit,iobase=0xf4
         -device e1000,netdev=net,mac={mac} -netdev user,id=net,ipv6=off,tftp={},bootfile=boot.ipxe",
        switch.path("tftp").display()
    ));
    assert_eq!(machine.code, BOOTED, "{machine:?}");
    assert_eq!(switch.violations(), [""; 0]);
}

fn boot_lun(switch: &Switch, lun: u8) {
    let url = format!("{}{lun}:{DISK}", portal_in_guest(switch));
    boot(
        switch,
        &format!("#!ipxe\nset initiator-iqn {HOST}\nsanboot {url}\n"),
        "52:54:00:00:00:01",
    );
}

fn assert_boots(switch: &Switch, lun: u8, image: &Path) {
    let (disk, content) = bootable();
    fs::File::options().write(true).open(image).unwrap().write_all_at(&disk, 0).unwrap();
    boot_lun(switch, lun);
    assert!(fs::read(image).unwrap()[COPY_AT..][..COPIED] == content, "the copy differs");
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

#[test]
#[ignore = "needs QEMU, iPXE and genisoimage"]
fn ipxe_boots_from_a_dvd() {
    let switch = Switch::start("");
    fs::create_dir(switch.path("disc")).unwrap();
    fs::write(switch.path("disc/loader"), [bytes("b010 e6f4 f4"), vec![0; 2043]].concat()).unwrap();
    let [disc, iso] =
        ["disc", "data/disks/a.iso"].map(|name| switch.path(name).display().to_string());
    run(&format!("genisoimage -quiet -b loader -no-emul-boot -o {iso} {disc}")).ok();
    switch.cli(&format!("target add {DISK} --type dvd --path a.iso")).ok();
    boot_lun(&switch, 0);
}

#[test]
#[ignore = "needs QEMU and iPXE"]
fn the_manuals_recipe_boots_each_machine_from_its_own_clone() {
    let manual = include_str!("../../../docs/targets.md");
    let recipe = manual.split("## Boot a room of machines").nth(1).unwrap();
    let blocks: Vec<_> = recipe.split("```").skip(1).step_by(2).collect();
    let [commands, script] = [0, 1].map(|index| blocks[index].split_once('\n').unwrap().1);
    let (switch, (mut golden, content)) = (Switch::start(""), bootable());
    golden.resize(8 << 20, 0);
    fs::write(switch.path("data/disks/golden.img"), &golden).unwrap();
    let commands = commands.replace("iscsi-switch ", &format!("{} --data-dir data ", binary()));
    Ran::of(Command::new("sh").args(["-ec", &commands]).current_dir(&switch.dir)).ok();

    let script = script.replace("iscsi:192.0.2.10:::", &portal_in_guest(&switch));
    let has_copy = |machine: u8| {
        let [name, target] = ["pc", "boot"]
            .map(|kind| format!("iqn.2026-12.com.example:{kind}-52-54-00-00-00-0{machine}"));
        let login =
            Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName={name} TargetName={target}"));
        let mut host = Host::by(switch.portal(), &login);
        host.use_lun(0);
        host.read(COPY_AT as u64 / 512, COPIED / 512).good() == content
    };
    boot(&switch, &script, "52:54:00:00:00:02");
    assert_eq!([1, 2].map(has_copy), [false, true]);
    boot(&switch, &script, "52:54:00:00:00:01");
    assert_eq!([1, 2].map(has_copy), [true, true]);
    assert!(fs::read(switch.path("data/disks/golden.img")).unwrap() == golden);
}
