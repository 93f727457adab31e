//! LIO as a next hop: its portals, its discovery, and what watching it leaves in its log.

use super::*;

const SWITCH: &str = "exec $SWITCH run --data-dir data --config table.toml --listen 10.77.0.1";

#[test]
#[ignore = "needs the Linux guest"]
fn open_iscsi_reaches_all_that_lio_lists_at_two_portals_and_behind_discovery_chap() {
    let guest = "ip address add 10.77.0.3/24 dev eth0; cd /sys/kernel/config/target
         for end in 2 3; do
           group=iscsi/iqn.2026-12.test:at$end/tpgt_$end; mkdir -p $group/np/10.77.0.$end:3260
           echo 0 >$group/attrib/authentication; echo 1 >$group/attrib/generate_node_acls
           echo 1 >$group/enable
         done
         discover() { iscsiadm -m discovery -t st -p 10.77.0.1; }
         for try in 1 2 3 4 5 6 7 8 9; do discover | grep at2 && break; sleep 1; done
         discover | grep '10.77.0.1:3260,3 iqn.2026-12.test:at3'
         iscsiadm -m node --login; [ $(iscsiadm -m session | wc -l) = 3 ]; iscsiadm -m node --logout
         cd iscsi/discovery_auth; echo -n host >userid; echo -n host-secret-12 >password
         echo 1 >enforce_discovery_auth
         for pair in authmethod=CHAP username=host password=host-secret-12; do
           echo discovery.sendtargets.auth.$pair | sed 's/=/ = /' >>/etc/iscsi/iscsid.conf
         done
         mkdir -p ../iqn.2026-12.test:late/tpgt_1/np/10.77.0.2:3260; cd ../*late/tpgt_1
         echo 1 >attrib/generate_node_acls; echo 1 >enable
         discover | grep late";
    let dir = tempfile::tempdir().unwrap();
    let route =
        crate::sites::route(&["10.77.0.2:3260".parse().unwrap()], "redirects = '10.77.0.3'");
    let table = route + &disk_table("", crate::sites::RAM_LUN);
    std::fs::write(dir.path().join("table.toml"), table).unwrap();
    linux_guest(dir.path(), guest, SWITCH);
}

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
    let console = linux_guest(dir.path(), &guest, SWITCH);
    assert!(console.contains("LOG BEGINS\nLOG ENDS"), "{console}");
}
