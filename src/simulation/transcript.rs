//! What happened in a run, for whoever has to understand its failure.

use std::fmt::Write;
use std::time::Duration;

use crate::pdu::{Direction, Header, Opcode, Pdu, Tag};
use crate::trace::summary;

const LINES_SHOWN: usize = 40;

#[derive(Debug, PartialEq)]
enum Entry {
    /// A header is formatted only if it is shown.
    Pdu {
        connection: usize,
        place: &'static str,
        direction: Direction,
        header: Header,
    },
    Note(String),
}

/// The run's settings, and every PDU at the two ends of each connection.
#[derive(Debug, Default, PartialEq)]
pub struct Transcript {
    pub settings: String,
    pub elapsed: Duration,
    entries: Vec<(Duration, Entry)>,
}

impl Transcript {
    pub fn pdu(
        &mut self,
        connection: usize,
        place: &'static str,
        direction: Direction,
        header: Header,
    ) {
        // The target's pings and their answers would crowd out all else while a task is stuck.
        let is_ping = matches!(header.opcode(), Opcode::NOP_IN | Opcode::NOP_OUT);
        if is_ping && header.ttt() != Tag::RESERVED {
            return;
        }
        self.entries.push((self.elapsed, Entry::Pdu { connection, place, direction, header }));
    }

    pub fn note(&mut self, text: String) {
        self.entries.push((self.elapsed, Entry::Note(text)));
    }

    /// The settings and the last entries. `SIMULATION_LINES` asks for more of them.
    pub fn tail(&self) -> String {
        let shown = std::env::var("SIMULATION_LINES").ok().and_then(|lines| lines.parse().ok());
        let skipped = self.entries.len().saturating_sub(shown.unwrap_or(LINES_SHOWN));
        let mut text = format!("{}\n({skipped} earlier lines)\n", self.settings);
        for (time, entry) in &self.entries[skipped..] {
            let line = match entry {
                Entry::Note(note) => note.clone(),
                Entry::Pdu { connection, place, direction, header } => {
                    let arrow = if direction.is_from_target() { "<-" } else { "->" };
                    let what = summary(*direction, &Pdu::bare(*header));
                    format!("#{connection} {place:9} {arrow} {what}")
                }
            };
            let _ = writeln!(text, "{:8.3} {line}", time.as_secs_f64());
        }
        text
    }
}
