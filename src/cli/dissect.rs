use std::path::PathBuf;

use super::{Failure, Outcome, fields, output};
use crate::capture::{self, CaptureFile};
use crate::trace::{Format, Severity};

const WRITE_BYTES: usize = 64 * 1024;

/// The arguments of `dissect`.
#[derive(clap::Args)]
pub struct Dissect {
    /// A pcap or pcapng file, also as gzip, zstd or zip, or the files of a ring; - is standard input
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
}

impl Dissect {
    pub fn run(self) -> Outcome {
        let filter = fields::compile(self.filter.as_deref())?;
        let files = CaptureFile::all_in(&self.capture).map_err(Failure::bad_input)?;
        let format = if self.json { Format::Json } else { Format::Text };
        let (mut lines, mut written) = (Vec::new(), Ok(()));
        let summary = capture::dissect(files, |record| {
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
            eprintln!(
                "None of its {} packets is iSCSI, or they were cut too short to tell.",
                summary.packets
            );
        }
        Ok(())
    }
}
