//! Logins on their way to a next hop.

use crate::support::*;

fn names() -> String {
    format!("InitiatorName={HOST} TargetName={DISK}")
}

#[track_caller]
fn pass(from: &mut Wire, to: &mut Wire, pdu: &Pdu) {
    from.send(pdu);
    assert_eq!(&to.receive(), pdu);
}

/// Plays a mutual CHAP exchange up to the initiator's response, and returns that request.
fn authenticate(initiator: &mut Wire, mock: &Mock) -> (Wire, Pdu) {
    let first = Pdu::login(SECURITY, &format!("{} AuthMethod=CHAP", names()));
    initiator.send(&first);
    let mut upstream = mock.accept();
    assert_eq!(upstream.receive(), first);
    pass(&mut upstream, initiator, &first.answer(7).keys("AuthMethod=CHAP TargetPortalGroupTag=4"));
    let algorithms = Pdu::login(SECURITY, "CHAP_A=7,5").set(EXP_STAT_SN, 8);
    pass(initiator, &mut upstream, &algorithms);
    pass(&mut upstream, initiator, &algorithms.answer(8).keys("CHAP_A=5 CHAP_I=1 CHAP_C=0bAAEC"));
    let proof = Pdu::login(SECURITY_TO_OPERATIONAL, "CHAP_N=me CHAP_R=0x01 CHAP_I=2 CHAP_C=0x02")
        .set(EXP_STAT_SN, 9);
    pass(initiator, &mut upstream, &proof);
    (upstream, proof)
}

#[test]
fn mutual_chap_passes_through_over_ipv6() {
    let mock = Mock::on("::1");
    let switch = Switch::start(&format!("--listen [::1]:0 --upstream {}", mock.address));
    let mut initiator = switch.connect();
    let (mut upstream, proof) = authenticate(&mut initiator, &mock);
    pass(&mut upstream, &mut initiator, &proof.answer(9).keys("CHAP_N=array CHAP_R=0x03"));
    let last = Pdu::login(TO_FULL_FEATURE, "").set(EXP_STAT_SN, 10);
    pass(&mut initiator, &mut upstream, &last);
    pass(&mut upstream, &mut initiator, &last.answer(10));
    assert_alive(&mut (initiator, upstream));
}

#[test]
fn an_upstreams_refusal_reaches_the_initiator() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut initiator = switch.connect();
    let (mut upstream, proof) = authenticate(&mut initiator, &mock);
    pass(&mut upstream, &mut initiator, &proof.answer(9).with_login_status(0x0201));
    initiator.expect_closed();
    switch.wait_for_log(&format!("upstream: {} refused the login with 0x0201", mock.address));
}

#[test]
fn a_continued_request_is_joined_and_the_numbering_stays_whole() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut initiator = switch.connect();
    let whole = Pdu::login_to(DISK, "HeaderDigest=CRC32C");
    let (head, tail) = whole.data.split_at(45);
    let more = initiator.ask(&Pdu::login(OPERATIONAL | CONTINUE, "").with_data(head));
    assert_eq!((more.login_status(), more.data.len(), more.get(STAT_SN)), (0, 0, 0));
    initiator.send(&whole.clone().with_data(tail).set(EXP_STAT_SN, 1));
    let mut upstream = mock.accept();
    assert_eq!(upstream.receive().data, whole.data);
    upstream.send(&whole.answer(1000).keys("HeaderDigest=CRC32C"));
    assert_eq!(initiator.receive().get(STAT_SN), 1);
    (initiator.digests, upstream.digests) = ((true, false), (true, false));

    let ping = Pdu::ping(1).set(EXP_STAT_SN, 2);
    initiator.send(&ping);
    let as_received = upstream.receive();
    assert_eq!(as_received.get(EXP_STAT_SN), 1001);
    upstream.send(&Pdu::new(REJECT, FINAL).set(STAT_SN, 1001).with_data(&as_received.header));
    assert_eq!(
        initiator.receive(),
        Pdu::new(REJECT, FINAL).set(STAT_SN, 2).with_data(&ping.header)
    );
    initiator.send(&Pdu::new(SNACK, FINAL | 1).set(40, 2).set(44, 1));
    assert_eq!(upstream.receive().get(40), 1001);
    pass(
        &mut upstream,
        &mut initiator,
        &Pdu::new(DATA_IN, 0).with_data(b"no status, so no StatSN"),
    );
}

