use std::path::PathBuf;

use indicatif::{ProgressBar, ProgressStyle};

use super::{Failure, Outcome, output};
use crate::check::{self, Lab, Options, Report, TargetUrl, Verdict};
use crate::login::chap::{Account, Secret};
use crate::pdu::IscsiName;
use crate::table::Period;

/// The arguments of `check`.
#[derive(clap::Args)]
pub struct Check {
    #[arg(help = "iscsi://[USER%SECRET@]HOST[:PORT]/TARGET/LUN")]
    #[arg(value_name = "URL")]
    target: String,
    /// Run the cases that overwrite the start of the disk or reset the target
    #[arg(long)]
    allow_writes: bool,
    /// Run the cases that wait on the target's timers
    #[arg(long)]
    slow: bool,
    /// Only these cases or groups, such as 16.3
    #[arg(long, value_name = "ID", value_delimiter = ',')]
    only: Vec<String>,
    /// Print one JSON object a case
    #[arg(long)]
    json: bool,
    /// Also write the results to this file as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// The name to log in with
    #[arg(long, value_name = "NAME", default_value = "iqn.2026-12.invalid.iscsi-switch:check", value_parser = IscsiName::new)]
    initiator: IscsiName,
    /// Have the target prove itself with this account
    #[arg(long, value_name = "USER%SECRET")]
    mutual_chap: Option<String>,
    /// How long to wait for a PDU that is due
    #[arg(long, value_name = "TIME", default_value = "5s")]
    timeout: Period,
    /// How long to listen for a PDU that must not come
    #[arg(long, value_name = "TIME", default_value = "300ms")]
    quiet_wait: Period,
    /// How long a slow case waits for the target's timer
    #[arg(long, value_name = "TIME", default_value = "2m")]
    slow_wait: Period,
}

impl Check {
    pub fn run(self) -> Outcome {
        let cases = check::select(&self.only).map_err(Failure::bad_input)?;
        let url: TargetUrl = self.target.parse().map_err(Failure::bad_input)?;
        let target_account = self.mutual_chap.as_ref().map(|account| {
            let parts = account.split_once('%').filter(|_| url.account.is_some());
            let (user, secret) = parts.ok_or(Failure::BadInput(
                "--mutual-chap takes USER%SECRET, and needs an account in the URL too".into(),
            ))?;
            Ok::<_, Failure>(Account { user: user.to_owned(), secret: Secret(secret.to_owned()) })
        });
        let Self {
            allow_writes,
            slow,
            json,
            initiator,
            timeout: Period(timeout),
            quiet_wait: Period(quiet),
            slow_wait: Period(slow_wait),
            ..
        } = self;
        if allow_writes {
            eprintln!(
                "Warning: data on this LUN is at risk. Its first 256 KiB are overwritten, and some cases reset the whole target."
            );
        }
        let options = Options {
            url,
            initiator,
            target_account: target_account.transpose()?,
            allow_writes,
            slow,
            timeout,
            quiet,
            slow_wait,
        };
        let lab = Lab::open(options).map_err(Failure::failed)?;

        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        let progress = ProgressBar::new(cases.len() as u64).with_style(style);
        let mut reports = Vec::new();
        for case in cases {
            progress.set_message(format!("{} {}", case.id, case.title));
            let report = lab.run(case);
            progress.suspend(|| if json { output::json_line(&report) } else { show(&report) })?;
            progress.inc(1);
            reports.push(report);
        }
        progress.finish_and_clear();
        if let Some(path) = &self.junit {
            std::fs::write(path, check::junit(&reports))
                .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
        }
        let count = |verdict| reports.iter().filter(|report| report.result == verdict).count();
        let [passed, failed, unsupported, skipped] =
            [Verdict::Pass, Verdict::Fail, Verdict::Unsupported, Verdict::Skipped].map(count);
        if !json {
            output::line(format_args!(
                "{passed} passed, {failed} failed, {unsupported} unsupported, {skipped} skipped"
            ))?;
        }
        if failed > 0 {
            Err(format!("{failed} of {} cases failed", reports.len()).into())
        } else {
            Ok(())
        }
    }
}

fn show(report: &Report) -> Outcome {
    let Report { id, result, detail, title, clause, pdus, .. } = report;
    output::line(format_args!("{:<11} {id:<7} {title} (RFC 7143, {clause})", result.word()))?;
    let notes = std::iter::once(detail).filter(|detail| !detail.is_empty()).chain(pdus);
    notes.into_iter().try_for_each(|note| output::line(format_args!("{:20}{note}", "")))
}
