//! What the file of `run --config` does to the table.

use std::collections::HashSet;

use crate::switch::state::Switch;
use crate::table::consequences::in_a_sentence;
use crate::table::{Change, Table, difference, file};

/// Replaces the table with that of `--config`. If the table is shared and the file has only
/// targets, just the targets are replaced, so that the shared entries stay.
pub fn take_config(table: &mut Table, given: Table, is_shared: bool, only_disks: bool) {
    match only_disks || (is_shared && given.shared_part() == Table::default()) {
        true => table.targets = given.targets,
        false => *table = given,
    }
}

/// A warning if the file, as it is now, would take any of these changes back.
pub(super) fn undoing(switch: &Switch, table: &Table, changes: &[Change]) -> Option<String> {
    let path = switch.settings.config.as_ref().filter(|_| !changes.is_empty())?;
    // A pipe cannot be read a second time.
    let source = Some(path).filter(|path| path.is_file()).and_then(|path| file::load(path).ok());
    let is_blank = source.as_ref().is_some_and(|source| source.is_blank);
    let at_reload = source.map(|source| {
        let mut reloaded = table.clone();
        take_config(&mut reloaded, source.table, switch.table.shared_store.is_some(), false);
        // A secret that is missing there is a difference like any other.
        let _ = reloaded.complete(table);
        reloaded.keep_growth(table, false);
        difference(table, &reloaded).iter().map(Change::entry).collect::<HashSet<_>>()
    });
    let is_undone = |entry: &String| at_reload.as_ref().is_none_or(|all| all.contains(entry));
    let undone: Vec<_> = changes.iter().map(Change::entry).filter(is_undone).collect();
    (!undone.is_empty()).then(|| {
        format!(
            "the switch runs with --config {}, and {}its next reload or start undoes the change to \
             {}; make the change in that file too",
            std::path::absolute(path).as_ref().unwrap_or(path).display(),
            if is_blank { "once that file has entries, " } else { "" },
            in_a_sentence(undone)
        )
    })
}
