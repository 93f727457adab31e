//! `/metrics`, in Prometheus's text format.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::Api;
use crate::capture::tap::TapState;
use crate::health::Kind;
use crate::net::savings::SavingsView;
use crate::pdu::IscsiName;
use crate::storage::{DiskState, Storage};
use crate::switch::Switch;
use crate::table::{Snapshot, Table};
use crate::trace::Exposition;
use crate::trace::metrics::OBSERVED;

/// Sessions with further targets are counted under `other`.
const MAX_TARGETS: usize = 2048;

pub async fn metrics(State(Api { switch, .. }): State<Api>) -> impl IntoResponse {
    switch.look_at_disks().await;
    let (mut out, table) = (Exposition::default(), switch.table.snapshot());
    switch.tracer.metrics.expose(&mut out);

    let mut sessions = BTreeMap::<_, u64>::new();
    for session in switch.sessions.list(false) {
        let place = (
            session.route.or(session.observed.then(|| OBSERVED.to_owned())).unwrap_or_default(),
            IscsiName::fold(&session.target.unwrap_or_default()),
        );
        let has_room = sessions.len() < MAX_TARGETS || sessions.contains_key(&place);
        *sessions
            .entry(if has_room { place } else { ("other".into(), "other".into()) })
            .or_default() += 1;
    }
    out.family("sessions", "gauge", "Normal sessions that are logged in.");
    sessions.iter().for_each(|((route, target), count)| {
        out.sample("", &[("route", route), ("target", target)], count)
    });

    let health = switch.health.load();
    out.family("health_state", "gauge", "0 for ok, 1 for degraded and 2 for failing.");
    out.sample("", &[], health.state as u8);
    out.family("problems", "gauge", "The problems of a kind that are listed now.");
    for kind in Kind::ALL.iter().map(|kind| kind.name()) {
        let count = health.problems.iter().filter(|problem| problem.kind == kind).count();
        out.sample("", &[("kind", kind)], count);
    }

    out.family(
        "problem_state",
        "gauge",
        "1 for each listed problem that degrades, and 2 if failing.",
    );
    for problem in &health.problems {
        let labels =
            [("kind", &*problem.kind), ("subject", &problem.subject), ("side", &problem.side)];
        out.sample("", &labels, problem.state as u8);
    }
    out.family("archive_up", "gauge", "0 while archive.db cannot be written.");
    out.sample("", &[], u8::from(switch.archive.trouble.lock().is_none()));

    out.family("next_hop_up", "gauge", "Whether a next hop answered its last login or probe.");
    for (hop, is_up) in switch.next_hops.health.known(&table).take(MAX_TARGETS) {
        out.sample("", &[("next_hop", &hop.to_string())], u8::from(is_up));
    }

    expose_trunks(&mut out, &switch, &table);
    expose_taps(&mut out, &switch);
    expose_disks(&mut out, &switch.table.storage, &table.stored);

    out.family("rule_hits_total", "counter", "Hits of a rule since it was last changed.");
    switch
        .table
        .rules
        .states()
        .iter()
        .for_each(|(rule, state)| out.sample("", &[("rule", rule.name.as_str())], state.hits));
    out.family("shared_table_current", "gauge", "0 while the table is behind --database.");
    out.sample(
        "",
        &[],
        u8::from(
            switch
                .table
                .shared_store
                .as_ref()
                .is_none_or(|shared_store| shared_store.trouble.lock().is_none()),
        ),
    );
    out.family("faults_active", "gauge", "Fault rules that can still strike.");
    out.sample("", &[], switch.table.rules.active_faults().len());

    out.family(
        "records_dropped_total",
        "counter",
        "Records that traces and sinks have lost by being slow.",
    );
    out.sample("", &[], switch.tracer.lost());
    let sinks: Vec<_> = table
        .sinks
        .iter()
        .filter_map(|sink| Some((sink.name.as_str(), switch.sinks.state(sink.name.as_str())?)))
        .collect();
    out.family("sink_records_sent_total", "counter", "Records that a sink has sent.");
    sinks.iter().for_each(|(name, state)| out.sample("", &[("sink", name)], state.sent));
    out.family("sink_records_dropped_total", "counter", "Records that a sink has lost.");
    sinks.iter().for_each(|(name, state)| out.sample("", &[("sink", name)], state.dropped));
    out.family("sink_up", "gauge", "Whether a sink can deliver.");
    sinks.iter().for_each(|(name, state)| {
        out.sample("", &[("sink", name)], u8::from(state.error.is_none()))
    });
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.text)
}

