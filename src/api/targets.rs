//! Local targets and their LUNs.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use utoipa::openapi::{RefOr, Schema};

use super::Api;
use super::entries::missing;
use super::error::Body;
use super::table::{Answer, Conditions, Created};
use crate::pdu::IscsiName;
use crate::storage::{Accepted, DiskState, Filesystem, Space};
use crate::switch::{Applied, ChangeError, ChangeOptions};
use crate::table::{Lun, Size, Table, Target};

/// The schema of what [`list`] gives.
pub struct Described;

impl utoipa::PartialSchema for Described {
    fn schema() -> RefOr<Schema> {
        let (mut target, mut lun) = (json!(Target::schema()), json!(Lun::schema()));
        lun["properties"]["bytes"] = json!({ "type": "integer" });
        lun["properties"]["offline"] = json!({ "type": "string" });
        lun["properties"]["failure"] = json!({ "type": "string" });
        lun["properties"]["allocated_bytes"] = json!({ "type": "integer" });
        lun["properties"]["free_bytes"] = json!({ "type": "integer" });
        lun["properties"]["filesystem"] = json!(Filesystem::schema());
        target["properties"]["lun"]["items"] = lun;
        serde_json::from_value(target).expect("it is a schema still")
    }
}

impl utoipa::ToSchema for Described {}

fn with_state(lun: &Lun, state: Option<DiskState>) -> Value {
    let mut entry = json!(lun);
    let Some(DiskState { bytes, failure, space }) = state else { return entry };
    let Space { allocated, filesystem, .. } = space.unwrap_or_default();
    let size = bytes.as_ref().ok();
    let free = size.zip(allocated).map(|(size, allocated)| size.saturating_sub(allocated));
    let keys = [
        ("bytes", json!(size)),
        ("offline", json!(bytes.as_ref().err())),
        ("failure", json!(failure)),
        ("allocated_bytes", json!(allocated)),
        ("free_bytes", json!(free)),
        ("filesystem", json!(filesystem)),
    ];
    for (key, value) in keys.into_iter().filter(|(_, value)| !value.is_null()) {
        entry[key] = value;
    }
    entry
}

/// The targets without their secrets; each LUN has its `bytes`, or why it is `offline`.
pub async fn list(State(api): State<Api>) -> Json<Vec<Value>> {
    api.switch.look_at_disks().await;
    let describe = |target: &Target| {
        let lun = |lun: &Lun| with_state(lun, api.switch.table.storage.state(&target.name, lun.id));
        let mut entry = json!(target);
        entry["lun"] = target.luns.iter().map(lun).collect();
        entry
    };
    Json(
        api.switch.table.snapshot().stored.without_secrets().targets.iter().map(describe).collect(),
    )
}

fn position(table: &Table, name: &str) -> Result<usize, ChangeError> {
    let folded = IscsiName::fold(name.trim());
    let found = table.targets.iter().position(|target| target.name.folded() == folded);
    let names = table.targets.iter().map(|target| target.name.as_str());
    found.ok_or_else(|| ChangeError::NotFound(missing("local target", name, names)))
}

fn luns_of<'a>(table: &'a mut Table, name: &str) -> Result<&'a mut Vec<Lun>, ChangeError> {
    position(table, name).map(|index| &mut table.targets[index].luns)
}

fn lun_position(luns: &[Lun], id: &str) -> Result<usize, ChangeError> {
    luns.iter().position(|lun| id.parse() == Ok(lun.id)).ok_or_else(|| {
        ChangeError::NotFound(format!(
            "the target has no LUN {id}; `iscsi-switch target list` shows them"
        ))
    })
}

pub async fn add(
    State(api): State<Api>,
    conditions: Conditions,
    Body(target): Body<Target>,
) -> Created {
    target.validate()?;
    let options = conditions.because(format!("add target {}", target.name));
    let add = move |table: &mut Table| {
        if position(table, target.name.as_str()).is_ok() {
            let message = format!(
                "there is already a target named {}; `target lun add` gives it another disk",
                target.name
            );
            return Err(ChangeError::Conflict(message));
        }
        table.targets.push(target);
        Ok(())
    };
    Ok((StatusCode::CREATED, Json(api.switch.change_table(options, add).await?)))
}

pub async fn remove(
    State(api): State<Api>,
    Path(name): Path<String>,
    conditions: Conditions,
) -> Answer<Applied> {
    let options = conditions.because(format!("remove target {name}"));
    let remove = move |table: &mut Table| {
        position(table, &name).map(|index| drop(table.targets.remove(index)))
    };
    Ok(Json(api.switch.change_table(options, remove).await?))
}

pub async fn add_lun(
    State(api): State<Api>,
    Path(name): Path<String>,
    conditions: Conditions,
    Body(lun): Body<Lun>,
) -> Created {
    let options = conditions.because(format!("add LUN {} to {name}", lun.id));
    let add = move |table: &mut Table| luns_of(table, &name).map(|luns| luns.push(lun));
    Ok((StatusCode::CREATED, Json(api.switch.change_table(options, add).await?)))
}

/// A request to grow a LUN.
#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Growth {
    size: Size,
}

pub async fn grow_lun(
    State(api): State<Api>,
    Path((name, id)): Path<(String, String)>,
    conditions: Conditions,
    Body(Growth { size }): Body<Growth>,
) -> Answer<Applied> {
    let options = conditions.because(format!("grow LUN {id} of {name} to {size}"));
    let grow = move |table: &mut Table| {
        let luns = luns_of(table, &name)?;
        lun_position(luns, &id).map(|index| luns[index].size = Some(size))
    };
    Ok(Json(api.switch.change_table(options, grow).await?))
}

pub async fn accept_lun(
    State(api): State<Api>,
    Path((name, id)): Path<(String, String)>,
    conditions: Conditions,
) -> Answer<Applied> {
    let table = api.switch.table.snapshot();
    let target = &table.stored.targets[position(&table.stored, &name)?];
    let lun = target.luns[lun_position(&target.luns, &id)?].id;
    let options = ChangeOptions {
        accepted_images: Accepted::One(target.name.clone(), lun),
        ..conditions.because(format!("accept the image of LUN {id} of {name}"))
    };
    let is_offline =
        api.switch.table.storage.state(&target.name, lun).is_some_and(|disk| disk.bytes.is_err());
    // The image has the size that it has now, which `size` may no longer be.
    let forget_size = move |table: &mut Table| {
        let luns = luns_of(table, &name)?;
        let lun = lun_position(luns, &id).map(|index| &mut luns[index])?;
        lun.size = lun.size.filter(|_| !is_offline || lun.ram);
        Ok(())
    };
    Ok(Json(api.switch.change_table(options, forget_size).await?))
}

pub async fn remove_lun(
    State(api): State<Api>,
    Path((name, id)): Path<(String, String)>,
    conditions: Conditions,
) -> Answer<Applied> {
    let options = conditions.because(format!("remove LUN {id} of {name}"));
    let remove = move |table: &mut Table| {
        let luns = luns_of(table, &name)?;
        lun_position(luns, &id).map(|index| drop(luns.remove(index)))
    };
    Ok(Json(api.switch.change_table(options, remove).await?))
}
