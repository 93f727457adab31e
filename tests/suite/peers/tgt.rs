use std::fs::File;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use tempfile::TempDir;

use crate::support::*;

/// tgtd with one target, whose LUN 1 is a thin file.
pub struct Tgt {
    pub process: Process,
    pub portal: SocketAddr,
    pub image: PathBuf,
    dir: TempDir,
}

impl Tgt {
    pub fn start(target: &str, size: u64) -> Self {
        Self::start_by(Command::new("tgtd"), unused_address(), target, size)
    }

    /// `tgtd` runs it, perhaps under another program that then becomes it.
    pub fn start_by(mut tgtd: Command, portal: SocketAddr, target: &str, size: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let image = dir.path().join("disk.img");
        File::create(&image).unwrap().set_len(size).unwrap();
        tgtd.env("TGT_IPC_SOCKET", dir.path().join("control")).stderr(Stdio::null());
        let process = Process::spawn(tgtd.args(["-f", "--iscsi", &format!("portal={portal}")]));
        let tgt = Self { process, portal, image, dir };
        wait_for("tgtd", || (tgt.try_admin("--op show --mode target").code == 0).then_some(()));
        // tgtd carries on without a portal that it cannot bind.
        let portals = tgt.try_admin("--op show --mode portal").ok();
        assert!(portals.contains(&portal.to_string()), "tgtd cannot listen on {portal}: {portals}");
        tgt.admin(&format!("--op new --mode target --tid 1 -T {target}"));
        tgt.admin(&format!(
            "--op new --mode logicalunit --tid 1 --lun 1 -b {}",
            tgt.image.display()
        ));
        tgt.admin("--op update --mode logicalunit --tid 1 --lun 1 --params thin_provisioning=1");
        tgt.admin("--op bind --mode target --tid 1 -I ALL");
        tgt
    }

    pub fn try_admin(&self, arguments: &str) -> Ran {
        let mut tgtadm = Command::new("tgtadm");
        tgtadm.env("TGT_IPC_SOCKET", self.dir.path().join("control"));
        Ran::of(tgtadm.args(["--lld", "iscsi"]).args(arguments.split_whitespace()))
    }

    pub fn show(&self, what: &str) -> String {
        self.try_admin(&format!("--op show {what}")).ok()
    }

    #[track_caller]
    pub fn admin(&self, arguments: &str) {
        self.try_admin(arguments).ok();
    }
}
