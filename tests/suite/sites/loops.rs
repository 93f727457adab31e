use super::*;

fn ring() -> [Switch; 3] {
    let switches = ["a", "b", "c"].map(|name| Switch::start(&format!("--name {name}")));
    for (index, switch) in switches.iter().enumerate() {
        switch.apply(&route(&[switches[(index + 1) % 3].portal()], "")).ok();
    }
    switches
}

#[test]
fn a_loop_of_plain_hops_is_refused_and_named() {
    let [a, b, c] = ring();
    assert_eq!(login_status(&a), 0x0300);
    let [at_a, at_b, at_c] = [&a, &b, &c].map(Switch::portal);
    a.wait_for_log(&format!("routing loop: a/{at_a} -> b/{at_b} -> c/{at_c} -> a/{at_a}"));
    let discovery =
        Pdu::login(TO_FULL_FEATURE, &format!("InitiatorName={HOST} SessionType=Discovery"));
    assert_eq!(b.connect().ask(&discovery).login_status(), 0x0300);
}

#[test]
fn a_loop_costs_neither_the_backup_nor_discovery_by_other_routes() {
    let ([a, b, _c], disk) = (ring(), Switch::with_disk("", RAM_LUN));
    let other =
        format!("[[route]]\nname = 'other'\ntarget = 'iqn.other:*'\nvia = '{}'\n", b.portal());
    a.apply(&(other.clone() + &route(&[disk.portal()], ""))).ok();
    assert_eq!(
        a.connect().discover(HOST),
        [format!("TargetName={DISK}"), format!("TargetAddress={},1", a.portal())]
    );
    a.apply(&route(&[b.portal(), disk.portal()], "")).ok();
    assert_eq!(Host::of(&a).write(0, &[1; 512]), GOOD);
}

#[test]
fn a_login_that_is_repeated_while_the_first_waits_is_no_loop() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let (mut first, mut second, request) =
        (switch.connect(), switch.connect(), Pdu::login_to(DISK, ""));
    first.send(&request);
    let mut stuck = mock.accept();
    assert_eq!(stuck.receive(), request);
    second.send(&request);
    let mut upstream = mock.accept();
    let marked = upstream.receive();
    assert!(marked.value("X-iscsi-switch.Trail").is_some());
    upstream
        .send(&marked.answer(1).keys("X-iscsi-switch.Trail=NotUnderstood TargetPortalGroupTag=1"));
    let response = second.receive();
    assert_eq!(
        (response.login_status(), response.pairs()),
        (0, vec!["TargetPortalGroupTag=1".to_owned()])
    );
}

#[test]
fn sites_that_route_to_each_other_are_no_loop() {
    let sites = ["a", "b", "c"].map(|name| (name, Switch::start(&format!("--name {name}"))));
    for (name, switch) in &sites {
        let routes = sites.iter().filter(|(other, _)| other != name).map(|(other, there)| {
            format!(
                "[[route]]\nname = '{other}'\ntarget = 'iqn.{other}'\nvia = '{}'\n",
                there.portal()
            )
        });
        switch
            .apply(&(routes.collect::<String>() + &format!("[[target]]\nname = 'iqn.{name}'")))
            .ok();
    }
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_eq!(sites[0].1.connect().discover(HOST).len(), 6));
        }
    });
    for (_, switch) in &sites {
        assert!(!switch.log().contains("WARN"), "{}", switch.log());
        assert!(!switch.get("hops").to_string().contains("down"));
    }
}

#[test]
fn a_silent_upstream_of_the_next_switch_hides_none_of_its_other_targets() {
    let (silent, far) = (Mock::new(), Switch::start(""));
    far.apply(&(route(&[silent.address], "") + "[[target]]\nname = 'iqn.far'")).ok();
    let near = Switch::with_table(&(route(&[far.portal()], "") + "[[target]]\nname = 'iqn.near'"));
    assert!(near.connect().discover(HOST).contains(&"TargetName=iqn.far".to_owned()));
}
