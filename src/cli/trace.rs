use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::client::Place;
use super::{Failure, Outcome, fields, output};
use crate::daemon::stop_signal;

/// The arguments of `trace`.
#[derive(clap::Args)]
pub struct Trace {
    /// Show only what matches, such as 'scsi.modifies && latency > 20ms'
    #[arg(long, value_name = "EXPR")]
    filter: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Show routine events too: logins, logouts and table changes
    #[arg(long)]
    events: bool,
    /// Write the PDUs to a capture that Wireshark opens; - is standard output
    #[arg(long, value_name = "FILE.pcapng")]
    write: Option<PathBuf>,
    /// Put block data into the capture, in place of zeros
    #[arg(long, requires = "write")]
    data: bool,
}

/// A pcapng file that is given only whole blocks, so that it opens however the command ends.
pub struct CaptureFile {
    /// None for standard output.
    file: Option<File>,
    partial: Vec<u8>,
}

impl CaptureFile {
    pub fn create(path: &Path) -> Result<Self, Failure> {
        let create =
            || OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path);
        let file = (path != "-").then(create).transpose();
        Ok(Self {
            file: file.map_err(|error| {
                Failure::BadInput(format!("cannot write {}: {error}", path.display()))
            })?,
            partial: Vec::new(),
        })
    }

    pub fn add(&mut self, bytes: &[u8]) -> Outcome {
        self.partial.extend_from_slice(bytes);
        let mut whole = 0;
        while let Some(len) = self
            .partial
            .get(whole + 4..)
            .and_then(<[u8]>::first_chunk)
            .map(|len| u32::from_le_bytes(*len) as usize)
            && (1..=self.partial.len() - whole).contains(&len)
        {
            whole += len;
        }
        let blocks = self.partial.drain(..whole);
        match &mut self.file {
            Some(file) => Ok(file
                .write_all(blocks.as_slice())
                .map_err(|error| format!("cannot write the capture: {error}"))?),
            None => output::raw(blocks.as_slice()),
        }
    }
}

impl Trace {
    pub async fn run(self, place: &Place) -> Outcome {
        fields::compile(self.filter.as_deref())?;
        let client = place.client()?;
        let open = |format| {
            let request = client
                .get("trace")
                .query(&[("format", Some(format)), ("filter", self.filter.as_deref())]);
            client.open(
                request
                    .query(&[("events", self.events), ("data", self.data && format == "pcapng")])
                    .query(&[("count", self.count)]),
            )
        };
        let mut capture = match &self.write {
            Some(path) => Some((open("pcapng").await?, CaptureFile::create(path)?)),
            None => None,
        };
        let prints = self.write.as_ref().is_none_or(|path| self.json && path != "-");
        let mut lines =
            if prints { Some(open(if self.json { "json" } else { "text" }).await?) } else { None };
        let stopped = stop_signal()?;
        eprintln!("Tracing. Times are UTC; press Ctrl-C to stop.");

        let lost = |error| client.unreachable(&error);
        let printing = async {
            while let Some(response) = &mut lines
                && let Some(chunk) = response.chunk().await.map_err(lost)?
            {
                output::raw(&chunk)?;
            }
            Ok(())
        };
        let writing = async {
            while let Some((response, file)) = &mut capture
                && let Some(chunk) = response.chunk().await.map_err(lost)?
            {
                file.add(&chunk)?;
            }
            Outcome::Ok(())
        };
        tokio::select! {
            () = stopped => return Ok(()),
            outcome = async { tokio::try_join!(printing, writing) } => outcome?,
        };
        // A stream ends at its count, or when the switch stops, which then takes no new request.
        // That of `view` ends with its capture.
        match client.call::<serde_json::Value>(client.get("status")).await {
            Ok(status) if self.count.is_some() || status["capture"].is_object() => Ok(()),
            _ => Err("the switch has stopped".to_owned().into()),
        }
    }
}
