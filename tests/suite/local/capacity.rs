//! The space that disks take.

use crate::support::*;

#[test]
fn the_list_the_api_and_the_metrics_show_the_space() {
    let switch = Switch::with_disk("", FILE_LUN);
    let mut host = Host::of(&switch);
    assert_eq!([host.write(0, &[1; 2 << 20]), host.put("35", &[])], [GOOD; 2]);
    let lun = switch.lun(0);
    let number = |value: &serde_json::Value| value.as_u64().unwrap();
    let allocated = number(&lun["allocated_bytes"]);
    assert!((2 << 20..3 << 20).contains(&allocated), "{lun}");
    assert_eq!(allocated + number(&lun["free_bytes"]), 64 << 20);
    assert!(number(&lun["filesystem"]["free_bytes"]) < number(&lun["filesystem"]["bytes"]));
    assert_eq!(switch.metric(&["lun_allocated_bytes", DISK, "lun=\"0\""]), allocated as f64);
    assert!(switch.metric(&["lun_filesystem_free_bytes"]) > 0.0);
    let list = switch.cli("target list").ok();
    assert!(list.contains("64.0 MiB  2.0 MiB"), "{list}");
}