#[test]
fn a_continued_response_reaches_the_initiator_as_one_pdu() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    let mut upstream = mock.accept();
    let request = upstream.receive();
    let more = upstream.ask(
        &request.answer(5).put(1, &[OPERATIONAL | CONTINUE]).with_data(b"TargetAlias=a\0TargetAdd"),
    );
    assert_eq!((more.data.len(), more.get(EXP_STAT_SN)), (0, 6));
    upstream.send(&request.answer(6).with_data(b"ress=10.0.0.1,1\0"));
    let response = initiator.receive();
    assert_eq!(
        (response.flags(), response.pairs()),
        (TO_FULL_FEATURE, vec!["TargetAlias=a".to_owned()])
    );
}

#[test]
fn a_login_cannot_change_its_target_after_the_lookup() {
    let mock = Mock::new();
    let switch = Switch::with_table(&format!(
        "[[route]]\nname = 'r'\ntarget = '{DISK}'\nvia = '{}'",
        mock.address
    ));
    let mut initiator = switch.connect();
    let mut upstream =
        mock.admit(&mut initiator, &Pdu::login(SECURITY_TO_OPERATIONAL, &names()), "");
    let response =
        initiator.ask(&Pdu::login(TO_FULL_FEATURE, "TargetName=iqn.2026-12.test:secret"));
    assert_eq!(response.login_status(), 0x0200);
    upstream.expect_closed();
}

#[test]
fn routes_match_on_address_port_names_and_portal() {
    let mocks = [Mock::new(), Mock::new(), Mock::new()];
    let switch = Switch::start("--listen 127.0.0.1:0 --listen 127.0.0.1:0");
    let source = unused_address();
    let [a, b, c] = mocks.each_ref().map(|mock| mock.address);
    let table = format!(
        "route = [{{ name = 'port', from = '{source}', via = '{a}' }},
                  {{ name = 'portal', portal = '{}', initiator = '*:HOST', via = '{b}' }},
                  {{ name = 'net', from = '127.0.0.2/31', target = 'iqn.2026-12.test:d*', via = '{c}' }}]",
        switch.portals[1]
    );
    switch.apply(&table).ok();
    let login = Pdu::login_to(DISK, "");
    mocks[0].admit(&mut Wire::connect_from(&source.to_string(), switch.portal()), &login, "");
    mocks[1].admit(&mut Wire::connect(switch.portals[1]), &login, "");
    mocks[2].admit(&mut Wire::connect_from("127.0.0.3", switch.portal()), &login, "");
    assert_eq!(switch.connect().ask(&login).login_status(), 0x0202);
    assert!(!mocks.iter().any(Mock::was_contacted));
    switch.apply("route = []").ok();
    assert_eq!(switch.connect().ask(&login).login_status(), 0x0203);
}

#[test]
fn the_source_address_and_port_are_bound_and_reusable() {
    let (mock, source) = (Mock::new(), unused_address());
    let switch = Switch::start("");
    switch.cli(&format!("route add r --via {} --bind {source}", mock.address)).ok();
    for _ in 0..3 {
        let (mut initiator, mut upstream) = mock.session(&switch, DISK);
        assert_eq!(upstream.stream.peer_addr().unwrap(), source);
        let logout = Pdu::new(LOGOUT, FINAL);
        pass(&mut initiator, &mut upstream, &logout);
        pass(&mut upstream, &mut initiator, &logout.answer(101));
        drop(initiator);
        upstream.expect_closed();
    }
}

#[test]
fn backups_serve_when_the_primary_is_down_or_unavailable() {
    let (busy, backup) = (Mock::new(), Mock::new());
    let switch = Switch::start("");
    switch
        .cli(&format!("route add r --via {},{},{}", unused_address(), busy.address, backup.address))
        .ok();
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    let mut refusing = busy.accept();
    let request = refusing.receive();
    refusing.send(&request.answer(0).with_login_status(0x0301));
    let mut upstream = backup.accept();
    assert_eq!((upstream.receive(), request.flags()), (request.clone(), OPERATIONAL));
    upstream.send(&request.answer(0).keys("TargetPortalGroupTag=1"));
    let transit = upstream.receive();
    upstream.send(&transit.answer(1).keys("TargetAlias=backup"));
    assert_eq!((transit.flags(), transit.pairs().len()), (TO_FULL_FEATURE, 0));
    assert_eq!(
        initiator.receive(),
        transit.answer(1).keys("TargetPortalGroupTag=1 TargetAlias=backup")
    );
}

