//! Upstreams that are down or slow.

use std::time::Duration;

use super::*;

#[test]
fn an_upstream_that_is_down_keeps_its_last_list_for_that_initiator() {
    let array = Array::with(&["t"]);
    let switch = Switch::with_table(&route(&[array.address], ""));
    assert_eq!(listed(&switch), ["t"]);
    switch.apply(&(route(&[array.address], "") + &local_target(""))).ok();
    array.habits().is_down = true;
    assert_eq!(listed(&switch), [LOCAL, "t"]);
    switch.wait_for_log("last known list");
    assert_eq!(names(switch.connect().discover("another")), [LOCAL]);

    // The table still decides, and so does the upstream once it is back.
    switch.cli("rule add none --match target==t --action deny").ok();
    assert_eq!(listed(&switch), [LOCAL]);
    switch.cli("rule remove none").ok();
    *array.habits() = Habits::default();
    assert_eq!(listed(&switch), [LOCAL]);
    array.habits().is_down = true;
    assert_eq!(listed(&switch), [LOCAL]);
}

#[test]
fn a_slow_upstream_is_waited_for_if_it_is_the_only_one_and_else_listed_the_next_time() {
    let array = Array::with(&["t"]);
    array.habits().login_delay = Duration::from_secs(6);
    let dead = route(&[unused_address()], "target = 'x'").replace("'r'", "'dead'");
    assert_eq!(listed(&Switch::with_table(&(dead + &route(&[array.address], "")))), ["t"]);

    let switch = Switch::with_table(&(route(&[array.address], "") + &local_target("")));
    wait_for("its list", || (listed(&switch) == [LOCAL, "t"]).then_some(()));
}
