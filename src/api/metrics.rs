//! `/metrics`, in Prometheus's text format.

use std::collections::BTreeMap;

use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::Api;
use crate::pdu::IscsiName;
use crate::trace::Exposition;

/// Sessions with further targets are counted under `other`.
const MAX_TARGETS: usize = 2048;

pub async fn metrics(State(Api { switch, .. }): State<Api>) -> impl IntoResponse {
    let (mut out, table) = (Exposition::default(), switch.table.snapshot());
    switch.tracer.metrics.expose(&mut out);

    let mut sessions = BTreeMap::<_, u64>::new();
    for session in switch.sessions.list(false) {
        let place = (
            session.route.unwrap_or_default(),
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

    out.family("next_hop_up", "gauge", "Whether a next hop answered its last login or probe.");
    for (hop, is_up) in switch.next_hops.health.known(&table).take(MAX_TARGETS) {
        out.sample("", &[("next_hop", &hop.to_string())], u8::from(is_up));
    }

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
