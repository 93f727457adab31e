//! The HTTP API and the console's files. Everything under `/api/v1/` needs a token.

mod access;
mod catalog;
pub mod client;
mod dialled_peers;
mod entries;
mod error;
mod guard;
mod live;
mod load;
mod metrics;
mod peers;
mod probes;
mod recent;
mod schemas;
mod server;
mod sites;
mod table;
mod targets;
mod trace;
mod traffic;
mod view;
mod web;

use std::sync::Arc;
use std::time::SystemTime;

use axum::extract::DefaultBodyLimit;
use axum::http::{Method, StatusCode};
use axum::routing::{any, get};
use axum::{Router, middleware};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::auth_failures::AuthFailures;
use crate::health::Health;
use crate::store::{AuditEntry, Revision, StoreError, Token};
use crate::switch::{HopView, SessionView, Switch};
use crate::table::{
    Change, Explanation, Lun, MAX_DOCUMENT, Peer, Route, Rule, Sink, Table, Target, Trunk,
};
use catalog::Catalog;
use error::ApiError;

pub use access::audit;
pub use error::ErrorBody;
pub use load::PartLoad;
pub use sites::{Nexus, Site, Stage};
pub use view::Viewed;

/// The state that every request handler receives. Clones share it.
#[derive(Clone)]
pub struct Api {
    switch: Arc<Switch>,
    settings: Arc<Settings>,
    tokens: Arc<access::Tokens>,
    recent: Arc<recent::Recent>,
    traffic: Arc<traffic::Traffic>,
    clients: Arc<peers::Clients>,
    attempts: Arc<AuthFailures>,
    pub probes: Arc<probes::Probes>,
    started: SystemTime,
}

/// What the command line decides about the API. It does not change while the switch runs.
pub struct Settings {
    /// The data directory's.
    pub token: String,
    /// The file that `--config` applied at start.
    pub managed_by: Option<String>,
    /// The host names by which the console may be reached.
    pub names: Vec<String>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
}

impl Api {
    pub async fn new(switch: Arc<Switch>, settings: Settings) -> Result<Self, StoreError> {
        let tokens =
            Arc::new(access::Tokens::new(&settings.token, switch.table.store.tokens().await?));
        Ok(Self {
            switch,
            settings: Arc::new(settings),
            tokens,
            recent: Arc::default(),
            traffic: Arc::default(),
            clients: Arc::default(),
            attempts: Arc::default(),
            probes: Arc::default(),
            started: SystemTime::now(),
        })
    }
}

const NEXUS: &[&str] = &["initiator", "isid"];
const NEXUS_DETAILS: &[&str] = &["target", "tsih", "ended"];
const RECORDS: &[&str] = &["format", "filter", "count"];

