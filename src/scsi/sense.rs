//! How a command ended: status (SAM-5, 5.3) and sense data (SPC-4, 4.5).

use std::fmt;
use std::str::FromStr;

use crate::parse_error::ParseError;

/// A SCSI status byte, such as GOOD or CHECK CONDITION.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u8);

impl Status {
    pub const GOOD: Self = Self(0x00);
    pub const CHECK_CONDITION: Self = Self(0x02);
    pub const BUSY: Self = Self(0x08);
    pub const RESERVATION_CONFLICT: Self = Self(0x18);
    pub const TASK_SET_FULL: Self = Self(0x28);
    pub const TASK_ABORTED: Self = Self(0x40);

    pub fn is_good(self) -> bool {
        self == Self::GOOD
    }

    pub fn name(self) -> Option<&'static str> {
        Some(match self.0 {
            0x00 => "GOOD",
            0x02 => "CHECK CONDITION",
            0x04 => "CONDITION MET",
            0x08 => "BUSY",
            0x18 => "RESERVATION CONFLICT",
            0x28 => "TASK SET FULL",
            0x30 => "ACA ACTIVE",
            0x40 => "TASK ABORTED",
            _ => return None,
        })
    }
}

impl FromStr for Status {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let words = text.trim().to_ascii_uppercase().replace(['-', '_'], " ");
        let number = || {
            words
                .strip_prefix("0X")
                .map_or(words.parse(), |hex| u8::from_str_radix(hex, 16))
                .ok()
                .map(Self)
        };
        (0..=u8::MAX)
            .map(Self)
            .find(|status| status.name() == Some(&words))
            .or_else(number)
            .ok_or_else(|| {
                ParseError::new(format!(
                    "\"{text}\" is not a SCSI status such as BUSY, TASK SET FULL or 0x18"
                ))
            })
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "{:#04x}", self.0),
        }
    }
}

/// The sense key, additional sense code and qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
}

/// What sense data says beyond its codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Detail {
    None,
    Information(u32),
    /// Where the wrong field is.
    CdbByte(u16),
    ParameterByte(u16),
}

/// The bits of sense data with which a tape says where a command stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamFlags {
    pub filemark: bool,
    pub end_of_medium: bool,
    pub incorrect_length: bool,
}

impl StreamFlags {
    /// Reads the fixed format, or the stream commands descriptor.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let byte = match data.first()? & 0x7f {
            0x70 | 0x71 => *data.get(2)?,
            0x72 | 0x73 => {
                let mut rest = data.get(8..)?;
                while *rest.first()? != 0x04 {
                    rest = rest.get(2 + usize::from(*rest.get(1)?)..)?;
                }
                *rest.get(3)?
            }
            _ => return None,
        };
        let [filemark, end_of_medium, incorrect_length] =
            [0x80, 0x40, 0x20].map(|bit| byte & bit != 0);
        Some(Self { filemark, end_of_medium, incorrect_length })
    }
}

macro_rules! senses {
    ($($name:ident = $key:literal / $asc:literal / $ascq:literal,)*) => {
        impl Sense {
            $(pub const $name: Self = Self { key: $key, asc: $asc, ascq: $ascq };)*
        }
    };
}