fn expose_trunks(out: &mut Exposition, switch: &Switch, table: &Snapshot) {
    type Counter = (&'static str, &'static str, fn(&SavingsView) -> u64);
    const COUNTERS: [Counter; 5] = [
        (
            "trunk_accelerated_writes_total",
            "Writes whose data did not wait for the target.",
            |it| it.accelerated_writes,
        ),
        ("trunk_ordinary_writes_total", "Writes that waited despite accelerate.", |it| {
            it.ordinary_writes
        }),
        ("trunk_round_trips_saved_total", "Round trips that acceleration has saved.", |it| {
            it.round_trips_saved
        }),
        ("trunk_uncompressed_bytes_total", "Bytes that have crossed with compress.", |it| {
            it.uncompressed_bytes
        }),
        ("trunk_compressed_bytes_total", "What was sent for them.", |it| it.compressed_bytes),
    ];
    let by_hop = switch.next_hops.savings_by_hop(table).into_iter();
    let by_hop: BTreeMap<_, _> = by_hop.map(|(hop, savings)| (hop.to_string(), savings)).collect();
    let by_hop = || by_hop.iter().take(MAX_TARGETS);
    for (family, help, value) in COUNTERS {
        out.family(family, "counter", help);
        by_hop().for_each(|(hop, savings)| out.sample("", &[("next_hop", hop)], value(savings)));
    }
    out.family("trunk_compression_ratio", "gauge", "Uncompressed over compressed bytes so far.");
    for (hop, ratio) in by_hop().filter_map(|(hop, it)| Some((hop, it.compression_ratio?))) {
        out.sample("", &[("next_hop", hop)], ratio);
    }
    out.family("accelerate_credit_bytes", "gauge", "The --accelerate-memory that is promised.");
    out.sample("", &[], switch.write_memory.taken());
    out.family(
        "trunk_ready_connections",
        "gauge",
        "Dialled connections that stand by, of either end.",
    );
    let dials = switch.dials.lock().clone();
    for trunk in &table.stored.trunks {
        let own = dials.iter().filter(|dial| dial.trunk == trunk.name);
        let own: usize = own.map(|dial| dial.state.lock().standing_by).sum();
        out.sample(
            "",
            &[("trunk", trunk.name.as_str())],
            own + switch.next_hops.dialled.count(&trunk.key),
        );
    }
}

fn expose_taps(out: &mut Exposition, switch: &Switch) {
    let tapping = switch.tapping.lock().clone();
    let mut of_each = |family, kind, help, value: fn(&TapState) -> u64| {
        out.family(family, kind, help);
        (tapping.interfaces.iter())
            .for_each(|tap| out.sample("", &[("interface", &tap.interface)], value(tap)));
    };
    of_each("tap_up", "gauge", "Whether a tapped interface has a link.", |it| it.is_up.into());
    of_each("tap_packets_total", "counter", "Packets that a tap has read.", |it| it.packets);
    of_each("tap_dropped_packets_total", "counter", "Those that came too fast.", |it| it.dropped);
    out.family(
        "tap_missing_bytes_total",
        "counter",
        "Bytes of observed connections that were not seen.",
    );
    out.sample("", &[], tapping.missing_bytes);
}

fn expose_disks(out: &mut Exposition, storage: &Storage, table: &Table) {
    type Gauge = (&'static str, &'static str, fn(&DiskState) -> Option<u64>);
    const GAUGES: [Gauge; 5] = [
        ("lun_up", "0 while a local disk is offline, or after a flush of it has failed.", |disk| {
            Some((disk.bytes.is_ok() && disk.failure.is_none()).into())
        }),
        ("lun_size_bytes", "The size of a local disk.", |disk| disk.bytes.clone().ok()),
        ("lun_allocated_bytes", "The space that its image takes.", |disk| disk.space?.allocated),
        ("lun_filesystem_size_bytes", "The size of its image's filesystem.", |disk| {
            Some(disk.space?.filesystem?.bytes)
        }),
        ("lun_filesystem_free_bytes", "The free space there.", |disk| {
            Some(disk.space?.filesystem?.free_bytes)
        }),
    ];
    let luns = table
        .targets
        .iter()
        .flat_map(|target| target.luns.iter().map(|lun| (&target.name, lun.id)));
    let disks: Vec<_> =
        luns.filter_map(|(name, id)| Some((name, id, storage.state(name, id)?))).collect();
    for (family, help, value) in GAUGES {
        out.family(family, "gauge", help);
        for (target, id, disk) in &disks {
            if let Some(value) = value(disk) {
                out.sample("", &[("target", target.folded()), ("lun", &id.to_string())], value);
            }
        }
    }
}