/// Every request under `/api/v1`. The router and the OpenAPI document are both made from this.
/// Generated clients name their functions by the word after the path, so that never changes.
#[rustfmt::skip]
fn catalog() -> Catalog {
    const GET: Method = Method::GET;
    const PUT: Method = Method::PUT;
    const POST: Method = Method::POST;
    const PATCH: Method = Method::PATCH;
    const DELETE: Method = Method::DELETE;
    let mut api = Catalog::default();
    api.add(GET, "/status", "get_status", live::status, "The switch, and who is asking").returns::<live::Status>();
    api.add(GET, "/health", "get_health", live::health, "What is wrong now, worst first").returns::<Health>();
    api.add(GET, "/load", "list_load", load::list, "The state and load of each part of one kind, or of all but sessions")
        .query(&["kind"]).lists::<PartLoad>();
    api.add(GET, "/load/history", "get_load_history", load::history, "One part's load over time, with its shape and findings")
        .needs(&["kind", "name"]).query(&["range", "step"]).returns::<load::PartHistory>();
    api.add(GET, "/sessions", "list_sessions", live::sessions, "Live normal sessions, all live ones, or ended ones")
        .query(&["all", "ended", "brief"]).lists::<SessionView>();
    api.add(GET, "/sessions/{id}", "get_session", live::session, "A live or ended session").returns::<SessionView>();
    api.add(GET, "/sessions/{id}/trace", "get_session_trace", trace::of_session, "Its last PDUs and events")
        .query(RECORDS).gives_records();
    api.add(POST, "/sessions/{id}/close", "close_session", live::dismiss::<false>, "Cut a session or connection")
        .returns::<schemas::Dismissed>();
    api.add(POST, "/sessions/{id}/logout", "log_out_session", live::dismiss::<true>, "Ask it to log out")
        .returns::<schemas::Dismissed>();
    api.add(GET, "/hops", "list_hops", live::hops, "The health of each next hop").lists::<HopView>();
    api.add(POST, "/hops/{address}/drain", "drain_hop", entries::drain::<true>, "Move sessions off a next hop")
        .query(&["route"]).changes();
    api.add(DELETE, "/hops/{address}/drain", "undrain_hop", entries::drain::<false>, "Use it again")
        .query(&["route"]).changes();
    api.add(GET, "/traffic", "list_traffic", traffic::samples, "Totals, once a second for five minutes")
        .lists::<traffic::Sample>();

    api.add(GET, "/trace", "stream_trace", trace::stream, "Every record from now on")
        .query(RECORDS).query(&["events", "data"]).gives_records();
    api.add(GET, "/events", "stream_events", recent::events, "Recent and new records in batches, as server-sent events")
        .query(&["filter"]).gives_events();
    api.add(GET, "/recent", "get_recent_records", recent::records, "The records kept for consoles")
        .query(RECORDS).gives_records();
    api.add(GET, "/findings", "list_findings", trace::findings, "The latest findings")
        .query(&["count", "filter"]).lists::<schemas::Record>();
    api.add(GET, "/fields", "list_fields", trace::fields, "The fields of records and filters")
        .lists::<schemas::RecordField>();
    api.add(GET, "/filter", "check_filter", trace::check_filter, "What is wrong with a filter, if anything")
        .query(&["filter"]).returns::<trace::FilterCheck>();

    api.add(GET, "/table", "get_table", table::read, "The stored table; its ETag is the revision")
        .query(&["secrets"]).returns::<Table>();
    api.add(PUT, "/table", "replace_table", table::replace, "Replace the table")
        .query(&["accept_images"]).takes::<Table>().changes();
    api.add(GET, "/history", "list_revisions", table::history, "Revisions that can be restored").lists::<Revision>();
    api.add(GET, "/history/{revision}", "get_revision", table::changes_of, "What a revision changed")
        .lists::<Change>();
    api.add(POST, "/restore", "restore_revision", table::restore, "Bring an earlier table back")
        .query(&["revision", "accept_images"]).changes();
    api.add(GET, "/explain", "explain_route", table::explain, "The route that a login would take")
        .needs(&["initiator"]).query(&["target", "from", "portal", "trunk"]).returns::<Explanation>();
    api.add(GET, "/routes", "list_routes", entries::routes, "The routes, in order").lists::<schemas::ListedRoute>();
    api.add(POST, "/routes", "add_route", entries::add::<Route>, "Add a route").query(&["before"]).creates::<Route>();
    api.add(DELETE, "/routes/{name}", "remove_route", entries::remove::<Route>, "Remove a route").changes();
    api.add(GET, "/rules", "list_rules", entries::rules, "The rules in order, with `hits`, `state` and `fault`")
        .lists::<schemas::ListedRule>();
    api.add(POST, "/rules", "add_rule", entries::add::<Rule>, "Add a rule").query(&["before"]).creates::<Rule>();
    api.add(DELETE, "/rules/{name}", "remove_rule", entries::remove::<Rule>, "Remove a rule").changes();
    api.add(DELETE, "/faults", "remove_faults", entries::remove_faults, "Remove every fault").changes();
    api.add(GET, "/sinks", "list_sinks", entries::sinks, "The sinks, with `sent`, `dropped` and `error`")
        .lists::<schemas::ListedSink>();
    api.add(POST, "/sinks", "add_sink", entries::add::<Sink>, "Add a sink").creates::<Sink>();
    api.add(DELETE, "/sinks/{name}", "remove_sink", entries::remove::<Sink>, "Remove a sink").changes();
    api.add(GET, "/targets", "list_targets", targets::list, "Local targets; each LUN has `bytes` and its space, or `offline`")
        .lists::<targets::Described>();
    api.add(POST, "/targets", "add_target", targets::add, "Add a local target").creates::<Target>();
    api.add(DELETE, "/targets/{name}", "remove_target", targets::remove, "Remove it; its images stay").changes();
    api.add(POST, "/targets/{name}/luns", "add_lun", targets::add_lun, "Add a disk").creates::<Lun>();
    api.add(PATCH, "/targets/{name}/luns/{id}", "grow_lun", targets::grow_lun, "Grow a disk")
        .takes::<targets::Growth>().changes();
    api.add(POST, "/targets/{name}/luns/{id}/accept", "accept_lun", targets::accept_lun, "Serve an offline disk's image as it is now")
        .changes();
    api.add(DELETE, "/targets/{name}/luns/{id}", "remove_lun", targets::remove_lun, "Remove a disk; its image stays")
        .changes();

    api.add(GET, "/trunks", "list_trunks", entries::trunks, "The switches that may carry sessions to and from this one")
        .lists::<Trunk>();
    api.add(POST, "/trunks", "add_trunk", entries::add::<Trunk>, "Add a trunk").creates::<Trunk>();
    api.add(DELETE, "/trunks/{name}", "remove_trunk", entries::remove::<Trunk>, "Remove a trunk and end its sessions")
        .changes();
    api.add(GET, "/peers", "list_peers", entries::peers, "The peers; each one's API is under /peers/{name}/api/v1/")
        .lists::<Peer>();
    api.add(POST, "/peers", "add_peer", entries::add::<Peer>, "Add a peer").creates::<Peer>();
    api.add(DELETE, "/peers/{name}", "remove_peer", entries::remove::<Peer>, "Remove a peer").changes();
    api.add(GET, "/site", "get_site", sites::site, "This switch's trunk key and links").returns::<Site>();
    api.add(GET, "/topology", "get_topology", sites::topology, "The same of this switch and every peer")
        .lists::<Site>();
    api.add(GET, "/stages", "list_stages", sites::stages, "A session at each switch that carries it")
        .needs(NEXUS).query(NEXUS_DETAILS).lists::<Stage>();
    api.add(GET, "/nexus", "find_session", sites::part, "This switch's part in a session")
        .needs(NEXUS).query(NEXUS_DETAILS).lists::<SessionView>();

    api.add(GET, "/tokens", "list_tokens", access::list, "The tokens, for an admin").lists::<Token>();
    api.add(POST, "/tokens", "create_token", access::create, "Make a token, which is shown this once")
        .takes::<access::Wanted>().answers::<access::Made>(StatusCode::CREATED);
    api.add(DELETE, "/tokens/{name}", "revoke_token", access::revoke, "Revoke a token and end its streams")
        .returns::<Token>();
    api.add(GET, "/audit", "list_audit_entries", access::log, "The latest changes, for an admin")
        .query(&["count"]).lists::<AuditEntry>();
    api
}

