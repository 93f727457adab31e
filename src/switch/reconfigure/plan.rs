//! Checks a change and works out all that it will do. A dry run and the change itself both come
//! through here, so they say the same.

use std::sync::Arc;

use super::config_file;
use super::options::{ChangeOptions, Source};
use super::outcome::{Applied, ChangeError};
use crate::clock::Now;
use crate::rules::fault_warnings;
use crate::sinks;
use crate::storage::Prepared;
use crate::switch::live_table::InForce;
use crate::switch::sessions::forecast::Forecast;
use crate::switch::state::Switch;
use crate::table::consequences::{self, Concern, Surroundings};
use crate::table::{MAX_DOCUMENT, Route, Snapshot, Table, difference};

/// A change that has been checked, and that nothing has seen yet.
pub struct Plan {
    pub after: Arc<Snapshot>,
    pub applied: Applied,
    pub sinks: Vec<sinks::Plan>,
    pub prepared: Prepared,
}

/// Edits, validates and indexes the table. That takes seconds for a large one, so call it on a thread
/// that may block.
pub fn plan(
    switch: &Switch,
    options: &ChangeOptions,
    edit: impl FnOnce(&mut Table) -> Result<(), ChangeError>,
) -> Result<Plan, ChangeError> {
    let (live, is_adopted) = (&switch.table, options.source == Source::OtherSwitch);
    let old = live.in_force();
    let before = &old.table;
    let mut table = before.stored.clone();
    edit(&mut table)?;
    let given: Vec<_> = table.targets.iter().flat_map(|target| target.luns.clone()).collect();
    let mut cautions = match table.complete(&before.stored) {
        Err(clash) if is_adopted => vec![clash.to_string()],
        outcome => outcome?,
    };
    // Refusing a file that is behind a `target lun grow` would keep the whole switch from starting.
    if matches!(options.source, Source::Restore | Source::ConfigFile) {
        cautions.append(&mut table.keep_growth(&before.stored, options.source == Source::Restore));
    }
    table.validate()?;
    if !is_adopted {
        table.check_size(&before.stored, MAX_DOCUMENT)?;
    }
    live.storage.recognise(&given, &mut table);
    let accepted = if is_adopted { &table } else { &before.stored };
    cautions.append(&mut live.rules.check(&table.rules, &accepted.rules)?);
    let changes = difference(&before.stored, &table);
    let all_sinks = [&table.sinks[..], &live.for_this_run.sinks].concat();
    let sinks = sinks::plan(
        &all_sinks,
        &accepted.sinks,
        &live.storage.allowed_paths,
        &switch.settings.name,
    )?;
    let mut prepared = live.storage.prepare(&table, &options.accepted_images, options.dry_run)?;
    let revision = before.revision + i64::from(!changes.is_empty());
    let rules = live.rules.prepare(&table.rules, Now::read());
    let new =
        InForce { table: Arc::new(Snapshot::new(revision, table, &live.for_this_run)), rules };

    let Forecast { ending, warnings: of_sessions } = switch.sessions.forecast(&old, &new);
    let undone = matches!(options.source, Source::Request | Source::Restore)
        .then(|| config_file::undoing(switch, &new.table.stored, &changes))
        .flatten();
    let is_new = |route: &Arc<Route>| {
        before.route_named(route.name.as_str()).is_none_or(|old| old.via != route.via)
    };
    let leads_elsewhere = options.source != Source::ConfigFile
        && !switch.settings.intercepts.is_empty()
        && (new.table.routes().iter().any(is_new)
            || new.table.targets().len() > before.targets().len());
    let consequences = [
        Concern::Sessions.tell(of_sessions),
        std::mem::take(&mut prepared.consequences),
        consequences::of_tables(before, &new.table, &surroundings(switch, options.source)),
        Concern::Caution.tell(cautions),
        Concern::Caution.tell(switch.settings.caution_of_moves().filter(|_| leads_elsewhere)),
        Concern::Config.tell(undone),
    ]
    .concat();
    let warnings = (consequences.iter().map(|consequence| consequence.message.clone()))
        .chain(std::mem::take(&mut prepared.warnings))
        .chain(fault_warnings(&new.rules))
        .collect();
    let applied = Applied {
        revision,
        changes,
        warnings,
        consequences,
        ended_sessions: ending,
        dry_run: false,
    };
    Ok(Plan { after: new.table, applied, sinks, prepared })
}

fn surroundings(switch: &Switch, source: Source) -> Surroundings {
    Surroundings {
        // A switch on loopback is for trying things out. And after a start or a reload, all that is open
        // gets a warning anyway.
        expects_guards: switch.is_on_network() && source != Source::ConfigFile,
        portals: switch.portals.iter().map(|portal| portal.listen).collect(),
        trunk_key: switch.settings.trunk_key.fingerprint,
        intercepts: !switch.settings.intercepts.is_empty(),
        is_shared: switch.table.shared_store.is_some(),
    }
}
