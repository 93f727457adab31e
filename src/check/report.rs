//! The result of a case, for people, as JSON and as JUnit XML.

use std::fmt::Write;

use serde::Serialize;

use crate::printable::Printable;

/// How a case came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Pass,
    Fail,
    Unsupported,
    Skipped,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail => "FAIL",
            Self::Unsupported => "unsupported",
            Self::Skipped => "skipped",
        }
    }
}

/// The result of one case.
#[derive(Serialize)]
pub struct Report {
    pub id: &'static str,
    pub result: Verdict,
    pub detail: String,
    pub title: &'static str,
    pub clause: &'static str,
    pub seconds: f64,
    /// The PDUs that led up to a failure.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pdus: Vec<String>,
}

fn xml(text: &str) -> String {
    let text = Printable(text).to_string().replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

pub fn junit(reports: &[Report]) -> String {
    let count = |verdicts: &[Verdict]| {
        reports.iter().filter(|report| verdicts.contains(&report.result)).count()
    };
    let mut out = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuite name=\"iscsi-switch check\" tests=\"{}\" failures=\"{}\" errors=\"0\" skipped=\"{}\">\n",
        reports.len(),
        count(&[Verdict::Fail]),
        count(&[Verdict::Unsupported, Verdict::Skipped])
    );
    for Report { id, result, detail, title, seconds, pdus, .. } in reports {
        let pdus: Vec<_> = pdus.iter().map(|line| xml(line)).collect();
        let inner = match result {
            Verdict::Pass => String::new(),
            Verdict::Fail => {
                format!("<failure message=\"{}\">{}</failure>", xml(detail), pdus.join("\n"))
            }
            _ => format!("<skipped message=\"{}: {}\"/>", result.word(), xml(detail)),
        };
        let group = id.split('.').next().unwrap_or(id);
        let _ = writeln!(
            out,
            "  <testcase classname=\"group {group}\" name=\"{id} {}\" time=\"{seconds:.3}\">{inner}</testcase>",
            xml(title)
        );
    }
    out + "</testsuite>\n"
}
