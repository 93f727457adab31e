//! Adding and removing the entries that have a name of their own.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Api;
use super::error::{Body, Query};
use super::table::{Answer, Conditions, Created};
use crate::filter::suggestion;
use crate::switch::{Applied, ChangeError};
use crate::table::HopAddress;
use crate::table::{EntryName, Invalid, Peer, Route, Rule, Sink, Table, Trunk};

/// A kind of named table entry. The handlers that add and remove entries are generic over it.
pub trait Entry: DeserializeOwned + Clone + Send + 'static {
    const KIND: &str;
    fn name(&self) -> &EntryName;
    fn check(&self) -> Result<(), Invalid>;
    fn all_in(table: &mut Table) -> &mut Vec<Self>;
}

macro_rules! entries {
    ($($type:ident $kind:literal $list:ident;)*) => {$(
        impl Entry for $type {
            const KIND: &str = $kind;

            fn name(&self) -> &EntryName {
                &self.name
            }

            fn check(&self) -> Result<(), Invalid> {
                self.validate()
            }

            fn all_in(table: &mut Table) -> &mut Vec<Self> {
                &mut table.$list
            }
        }
    )*};
}

entries! {
    Route "route" routes;
    Rule "rule" rules;
    Sink "sink" sinks;
    Trunk "trunk" trunks;
    Peer "peer" peers;
}

/// An entry with the keys of `state` added, and marked if it comes from the command line.
fn listed(entry: &(impl Entry + Serialize), state: impl Serialize) -> Value {
    let mut listed = json!(entry);
    if let (Some(keys), Value::Object(state)) = (listed.as_object_mut(), json!(state)) {
        keys.extend(state);
    }
    if entry.name().is_of_flag() {
        listed["stored"] = false.into();
    }
    listed
}

pub async fn routes(State(api): State<Api>) -> Json<Vec<Value>> {
    let routes =
        api.switch.table.snapshot().routes().iter().map(|route| Route::clone(route)).collect();
    Json(
        Table { routes, ..Table::default() }
            .without_secrets()
            .routes
            .iter()
            .map(|route| listed(route, ()))
            .collect(),
    )
}

pub async fn trunks(State(api): State<Api>) -> Json<Vec<Trunk>> {
    Json(api.switch.table.snapshot().stored.trunks.clone())
}

pub async fn peers(State(api): State<Api>) -> Json<Vec<Peer>> {
    Json(
        api.switch
            .table
            .snapshot()
            .stored
            .peers
            .iter()
            .map(|peer| Peer { token: None, ..peer.clone() })
            .collect(),
    )
}

/// The query string that limits a drain to one route.
#[derive(Deserialize)]
pub struct OnlyRoute {
    route: Option<String>,
}

pub async fn drain<const DRAINED: bool>(
    State(api): State<Api>,
    Path(address): Path<String>,
    conditions: Conditions,
    Query(OnlyRoute { route: only }): Query<OnlyRoute>,
) -> Answer<Applied> {
    let address =
        address.parse::<HopAddress>().map_err(|why| Invalid::new("address", why.to_string()))?;
    let options = conditions
        .because(format!("{} {address}", if DRAINED { "drain" } else { "stop draining" }));
    let edit = move |table: &mut Table| {
        let is_meant = |route: &&mut Route| {
            only.as_ref().is_none_or(|name| route.name.is(name))
                && route.via.iter().any(|hop| hop.address == address)
        };
        let mut routes = table.routes.iter_mut().filter(is_meant).peekable();
        routes.peek().ok_or_else(|| {
            ChangeError::NotFound(format!(
                "no stored route{} has the next hop {address}; `iscsi-switch route hops` shows them",
                if only.is_some() { " of that name" } else { "" }
            ))
        })?;
        for route in routes {
            route.drained.retain(|drained| *drained != address);
            route.drained.extend(DRAINED.then(|| address.clone()));
        }
        Ok(())
    };
    Ok(Json(api.switch.change_table(options, edit).await?))
}

pub async fn rules(State(api): State<Api>) -> Json<Vec<Value>> {
    Json(api.switch.table.rules.states().iter().map(|(rule, state)| listed(rule, state)).collect())
}

pub async fn remove_faults(State(api): State<Api>, conditions: Conditions) -> Answer<Applied> {
    let remove = |table: &mut Table| {
        table.rules.retain(|rule| !rule.action.is_fault());
        Ok(())
    };
    Ok(Json(api.switch.change_table(conditions.because("rule reset"), remove).await?))
}

pub async fn sinks(State(api): State<Api>) -> Json<Vec<Value>> {
    let state = |sink: &Sink| api.switch.sinks.state(sink.name.as_str()).unwrap_or_default();
    Json(api.switch.table.snapshot().sinks.iter().map(|sink| listed(sink, state(sink))).collect())
}

/// Says that there is no such entry, and what was perhaps meant.
pub fn missing<'a>(kind: &str, name: &str, names: impl Iterator<Item = &'a str>) -> String {
    let hint = Some(suggestion(name, names)).filter(|hint| !hint.is_empty());
    let command = kind.trim_start_matches("local ");
    let hint = hint.unwrap_or(format!("; `iscsi-switch {command} list` shows them"));
    format!("there is no {kind} named \"{name}\"{hint}")
}

fn position<E: Entry>(entries: &[E], name: &str) -> Result<usize, ChangeError> {
    entries.iter().position(|entry| entry.name().is(name)).ok_or_else(|| {
        ChangeError::NotFound(match name.starts_with("--") {
            true => format!(
                "the {} {name} comes from the command line of `run`, and lasts until that stops",
                E::KIND
            ),
            false => missing(E::KIND, name, entries.iter().map(|entry| entry.name().as_str())),
        })
    })
}

/// The query string that says before which entry a new one goes.
#[derive(Deserialize)]
pub struct Place {
    before: Option<String>,
}

pub async fn add<E: Entry>(
    State(api): State<Api>,
    conditions: Conditions,
    Query(place): Query<Place>,
    Body(entry): Body<E>,
) -> Created {
    entry.check()?;
    let options = conditions.because(format!("add {} {}", E::KIND, entry.name()));
    let add = move |table: &mut Table| {
        let entries = E::all_in(table);
        if position(entries, entry.name().as_str()).is_ok() {
            return Err(ChangeError::Conflict(format!(
                "there is already a {} named \"{}\"; choose another name, or change it with \
                 `iscsi-switch export` and `apply`",
                E::KIND,
                entry.name()
            )));
        }
        let index = place.before.map_or(Ok(entries.len()), |other| position(entries, &other))?;
        entries.insert(index, entry);
        Ok(())
    };
    Ok((StatusCode::CREATED, Json(api.switch.change_table(options, add).await?)))
}

pub async fn remove<E: Entry>(
    State(api): State<Api>,
    Path(name): Path<String>,
    conditions: Conditions,
) -> Answer<Applied> {
    let options = conditions.because(format!("remove {} {name}", E::KIND));
    let remove = move |table: &mut Table| {
        let entries = E::all_in(table);
        position(entries, &name).map(|index| drop(entries.remove(index)))
    };
    Ok(Json(api.switch.change_table(options, remove).await?))
}