fn router(api: Api) -> Router {
    let (routes, document) = catalog().finish();
    let authorize = middleware::from_fn_with_state(api.clone(), access::authorize);
    let protected = routes
        .route("/openapi.json", get(async || axum::Json(document)))
        .route("/peers/{name}/api/v1/{*rest}", any(peers::forward))
        .fallback(async || ApiError::new(StatusCode::NOT_FOUND, "the API has no such path"))
        .layer(DefaultBodyLimit::max(MAX_DOCUMENT))
        .layer(authorize.clone());
    Router::new()
        .route("/metrics", get(metrics::metrics).layer(authorize))
        .nest("/api/v1", protected)
        .layer(middleware::map_response(error::in_our_shape))
        .fallback(web::file)
        .layer(middleware::from_fn_with_state(api.settings.clone(), guard::against_other_sites))
        .merge(probes::routes())
        .with_state(api)
}

/// At `stop`, it closes its port and finishes the requests under way.
pub async fn serve(api: Api, tcp: TcpListener, stop: CancellationToken) {
    let tls = api.settings.tls.clone().map(|tls| (tls, plain_router(api.clone())));
    let (app, mut calls) = (router(api.clone()), api.switch.console_calls.receiver.lock().await);
    tokio::select! {
        () = server::serve(app.clone(), tls, tcp, stop.clone()) => {}
        never = server::serve_dialled(app, &mut calls, stop) => match never {},
        never = api.traffic.sample(&api.switch) => match never {},
    }
}

/// What an HTTPS console answers in plain HTTP, so that a probe needs no certificate.
fn plain_router(api: Api) -> Router {
    let refuse =
        async || ApiError::new(StatusCode::UPGRADE_REQUIRED, "this console needs https://");
    probes::routes().fallback(refuse).with_state(api)
}
