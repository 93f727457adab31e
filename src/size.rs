//! Byte counts as people write them.

use std::fmt;
use std::str::FromStr;

use crate::parse_error::ParseError;

const PREFIXES: [char; 6] = ['K', 'M', 'G', 'T', 'P', 'E'];

/// A number of bytes. As with `truncate` and `dd`, `G` and `GiB` are 2^30 bytes and `GB` is 10^9.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Size {
    /// In the largest binary unit that it fills.
    pub fn rounded(self) -> String {
        let units = PREFIXES.iter().zip(1..);
        match units.take_while(|(_, power)| self.0 >> (10 * power) > 0).last() {
            Some((unit, power)) => format!("{:.1} {unit}iB", self.0 as f64 / 1024f64.powi(power)),
            None => format!("{} B", self.0),
        }
    }
}

impl FromStr for Size {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let wrong =
            || ParseError::new(format!("\"{text}\" is not a size such as 512MiB, 10G or 1.5TB"));
        let (number, unit) =
            text.split_at(text.find(|c: char| c.is_alphabetic()).unwrap_or(text.len()));
        let unit = unit.to_ascii_uppercase();
        let power = PREFIXES
            .iter()
            .zip(1..)
            .find(|(prefix, _)| unit.starts_with(**prefix))
            .map(|(_, power)| power);
        let factor = match (power, unit.get(1..)) {
            (Some(power), Some("" | "I" | "IB")) => 1024u128.pow(power),
            (Some(power), Some("B")) => 1000u128.pow(power),
            _ if matches!(unit.as_str(), "" | "B") => 1,
            _ => return Err(wrong()),
        };
        let (whole, fraction) =
            number.trim_end().split_once('.').unwrap_or((number.trim_end(), ""));
        let digits = format!("{whole}{fraction}");
        if !digits.bytes().all(|byte| byte.is_ascii_digit()) || fraction.len() > 9 {
            return Err(wrong());
        }
        let scale = fraction.bytes().fold(1, |scale, _| scale * 10);
        let bytes = digits
            .parse::<u64>()
            .map(|digits| u128::from(digits) * factor / scale)
            .map_err(|_| wrong())?;
        u64::try_from(bytes)
            .ok()
            .filter(|bytes| *bytes < 1 << 62)
            .map(Self)
            .ok_or_else(|| ParseError::new(format!("{text} is over the limit of 4EiB")))
    }
}

/// In the largest unit that keeps it exact.
impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = PREFIXES.iter().zip(1..).flat_map(|(prefix, power)| {
            [(1000u64.pow(power), prefix, "B"), (1024u64.pow(power), prefix, "iB")]
        });
        match units.filter(|(factor, ..)| self.0 > 0 && self.0.is_multiple_of(*factor)).last() {
            Some((factor, prefix, suffix)) => write!(f, "{}{prefix}{suffix}", self.0 / factor),
            None => write!(f, "{}B", self.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_sizes_and_writes_them_exactly() {
        for (written, bytes, shown) in [
            ("10G", 10 << 30, "10GiB"),
            (" 10 gib ", 10 << 30, "10GiB"),
            ("10 GB", 10_000_000_000, "10GB"),
            ("1.5T", 3 << 39, "1536GiB"),
            ("513", 513, "513B"),
        ] {
            let size: Size = written.parse().unwrap();
            assert_eq!((size.0, size.to_string().as_str()), (bytes, shown));
        }
        for wrong in ["", "G", "-1G", "1,5G", "1 0G", "10 bytes", "9999999E", "1é"] {
            assert!(wrong.parse::<Size>().is_err(), "{wrong}");
        }
    }
}
