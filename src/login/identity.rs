//! Who logs in to what. The table's decision rests on this, so a login cannot change it later.

use super::Refusal;
use crate::parse_error::ParseError;
use crate::pdu::{IscsiName, Isid, LoginStatus, Pdu, text};

/// The names and identifiers in a login's first request. A discovery session has no target.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub initiator: IscsiName,
    /// None in a discovery session.
    pub target: Option<IscsiName>,
    pub isid: Isid,
    /// Zero unless the connection joins a session.
    pub tsih: u16,
    pub cid: u16,
}

const IDENTITY_KEYS: [&str; 3] = ["initiatorname", "targetname", "sessiontype"];

/// The keys of one request that bear on identity.
#[derive(Default)]
struct Declared {
    initiator: Option<IscsiName>,
    target: Option<IscsiName>,
    discovery: Option<bool>,
}

impl Declared {
    fn read(request: &Pdu) -> Result<Self, Refusal> {
        let mut declared = Self::default();
        for pair in text::parse(request.data()).map_err(Refusal::initiator_error)? {
            let name = || {
                let replaced = pair.value.contains(char::REPLACEMENT_CHARACTER);
                let name = if replaced {
                    Err(ParseError::new("not UTF-8"))
                } else {
                    IscsiName::new(&pair.value)
                };
                name.map_err(|why| Refusal::initiator_error(format!("{}: {why}", pair.key)))
            };
            // Match keys in any case and with stray spaces, as some targets do. Otherwise a target
            // could act on a name that the table never checked.
            match pair.key.trim().to_ascii_lowercase().as_str() {
                "initiatorname" => declare(&mut declared.initiator, name()?, &pair.key)?,
                "targetname" if pair.value.is_empty() && declared.target.is_none() => {}
                "targetname" => declare(&mut declared.target, name()?, &pair.key)?,
                "sessiontype" => {
                    declare(&mut declared.discovery, is_discovery(&pair.value)?, &pair.key)?
                }
                // LIO takes any key that starts like one of them.
                key if IDENTITY_KEYS.iter().any(|known| key.starts_with(known)) => {
                    return Err(Refusal::initiator_error(format!(
                        "{} is not an iSCSI key",
                        pair.key
                    )));
                }
                _ => {}
            }
        }
        Ok(declared)
    }
}

fn declare<T: PartialEq>(slot: &mut Option<T>, value: T, key: &str) -> Result<(), Refusal> {
    match slot {
        Some(earlier) if *earlier != value => {
            Err(Refusal::initiator_error(format!("the login gives {key} two different values")))
        }
        _ => {
            slot.get_or_insert(value);
            Ok(())
        }
    }
}

fn is_discovery(session_type: &str) -> Result<bool, Refusal> {
    match session_type {
        "Discovery" => Ok(true),
        "Normal" => Ok(false),
        _ => Err(Refusal::new(
            LoginStatus::SESSION_TYPE_UNSUPPORTED,
            "SessionType is neither Normal nor Discovery",
        )),
    }
}

impl Identity {
    pub fn of_first_request(request: &Pdu) -> Result<Self, Refusal> {
        let declared = Declared::read(request)?;
        let missing = |key: &str| {
            Refusal::new(
                LoginStatus::MISSING_PARAMETER,
                format!("the first login request has no {key}"),
            )
        };
        let initiator = declared.initiator.ok_or_else(|| missing("InitiatorName"))?;
        let target = match declared.discovery {
            Some(true) => None,
            _ => Some(declared.target.ok_or_else(|| missing("TargetName"))?),
        };
        let header = request.header();
        Ok(Self { initiator, target, isid: header.isid(), tsih: header.tsih(), cid: header.cid() })
    }

    /// A later request may repeat the names, as libiscsi does, but not change them.
    pub fn confirm(&self, request: &Pdu) -> Result<(), Refusal> {
        let mut declared = Declared::read(request)?;
        declare(&mut declared.initiator, self.initiator.clone(), "InitiatorName")?;
        declare(&mut declared.discovery, self.target.is_none(), "SessionType")?;
        self.target.clone().map_or(Ok(()), |name| declare(&mut declared.target, name, "TargetName"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::login::testing::request;
    use crate::pdu::Stage;

    fn first(pairs: &str) -> Result<Identity, u16> {
        Identity::of_first_request(&request(Stage::SECURITY, None, pairs)).map_err(|r| r.status.0)
    }

    #[test]
    fn the_names_alone_make_a_normal_session() {
        assert_eq!(first("InitiatorName=i TargetName=t").unwrap().target.unwrap().as_str(), "t");
        assert_eq!(
            first("InitiatorName=i TargetName= SessionType=Discovery").unwrap().target,
            None
        );
    }

    #[test]
    fn each_defect_has_its_status() {
        assert_eq!(first("TargetName=t"), Err(0x0207));
        assert_eq!(first("InitiatorName=i"), Err(0x0207));
        assert_eq!(first("InitiatorName=i SessionType=Boot"), Err(0x0209));
        assert_eq!(first("InitiatorName=i TargetName=t TargetNameX=u"), Err(0x0200));
        assert_eq!(first("InitiatorName=i TargetName=t junk"), Err(0x0200));
        assert_eq!(first("InitiatorName=i TargetName=t targetname=u"), Err(0x0200));
        assert_eq!(first(&format!("InitiatorName={} TargetName=t", "i".repeat(224))), Err(0x0200));
    }

    #[test]
    fn a_later_request_cannot_change_the_identity() {
        let confirms = |first_pairs, later| {
            first(first_pairs).unwrap().confirm(&request(Stage::OPERATIONAL, None, later)).is_ok()
        };
        let normal = "InitiatorName=i TargetName=t";
        assert!(confirms(normal, "InitiatorName=I TargetName=T SessionType=Normal"));
        assert!(!confirms(normal, "TargetName=u"));
        assert!(!confirms(normal, "INITIATORNAME=j"));
        assert!(!confirms(
            "InitiatorName=i SessionType=Discovery",
            "SessionType=Normal TargetName=t"
        ));
    }
}
