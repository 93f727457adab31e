//! Sequence numbers, tags and identifiers.

use std::fmt;

/// A CmdSN or StatSN, compared in serial number arithmetic (RFC 1982).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Sn(pub u32);

impl Sn {
    pub fn plus(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }

    pub fn minus(self, count: u32) -> Self {
        Self(self.0.wrapping_sub(count))
    }

    /// How many steps forward lead from `earlier` to this number.
    pub fn since(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }

    pub fn precedes(self, other: Self) -> bool {
        other.since(self).cast_signed() > 0
    }

    /// Returns the number and steps past it.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, self.plus(1))
    }
}

/// An Initiator Task Tag or a Target Transfer Tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Tag(pub u32);

impl Tag {
    pub const RESERVED: Self = Self(u32::MAX);

    /// Steps to the next usable tag and returns it.
    pub fn advance(&mut self) -> Self {
        self.0 = self.0.wrapping_add(1) % Self::RESERVED.0;
        *self
    }
}

/// The eight bytes of a LUN field.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LunField(pub u64);

/// The initiator's part of a session identifier. It is opaque.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Isid(pub [u8; 6]);

impl fmt::Display for Isid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn order_holds_across_the_wrap() {
        let last = Sn(u32::MAX);
        assert!(last.precedes(last.plus(2)));
        assert!(!last.plus(2).precedes(last));
        assert!(!last.precedes(last));
        assert_eq!(last.plus(2).since(last), 2);
    }

    #[test]
    fn tags_skip_the_reserved_value() {
        assert_eq!(Tag(u32::MAX - 1).advance(), Tag(0));
    }
}
