//! A record as a syslog message.

use std::collections::BTreeMap;

use syslog::{Formatter3164, Formatter5424, LogFormat};

use crate::printable::Printable;
use crate::table::{Sink, SyslogFormat};
use crate::trace::{Field, Record, Severity, Value, Words, who};

const APP_NAME: &str = "iscsi-switch";
/// The enterprise number that RFC 5612 sets aside for documentation and tests.
const SD_ID: &str = "iscsi@32473";
const MAX_NAME: usize = 32;
/// With these, a message stays under the 8,096 bytes that rsyslog takes by default.
const MAX_WORDS: usize = 2048;
const MAX_VALUE: usize = 1024;
const MAX_DATA: usize = 5500;
/// RFC 3164, 4.1.
const MAX_3164: usize = 1024;

/// Formats records as syslog messages, by RFC 5424 or RFC 3164.
pub enum Formatter {
    Rfc5424(Formatter5424),
    Rfc3164(Formatter3164),
}

fn printable(text: impl std::fmt::Display, most: usize) -> String {
    let mut text = Printable(text).to_string();
    text.truncate(text.floor_char_boundary(most));
    text
}

/// Drops leading parts until the name fits RFC 5424's limit.
fn parameter_name(mut name: &str) -> &str {
    while let Some((_, rest)) = name.split_once('.').filter(|_| name.len() > MAX_NAME) {
        name = rest;
    }
    name
}

fn parameters(record: &Record) -> BTreeMap<String, String> {
    let (view, mut room, mut parameters) = (record.view(), MAX_DATA, BTreeMap::new());
    for field in Field::all_for(&view).iter().filter(|field| field.name != "message") {
        let value = match field.read(&view) {
            // The message has its time in its header.
            None | Some(Value::Time(_)) => continue,
            Some(Value::Number(number)) => number.to_string(),
            Some(Value::Numbers(numbers)) => printable(
                numbers.iter().map(u64::to_string).collect::<Vec<_>>().join(" "),
                MAX_VALUE,
            ),
            Some(Value::Flag(flag)) => flag.to_string(),
            Some(Value::Duration(time)) => time.as_secs_f64().to_string(),
            Some(Value::Severity(severity)) => severity.name().to_owned(),
            Some(Value::Address(address)) => address.to_string(),
            Some(Value::Text(text)) => printable(text, MAX_VALUE),
            Some(Value::Texts(texts)) => printable(texts.join(" "), MAX_VALUE),
        };
        let escaped_len = value.len() + value.matches(['"', '\\', ']']).count();
        if let Some(left) = room.checked_sub(field.name.len() + escaped_len + 4) {
            room = left;
            parameters.insert(parameter_name(field.name).to_owned(), value);
        }
    }
    parameters
}

impl Formatter {
    pub fn new(sink: &Sink) -> Self {
        let Formatter3164 { hostname, pid, .. } = Formatter3164::default();
        let (facility, process) = (sink.syslog_facility().unwrap_or_default(), APP_NAME.to_owned());
        // A local daemon adds the host's name itself, and would take ours for the tag.
        let is_local = matches!(sink.url, crate::table::Destination::Unix(_));
        match sink.format.unwrap_or(SyslogFormat::Rfc5424) {
            SyslogFormat::Rfc5424 => {
                Self::Rfc5424(Formatter5424 { facility, hostname, process, pid })
            }
            SyslogFormat::Rfc3164 => Self::Rfc3164(Formatter3164 {
                facility,
                hostname: hostname.filter(|_| !is_local),
                process,
                pid,
            }),
        }
    }

    pub fn format(&self, record: &Record) -> Vec<u8> {
        let severity = match record.view().severity() {
            Some(Severity::Error) => syslog::Severity::LOG_ERR,
            Some(Severity::Warning) => syslog::Severity::LOG_WARNING,
            Some(Severity::Notice) => syslog::Severity::LOG_NOTICE,
            Some(Severity::Info) => syslog::Severity::LOG_INFO,
            _ => syslog::Severity::LOG_DEBUG,
        };
        let mut message = Vec::with_capacity(1024);
        // Writing to a Vec cannot fail.
        match self {
            Self::Rfc5424(formatter) => {
                let id = record.event().map_or(1, |event| if event.is_finding() { 3 } else { 2 });
                let data = BTreeMap::from([(SD_ID.to_owned(), parameters(record))]);
                let _ = formatter.format(
                    &mut message,
                    severity,
                    (id, data, printable(Words(record), MAX_WORDS)),
                );
                // The formatter stamps the present, but a record may have waited long for its collector.
                let mut spaces = (0..message.len()).filter(|at| message[*at] == b' ');
                if let (Some(start), Some(end)) = (spaces.next(), spaces.next()) {
                    message.splice(
                        start + 1..end,
                        humantime::format_rfc3339_micros(record.time).to_string().into_bytes(),
                    );
                }
            }
            Self::Rfc3164(formatter) => {
                let subject =
                    record.labels.as_ref().map_or(String::new(), |labels| who(labels) + ": ");
                let _ = formatter.format(
                    &mut message,
                    severity,
                    printable(format_args!("{subject}{}", Words(record)), MAX_3164 - 128),
                );
                // The formatter pads the day with a zero, and the RFC with a space.
                let day = message
                    .iter()
                    .position(|byte| *byte == b' ')
                    .and_then(|space| message.get_mut(space + 1));
                if let Some(tens @ b'0') = day {
                    *tens = b' ';
                }
            }
        }
        message
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::FIELDS;

    #[test]
    fn every_field_has_its_own_valid_parameter_name() {
        let names: std::collections::HashSet<_> =
            FIELDS.iter().map(|field| parameter_name(field.name)).collect();
        assert_eq!(names.len(), FIELDS.len());
        assert!(
            names.iter().all(|name| name.len() <= MAX_NAME && !name.contains(['=', ' ', ']', '"']))
        );
    }
}
