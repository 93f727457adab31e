//! For each of the 87 cases, a wrong answer of the kind that the case is about, which must fail it.

mod commands;
mod lenient;
mod parts;
mod recovery;
mod responses;
mod text;

use std::collections::BTreeSet;

use super::proxy::{Fault, through};
use super::{check, url};
use crate::support::*;

/// A fault ends its case as soon as it shows, so these waits never run out.
const LONG_WAITS: &str = "--quiet-wait 2m --slow-wait 2m";
const SHORT_WAITS: &str = "--quiet-wait 10ms --slow-wait 10ms";

/// A case, a fault, and the report that they must give.
struct Row {
    id: &'static str,
    result: &'static str,
    cause: &'static str,
    fault: Fault,
    waits: &'static str,
}

fn fails(id: &'static str, cause: &'static str, fault: Fault) -> Row {
    Row { id, result: "fail", cause, fault, waits: LONG_WAITS }
}

impl Row {
    /// For a case that sits through a silence first. Its report must not rest on what comes then.
    fn with_short_waits(self) -> Self {
        Self { waits: SHORT_WAITS, ..self }
    }
}

fn assert_reports(rows: Vec<Row>) {
    // The target's own timers would add PDUs on a slow machine.
    let table =
        disk_table("ping_interval = '1h'\ntext_timeout = '1h'", "ram = true\nsize = '8MiB'");
    let switch = Switch::with_table_and(&table, "--login-timeout 10m");
    let mut wrong = Vec::new();
    for Row { id, result, cause, fault, waits } in rows {
        let options = format!("--allow-writes --slow --timeout 2m {waits} --only {id}");
        let ((code, reports), _) =
            through(switch.portal(), Some(&fault), |proxy| check(&url(proxy), &options));
        let (report, must_fail) = (&reports[id], result == "fail");
        let is_right = report["result"] == result
            && report["detail"].as_str().unwrap().contains(cause)
            && code == i32::from(must_fail)
            && report["pdus"].is_array() == must_fail;
        if !is_right {
            let got = format!("{} {}, status {code}", report["result"], report["detail"]);
            wrong.push(format!("{id}: wanted {result} \"{cause}\", not {got}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[test]
fn every_case_has_a_fault_that_fails_it() {
    let switch = Switch::with_disk("", FILE_LUN);
    let (_, reports) = check(&url(switch.portal()), &format!("--timeout 2m {SHORT_WAITS}"));
    let rows = [commands::rows(), recovery::rows(), responses::rows(), text::rows()];
    let failed: BTreeSet<_> =
        rows.iter().flatten().filter(|row| row.result == "fail").map(|row| row.id).collect();
    assert_eq!(failed, reports.keys().map(String::as_str).collect());
    assert_eq!(failed.len(), 87);
}

#[test]
fn faults_in_numbering_and_data_fail_their_cases() {
    assert_reports(commands::rows());
}

#[test]
fn faults_in_aborts_logouts_and_recovery_fail_their_cases() {
    assert_reports(recovery::rows());
}

#[test]
fn faults_in_pings_and_responses_fail_their_cases() {
    assert_reports(responses::rows());
}

#[test]
fn faults_in_text_fail_their_cases() {
    assert_reports(text::rows());
}

#[test]
fn an_answer_that_shows_nothing_is_no_pass() {
    assert_reports(lenient::empty_answers());
}

#[test]
fn a_case_judges_the_whole_answer() {
    assert_reports(lenient::partly_right_answers());
}

#[test]
fn cases_keep_to_their_setup() {
    assert_reports(lenient::setups());
}
