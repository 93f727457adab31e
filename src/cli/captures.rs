//! What `view` and `dissect --summary` share: reading captures to their end, with progress.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

use super::{Failure, output};
use crate::capture::CaptureFile;
use crate::diagnosis::Diagnosis;
use crate::trace::Record;

/// Where standard error is no terminal, progress is a line this often.
const LINE_EVERY: Duration = Duration::from_secs(1);

pub fn none_is_iscsi(packets: u64) -> String {
    format!("None of its {packets} packets is iSCSI, or they were cut too short to tell.")
}

fn tell_progress(progress: &ProgressBar) {
    let done = output::size(progress.position());
    match progress.length().filter(|whole| *whole > 0) {
        Some(whole) => {
            let percent = progress.position().saturating_mul(100) / whole;
            eprintln!("Read {done} of {} ({percent}%)", output::size(whole))
        }
        None => eprintln!("Read {done}"),
    }
}

/// It fails if there is no iSCSI to show. A file that is damaged further on only gets a warning.
pub fn diagnose(
    paths: &[PathBuf],
    keep: impl FnMut(&Record) -> bool,
) -> Result<Diagnosis, Failure> {
    let mut files = CaptureFile::all_in(paths).map_err(Failure::bad_input)?;
    let (progress, template) = match files.iter().map(|file| file.size).sum() {
        Some(whole) => {
            (ProgressBar::new(whole), "Reading {bar:30} {binary_bytes}/{binary_total_bytes}")
        }
        None => (ProgressBar::no_length(), "Reading {binary_bytes}"),
    };
    ProgressStyle::with_template(template).into_iter().for_each(|style| progress.set_style(style));
    files.iter_mut().for_each(|file| file.progress = progress.clone());
    let (is_reading, done) = mpsc::channel::<()>();
    if !io::stderr().is_terminal() {
        let progress = progress.clone();
        std::thread::spawn(move || {
            while done.recv_timeout(LINE_EVERY) == Err(RecvTimeoutError::Timeout) {
                tell_progress(&progress);
            }
        });
    }
    let diagnosis = Diagnosis::of(files, keep);
    drop(is_reading);
    progress.finish_and_clear();
    match (&diagnosis.damage, diagnosis.sessions.is_empty()) {
        (Some(error), true) => return Err(Failure::BadInput(error.to_string())),
        (None, true) => return Err(Failure::Failed(none_is_iscsi(diagnosis.packets))),
        (Some(error), false) => output::remark(format_args!("warning: {error}; the rest is shown")),
        (None, false) => {}
    }
    Ok(diagnosis)
}
