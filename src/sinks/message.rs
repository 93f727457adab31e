//! A record as a syslog message.

use std::collections::BTreeMap;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use syslog::{Formatter5424, LogFormat};

use crate::printable::Printable;
use crate::table::{Destination, Sink, SyslogFormat};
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
/// RFC 5424, 6.4: text other than ASCII starts with it.
const BYTE_ORDER_MARK: &str = "\u{feff}";

/// Formats records as syslog messages, by RFC 5424 or RFC 3164.
pub struct Formatter {
    format: SyslogFormat,
    /// A local daemon adds the host's name itself, and would take ours for the tag.
    is_local: bool,
    header: Formatter5424,
    /// The switch's name, if it is not the host's.
    own_name: Option<String>,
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
    pub fn new(sink: &Sink, switch_name: &str) -> Self {
        let is_local = matches!(sink.url, Destination::Unix(_));
        let usual = if is_local { SyslogFormat::Rfc3164 } else { SyslogFormat::Rfc5424 };
        // A collector takes anything else for the end of the name, or for a sign that there is none.
        let in_host_name =
            |c: char| if c.is_ascii_alphanumeric() || ".-_".contains(c) { c } else { '-' };
        let is_hosts = rustix::system::uname().nodename().to_string_lossy() == switch_name;
        Self {
            format: sink.format.unwrap_or(usual),
            is_local,
            header: Formatter5424 {
                facility: sink.syslog_facility().unwrap_or_default(),
                hostname: Some(switch_name.chars().map(in_host_name).collect()),
                process: APP_NAME.to_owned(),
                pid: std::process::id(),
            },
            own_name: (!is_hosts).then(|| switch_name.to_owned()),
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
        match self.format {
            SyslogFormat::Rfc5424 => self.rfc5424(record, severity),
            SyslogFormat::Rfc3164 => self.rfc3164(record, severity).into_bytes(),
        }
    }

    fn rfc5424(&self, record: &Record, severity: syslog::Severity) -> Vec<u8> {
        let id = record.event().map_or(1, |event| if event.is_finding() { 3 } else { 2 });
        let data = BTreeMap::from([(SD_ID.to_owned(), parameters(record))]);
        let mut text = in_ascii_units(printable(Words(record), MAX_WORDS));
        if !text.is_ascii() {
            text.insert_str(0, BYTE_ORDER_MARK);
        }
        let mut message = Vec::with_capacity(1024);
        // Writing to a Vec cannot fail.
        let _ = self.header.format(&mut message, severity, (id, data, text));
        // The formatter stamps the present, but a record may have waited long for its collector.
        let mut spaces = (0..message.len()).filter(|at| message[*at] == b' ');
        if let (Some(start), Some(end)) = (spaces.next(), spaces.next()) {
            let stamp = humantime::format_rfc3339_micros(record.time).to_string();
            message.splice(start + 1..end, stamp.into_bytes());
        }
        message
    }

    /// The syslog crate cannot find the time zone of a process that has threads, and writes UTC.
    fn rfc3164(&self, record: &Record, severity: syslog::Severity) -> String {
        let Formatter5424 { facility, hostname, pid, .. } = &self.header;
        let time = Timestamp::try_from(record.time)
            .unwrap_or_default()
            .to_zoned_datetime(TimeZone::system());
        let (host, name) = match self.is_local {
            true => (None, self.own_name.as_ref().map(|name| format!("{name}: "))),
            false => (hostname.as_ref().map(|host| format!("{host} ")), None),
        };
        let mut message = format!(
            "<{}>{} {}{APP_NAME}[{pid}]: ",
            *facility as u8 | severity as u8,
            time.strftime("%b %e %H:%M:%S"),
            host.unwrap_or_default(),
        );
        let subject = record.labels.as_ref().map(|labels| who(labels) + ": ");
        let text = format_args!(
            "{}{}{}",
            name.unwrap_or_default(),
            subject.unwrap_or_default(),
            Words(record)
        );
        message += &in_ascii_units(printable(text, MAX_3164.saturating_sub(message.len())));
        message
    }
}

/// Short times are written with "µs", which is all that keeps most messages from being ASCII.
fn in_ascii_units(text: String) -> String {
    if text.is_ascii() { text } else { text.replace("µs", "us") }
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
