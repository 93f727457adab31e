//! How a command ended: status (SAM-5, 5.3) and sense data (SPC-4, 4.5).

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u8);

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            0x00 => "GOOD",
            0x02 => "CHECK CONDITION",
            0x04 => "CONDITION MET",
            0x08 => "BUSY",
            0x18 => "RESERVATION CONFLICT",
            0x28 => "TASK SET FULL",
            0x30 => "ACA ACTIVE",
            0x40 => "TASK ABORTED",
            other => return write!(f, "{other:#04x}"),
        })
    }
}

/// The sense key, additional sense code and qualifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sense {
    pub key: u8,
    pub asc: u8,
    pub ascq: u8,
}

impl Sense {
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