#[test]
fn a_dead_next_hop_asks_for_a_retry_and_holds_up_nobody_else() {
    let (silent, healthy, refusing) = (Mock::new(), Mock::new(), unused_address());
    let switch = Switch::to(healthy.address);
    switch.cli(&format!("route add silent --target silent --via {}", silent.address)).ok();
    switch.cli(&format!("route add refusing --target refusing --via {refusing}")).ok();
    let mut waiting = switch.connect();
    waiting.send(&Pdu::login_to("silent", ""));
    let mut abandoned = silent.accept();
    assert_alive(&mut healthy.session(&switch, DISK));
    assert_eq!(switch.connect().ask(&Pdu::login_to("refusing", "")).login_status(), 0x0301);
    assert_eq!(waiting.receive().login_status(), 0x0301);
    abandoned.expect_reset();
    switch.wait_for_log(&format!("cannot connect to {refusing}: Connection refused"));
    switch.wait_for_log(&format!("{} did not answer", silent.address));
}

#[test]
fn a_switch_that_is_its_own_next_hop_says_so() {
    let switch = Switch::start("");
    switch.cli(&format!("route add r --via {}", switch.portal())).ok();
    assert_eq!(switch.connect().ask(&Pdu::login_to(DISK, "")).login_status(), 0x0300);
    switch.wait_for_log("routing loop");
}

fn redirect(from: &Mock, to: &str) -> Pdu {
    let mut leg = from.accept();
    let request = leg.receive();
    leg.send(&request.answer(0).with_login_status(0x0102).keys(&format!("TargetAddress={to},1")));
    leg.expect_closed();
    request
}

#[test]
fn a_redirect_is_followed_inside_the_switch() {
    let (group, member) = (Mock::new(), Mock::new());
    let switch = Switch::to(group.address);
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    let request = redirect(&group, &format!("localhost:{}", member.address.port()));
    let mut upstream = member.accept();
    assert_eq!(upstream.receive(), request);
    pass(&mut upstream, &mut initiator, &request.answer(0));
    assert_eq!(switch.wait_for_sessions(1)[0]["next_hop"], member.address.to_string());
    member.admit(&mut switch.connect(), &request.put(14, &[0, 5]).put(20, &[0, 1]), "");
}

#[test]
fn a_redirect_to_another_host_needs_the_routes_leave() {
    let (group, member) = (Mock::new(), Mock::on("127.0.0.2"));
    let route = format!("[[route]]\nname = 'r'\nvia = '{}'\n", group.address);
    let switch = Switch::with_table(&route);
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    redirect(&group, &member.address.to_string());
    let refusal = initiator.receive();
    assert_eq!(
        (refusal.login_status(), refusal.data.len(), member.was_contacted()),
        (0x0301, 0, false)
    );
    switch.wait_for_log("redirects = [\"127.0.0.2\"]");

    switch.apply(&(route + "redirects = '127.0.0.0/24'")).ok();
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    assert_eq!(redirect(&group, &member.address.to_string()), member.accept().receive());
}

#[test]
fn endless_redirects_end() {
    let mock = Mock::new();
    let switch = Switch::to(mock.address);
    let mut initiator = switch.connect();
    initiator.send(&Pdu::login_to(DISK, ""));
    (0..5).for_each(|_| drop(redirect(&mock, &mock.address.to_string())));
    assert_eq!(initiator.receive().login_status(), 0x0301);
    switch.wait_for_log("more than 4 times");
}

#[test]
fn a_redirect_after_chap_leads_back_to_the_switch() {
    let (group, member) = (Mock::new(), Mock::new());
    let switch = Switch::to(group.address);
    let mut initiator = switch.connect();
    let (mut upstream, proof) = authenticate(&mut initiator, &group);
    upstream.send(
        &proof
            .answer(9)
            .with_login_status(0x0102)
            .keys(&format!("TargetAddress={},4", member.address)),
    );
    let response = initiator.receive();
    assert_eq!(response.login_status(), 0x0101);
    assert_eq!(response.pairs(), [format!("TargetAddress={},4", switch.portal())]);
    authenticate(&mut switch.connect(), &member);
    assert!(!group.was_contacted());
}