senses! {
    NONE = 0 / 0x00 / 0x00,
    NOT_READY = 2 / 0x04 / 0x03,
    NO_MEDIUM = 2 / 0x3a / 0x00,
    WRITE_ERROR = 3 / 0x0c / 0x00,
    READ_ERROR = 3 / 0x11 / 0x00,
    SELF_TEST_FAILED = 4 / 0x3e / 0x03,
    INTERNAL_FAILURE = 4 / 0x44 / 0x00,
    INVALID_FIELD_IN_COMMAND = 5 / 0x0e / 0x03,
    PARAMETER_LIST_LENGTH = 5 / 0x1a / 0x00,
    INVALID_OPERATION = 5 / 0x20 / 0x00,
    ACCESS_DENIED = 5 / 0x20 / 0x02,
    LBA_OUT_OF_RANGE = 5 / 0x21 / 0x00,
    INVALID_FIELD_IN_CDB = 5 / 0x24 / 0x00,
    NO_SUCH_LUN = 5 / 0x25 / 0x00,
    INVALID_FIELD_IN_PARAMETERS = 5 / 0x26 / 0x00,
    INVALID_RELEASE = 5 / 0x26 / 0x04,
    TOO_MANY_COPY_TARGETS = 5 / 0x26 / 0x06,
    UNSUPPORTED_COPY_TARGET = 5 / 0x26 / 0x07,
    TOO_MANY_SEGMENTS = 5 / 0x26 / 0x08,
    UNSUPPORTED_SEGMENT = 5 / 0x26 / 0x09,
    INLINE_DATA_TOO_LONG = 5 / 0x26 / 0x0b,
    SAVING_UNSUPPORTED = 5 / 0x39 / 0x00,
    INVALID_MESSAGE = 5 / 0x49 / 0x00,
    REMOVAL_PREVENTED = 5 / 0x53 / 0x02,
    NO_ROOM_TO_REGISTER = 5 / 0x55 / 0x04,
    BECAME_READY = 6 / 0x28 / 0x00,
    RESET = 6 / 0x29 / 0x00,
    POWERED_ON = 6 / 0x29 / 0x01,
    UNIT_RESET = 6 / 0x29 / 0x03,
    NEXUS_LOST = 6 / 0x29 / 0x07,
    MODE_PARAMETERS_CHANGED = 6 / 0x2a / 0x01,
    RESERVATIONS_PREEMPTED = 6 / 0x2a / 0x03,
    RESERVATIONS_RELEASED = 6 / 0x2a / 0x04,
    REGISTRATIONS_PREEMPTED = 6 / 0x2a / 0x05,
    CAPACITY_CHANGED = 6 / 0x2a / 0x09,
    INQUIRY_DATA_CHANGED = 6 / 0x3f / 0x03,
    LUNS_CHANGED = 6 / 0x3f / 0x0e,
    CLEARED_BY_PROTOCOL_EVENT = 6 / 0x47 / 0x7f,
    WRITE_PROTECTED = 7 / 0x27 / 0x00,
    SPACE_ALLOCATION_FAILED = 7 / 0x27 / 0x07,
    COPY_ABORTED = 0x0a / 0x00 / 0x00,
    COPY_TARGET_UNREACHABLE = 0x0a / 0x0d / 0x02,
    INEXACT_SEGMENT = 0x0a / 0x26 / 0x0a,
    UNEXPECTED_UNSOLICITED_DATA = 0x0b / 0x0c / 0x0c,
    INCORRECT_AMOUNT_OF_DATA = 0x0b / 0x0c / 0x0d,
    SNACK_REJECTED = 0x0b / 0x11 / 0x13,
    PROTOCOL_SERVICE_CRC_ERROR = 0x0b / 0x47 / 0x05,
    MISCOMPARE = 0x0e / 0x1d / 0x00,
}

impl Sense {
    /// Sense data in the fixed or the descriptor format.
    pub fn encode(self, detail: Detail, descriptors: bool) -> Vec<u8> {
        let Self { key, asc, ascq } = self;
        let pointer = |kind: u8, byte: u16| Some([[kind].as_slice(), &byte.to_be_bytes()].concat());
        let (information, pointer) = match detail {
            Detail::None => (None, None),
            Detail::Information(value) => (Some(value.to_be_bytes()), None),
            Detail::CdbByte(byte) => (None, pointer(0xc0, byte)),
            Detail::ParameterByte(byte) => (None, pointer(0x80, byte)),
        };
        match (descriptors, information, pointer) {
            (true, Some(value), _) => {
                [&[0x72, key, asc, ascq, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 0][..], &value]
                    .concat()
            }
            (true, _, Some(pointer)) => {
                [&[0x72, key, asc, ascq, 0, 0, 0, 8, 2, 6, 0, 0][..], &pointer, &[0]].concat()
            }
            (true, ..) => vec![0x72, key, asc, ascq, 0, 0, 0, 0],
            (false, _, pointer) => {
                let head = [if information.is_some() { 0xf0 } else { 0x70 }, 0, key];
                let codes = [10, 0, 0, 0, 0, asc, ascq, 0];
                [
                    &head[..],
                    &information.unwrap_or_default(),
                    &codes,
                    &pointer.unwrap_or(vec![0; 3]),
                ]
                .concat()
            }
        }
    }

    /// Reads the fixed or the descriptor format.
    pub fn parse(data: &[u8]) -> Option<Self> {
        let byte = |index: usize| data.get(index).copied();
        let (key, asc, ascq) = match byte(0)? & 0x7f {
            0x70 | 0x71 => (byte(2)?, byte(12).unwrap_or(0), byte(13).unwrap_or(0)),
            0x72 | 0x73 => (byte(1)?, byte(2)?, byte(3)?),
            _ => return None,
        };
        Some(Self { key: key & 0x0f, asc, ascq })
    }
}

impl FromStr for Sense {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let byte = |part: &str| u8::from_str_radix(part.trim().trim_start_matches("0x"), 16).ok();
        match text.split('/').map(byte).collect::<Vec<_>>()[..] {
            [Some(key @ 0..16), Some(asc), Some(ascq)] => Ok(Self { key, asc, ascq }),
            _ => Err(ParseError::new(format!(
                "\"{text}\" is not a sense key, ASC and ASCQ in hex, such as 03/11/00"
            ))),
        }
    }
}

impl fmt::Display for Sense {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:02x}/{:02x}/{:02x}", self.key, self.asc, self.ascq)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_formats() {
        let fixed = [0xf0, 0, 0x25, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x21, 0x01];
        assert_eq!(Sense::parse(&fixed).unwrap().to_string(), "05/21/01");
        assert_eq!(Sense::parse(&[0x72, 6, 0x29, 0]).unwrap().to_string(), "06/29/00");
        assert_eq!(Sense::parse(&[0x72, 6]), None);
    }
}
