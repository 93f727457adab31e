//! LIO in the Linux guest, behind a forwarded loopback port.

use std::fs::{self, File};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::*;

/// LIO pings this initiator after 3 s of silence, and the others after 15 s.
pub const PINGED: &str = "iqn.2026-12.test:pinged";

/// One target named `DISK` that admits anyone, with LUNs 1 and 2.
pub struct Lio {
    qemu: Process,
    pub portal: SocketAddr,
    dir: TempDir,
}

impl Lio {
    pub fn start(lun_size: usize) -> Self {
        let (dir, portal) = (TempDir::new().unwrap(), unused_address());
        let script = format!(
            "dmesg -n 1; cd /sys/kernel/config/target; group=$PWD/iscsi/{DISK}/tpgt_1
             mkdir -p $group/np/10.77.0.2:3260 $group/acls/{PINGED}
             echo 3 >$group/acls/{PINGED}/attrib/nopin_timeout
             for lun in 1 2; do
               disk=$PWD/core/fileio_0/disk$lun; mkdir -p $disk $group/lun/lun_$lun
               truncate -s {lun_size} /tmp/$lun.img
               echo fd_dev_name=/tmp/$lun.img,fd_dev_size={lun_size} >$disk/control; echo 1 >$disk/enable
               ln -s $disk $group/lun/lun_$lun/disk; mkdir $group/acls/{PINGED}/lun_$lun
               ln -s $group/lun/lun_$lun $group/acls/{PINGED}/lun_$lun/disk
             done
             cd $group; echo 0 >attrib/authentication; echo 1 >attrib/generate_node_acls
             echo 0 >attrib/demo_mode_write_protect; echo No >param/InitialR2T; echo 1 >enable
             echo LIO is ready; sleep 600"
        );
        let [script_path, console_path] = ["guest.sh", "console"].map(|name| dir.path().join(name));
        fs::write(&script_path, script).unwrap();
        let mut guest = Command::new(tool("linux-guest"));
        guest.args(["--forward", &portal.to_string()]).arg(script_path);
        let mut qemu = Process::spawn(guest.stdout(File::create(&console_path).unwrap()));
        // Without KVM, a busy machine can take longer to boot than `wait_for` allows.
        let deadline = Instant::now() + 10 * PATIENCE;
        loop {
            let console = String::from_utf8_lossy(&fs::read(&console_path).unwrap()).into_owned();
            if console.contains("LIO is ready") {
                return Self { qemu, portal, dir };
            }
            assert!(qemu.0.try_wait().unwrap().is_none() && Instant::now() < deadline, "{console}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}

impl Drop for Lio {
    fn drop(&mut self) {
        if let Ok(Some(status)) = self.qemu.0.try_wait() {
            let console = fs::read(self.dir.path().join("console")).unwrap_or_default();
            eprintln!(
                "--- the guest ended with {status} ---\n{}",
                String::from_utf8_lossy(&console)
            );
        }
    }
}
