//! The things whose load is counted.

use serde::{Deserialize, Serialize};

use crate::pdu::IscsiName;
use crate::scsi::Lun;
use crate::trace::Record;

/// What sort of thing a part is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[derive(utoipa::ToSchema)]
pub enum PartKind {
    Switch,
    Initiator,
    Target,
    Lun,
    Hop,
    Trunk,
    Session,
}

/// One thing whose load is counted.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, utoipa::ToSchema,
)]
pub struct Part {
    pub kind: PartKind,
    /// `TARGET/NUMBER` for a LUN, its number for a session, and empty for the switch.
    pub name: String,
}

impl PartKind {
    /// The archive's keys are made from it, so it never changes.
    pub fn name(self) -> &'static str {
        ["switch", "initiator", "target", "lun", "hop", "trunk", "session"][self as usize]
    }
}

/// Whether the text has these words, and not only the start or the end of a longer name.
fn mentions(text: &str, words: &str) -> bool {
    let goes_on =
        |rest: &str| rest.trim_start_matches(['.', ':', '-']).starts_with(char::is_alphanumeric);
    text.match_indices(words).any(|(start, _)| {
        !text[..start].ends_with(char::is_alphanumeric) && !goes_on(&text[start + words.len()..])
    })
}

impl Part {
    pub fn new(kind: PartKind, name: &str) -> Self {
        let name = match kind {
            PartKind::Switch => String::new(),
            PartKind::Initiator | PartKind::Target | PartKind::Lun => IscsiName::fold(name),
            _ => name.to_owned(),
        };
        Self { kind, name }
    }

    pub fn switch() -> Self {
        Self::new(PartKind::Switch, "")
    }

    pub fn lun(target: &str, lun: Lun) -> Self {
        Self::new(PartKind::Lun, &format!("{target}/{}", lun.0))
    }

    pub fn session(id: u64) -> Self {
        Self { kind: PartKind::Session, name: id.to_string() }
    }

    /// A LUN's target, and any other part itself.
    pub fn with_sessions(&self) -> Self {
        match (self.kind, self.name.rsplit_once('/')) {
            (PartKind::Lun, Some((target, _))) => Self::new(PartKind::Target, target),
            _ => self.clone(),
        }
    }

    /// Whether a finding is of one of its connections, or names it.
    pub fn is_concerned_by(&self, finding: &Record) -> bool {
        let message = finding.event().map(|event| IscsiName::fold(&event.message));
        let says = |words: &str| message.iter().any(|text| mentions(text, &IscsiName::fold(words)));
        let labels = finding.labels.as_deref();
        let is = |name: &Option<IscsiName>, wanted| name.iter().any(|it| it.folded() == wanted);
        let name = self.name.as_str();
        match self.kind {
            PartKind::Switch => true,
            PartKind::Initiator => labels.is_some_and(|it| is(&it.initiator, name)) || says(name),
            PartKind::Target => labels.is_some_and(|it| is(&it.target, name)) || says(name),
            PartKind::Lun => name.rsplit_once('/').is_some_and(|(target, number)| {
                (labels.is_some_and(|it| is(&it.target, target)) || says(target))
                    && says(&format!("LUN {number}"))
            }),
            PartKind::Hop => says(name),
            PartKind::Trunk => {
                labels.and_then(|it| it.trunk.as_ref()).is_some_and(|trunk| trunk.name == name)
                    || says(&format!("trunk {name}"))
            }
            PartKind::Session => labels.is_some_and(|it| it.session.to_string() == name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trace::{Event, Severity};

    #[test]
    fn a_finding_concerns_what_it_names_and_no_namesake() {
        let message = "iqn.a:DB1 LUN 12 at 10.0.0.11:3260: slow";
        let finding = Record::of_switch(Event::new("slow", Severity::Warning, message));
        for (kind, name, is_named) in [
            (PartKind::Lun, "iqn.a:db1/12", true),
            (PartKind::Lun, "iqn.a:db1/1", false),
            (PartKind::Target, "iqn.a:db1", true),
            (PartKind::Target, "iqn.a:db", false),
            (PartKind::Target, "iqn.a", false),
            (PartKind::Hop, "10.0.0.11:3260", true),
            (PartKind::Hop, "0.0.0.11:3260", false),
        ] {
            assert_eq!(Part::new(kind, name).is_concerned_by(&finding), is_named, "{name}");
        }
    }
}
