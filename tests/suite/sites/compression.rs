use super::*;

#[test]
fn zeros_cost_next_to_nothing_random_data_no_more_and_the_login_is_left_out() {
    let array = Switch::with_disk("", RAM_LUN);
    let pair = Pair::to(array.portal(), "--compress", "");
    let mut host =
        Host::new_session(pair.near.portal(), HOST, &format!("InitiatorAlias={}", "a".repeat(250)));
    pair.near.wait_for_sessions(1);
    assert_eq!(pair.saved("uncompressed_bytes"), 0);
    host.use_lun(0);
    let text = include_bytes!("../../../docs/sites.md").repeat(400)[..2 << 20].to_vec();
    for (data, most) in [(vec![0; 2 << 20], 0.01), (random_bytes(2 << 20), 1.001), (text, 0.5)] {
        let before = ["compressed_bytes", "uncompressed_bytes"].map(|key| pair.saved(key));
        assert_eq!(
            (host.write(0, &data), host.read(0, 4096).good() == data),
            (GOOD.to_owned(), true)
        );
        let sent = (pair.saved("compressed_bytes") - before[0]) as f64;
        let plain = (pair.saved("uncompressed_bytes") - before[1]) as f64;
        assert!(plain > f64::from(4 << 20) && sent < plain * most, "{sent} for {plain}");
    }
    assert!(pair.near.metric(&["trunk_compression_ratio"]) > 2.0);
    assert!(pair.near.cli("route hops").ok().contains("compressed "));
    pair.assert_no_violation();
}
