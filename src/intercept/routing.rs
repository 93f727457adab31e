//! The routing rules that deliver marked packets to this machine, whatever their destination.

use super::interfaces::Family;
use super::{InterceptError, tools};

/// The packets' mark, the routing table, and the rule's priority.
pub const NUMBER: u32 = 3260;

/// Each as the object and the arguments of `ip OBJECT add`, in the order in which they are added.
fn entries() -> [(&'static str, String); 3] {
    [
        ("route", format!("local default dev lo table {NUMBER}")),
        // With src_valid_mark, which WireGuard sets, the check of a packet's source uses the mark too.
        ("rule", format!("priority {} fwmark {NUMBER} iif lo lookup main", NUMBER - 1)),
        ("rule", format!("priority {NUMBER} fwmark {NUMBER} lookup {NUMBER}")),
    ]
}

fn each(verb: &str) -> Vec<String> {
    let of_family = |family: Family| {
        entries()
            .map(|(object, arguments)| format!("{} {object} {verb} {arguments}", family.flag()))
    };
    Family::of_this_kernel().into_iter().flat_map(of_family).collect()
}

fn ip(line: &str) -> Result<String, InterceptError> {
    tools::run("ip", &line.split(' ').collect::<Vec<_>>())
}

pub fn commands() -> Vec<String> {
    each("add").iter().map(|line| format!("ip {line}")).collect()
}

pub fn check_table_is_free() -> Result<(), InterceptError> {
    for family in Family::of_this_kernel() {
        let rules = ip(&format!("{} rule show table {NUMBER}", family.flag()))?;
        let is_ours = |rule: &&str| rule.contains(&format!("fwmark {NUMBER:#x} "));
        if let Some(foreign) = rules.lines().find(|rule| !is_ours(rule)) {
            return Err(InterceptError::TableInUse(foreign.replace('\t', " ")));
        }
    }
    Ok(())
}

/// Adds what is missing, and returns whether anything was.
pub fn ensure() -> Result<bool, InterceptError> {
    let mut has_added = false;
    for line in each("add") {
        match ip(&line) {
            Ok(_) => has_added = true,
            Err(InterceptError::Tool { said, .. }) if said.contains("exists") => {}
            Err(error) => return Err(error),
        }
    }
    Ok(has_added)
}

/// What a killed switch leaves does nothing, since no packet has the mark.
pub fn remove() {
    each("delete").iter().rev().for_each(|line| drop(ip(line)));
}
