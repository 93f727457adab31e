//! What watching a next hop leaves in its log.

use super::*;

#[test]
#[ignore = "needs the Linux guest"]
fn an_idle_session_with_a_backup_leaves_lios_log_empty_for_two_minutes() {
    let guest = format!(
        "ip address add 10.77.0.3/24 dev eth0
         cd /sys/kernel/config/target; disk=$PWD/core/rd_mcp_0/disk; group=$PWD/iscsi/{DISK}/tpgt_1
         mkdir -p $disk $group/lun/lun_0 $group/np/10.77.0.2:3260 $group/np/10.77.0.3:3260
         echo rd_pages=256 >$disk/control; echo 1 >$disk/enable; ln -s $disk $group/lun/lun_0/disk
         cd $group; echo 0 >attrib/authentication; echo 1 >attrib/generate_node_acls; echo 1 >enable
         {}
         sleep 3; dmesg -c >/dev/null; sleep 120
         echo LOG BEGINS; dmesg; echo LOG ENDS
         iscsiadm -m session -P 1 | grep 'Session State: LOGGED_IN'",
        guest_login(&[])
    );
    let dir = tempfile::tempdir().unwrap();
    let via = ["10.77.0.2:3260", "10.77.0.3:3260"].map(|address| address.parse().unwrap());
    std::fs::write(dir.path().join("table.toml"), crate::sites::route(&via, "")).unwrap();
    let host =
        "exec $SWITCH run --data-dir data --config table.toml --listen 10.77.0.1 2>switch.log";
    let console = linux_guest(dir.path(), &guest, host);
    assert!(console.contains("LOG BEGINS\nLOG ENDS"), "{console}");
}
