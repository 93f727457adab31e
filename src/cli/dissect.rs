use std::path::PathBuf;

use super::{Failure, Outcome, captures, fields, output, summary};
use crate::capture::{self, CaptureFile, Found};
use crate::trace::{Format, Intake, Severity};

const WRITE_BYTES: usize = 64 * 1024;

/// The arguments of `dissect`.
#[derive(clap::Args)]
pub struct Dissect {
    /// A pcap or pcapng file, also as gzip, zstd or zip; several are merged by time; - is standard input
    #[arg(required = true)]
    capture: Vec<PathBuf>,
    /// Show only what matches, such as 'finding' or 'latency > 20ms'
    #[arg(long, value_name = "EXPR")]
    filter: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Show routine events too: logins, agreed keys and logouts
    #[arg(long)]
    events: bool,
    /// Print only the diagnosis: problems, findings, the load of each LUN, and the sessions
    #[arg(long, conflicts_with_all = ["filter", "events"])]
    summary: bool,
}

impl Dissect {
    pub fn run(self) -> Outcome {
        if self.summary {
            let print = if self.json { summary::print_json } else { summary::print };
            return print(&captures::diagnose(&self.capture, |_| true)?);
        }
        let filter = fields::compile(self.filter.as_deref())?;
        let files = CaptureFile::all_in(&self.capture).map_err(Failure::bad_input)?;
        let format = if self.json { Format::Json } else { Format::Text };
        let (mut lines, mut written) = (Vec::new(), Ok(()));
        let summary = capture::dissect(files, Intake::default(), |found| {
            let Found::Record(record) = found else { return true };
            let is_notable = || {
                self.events || record.event().is_none_or(|event| event.severity >= Severity::Notice)
            };
            if filter.as_ref().map_or_else(is_notable, |filter| filter.matches(&record.view())) {
                format.write_line(record, &mut lines);
            }
            if lines.len() >= WRITE_BYTES {
                written = output::raw(&lines);
                lines.clear();
            }
            written.is_ok()
        });
        written.and_then(|()| output::raw(&lines))?;
        let summary = summary.map_err(Failure::bad_input)?;
        if summary.connections == 0 {
            eprintln!("{}", captures::none_is_iscsi(summary.packets));
        }
        Ok(())
    }
}
