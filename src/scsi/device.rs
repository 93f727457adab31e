//! The kinds of logical unit, which decide what an operation code means.

/// What a logical unit has said that it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Device {
    Disk,
    Tape,
    Changer,
    Optical,
    /// A controller, an enclosure or the like. It has no table of its own.
    Other,
}

impl Device {
    pub const ALL: [Self; 5] = [Self::Disk, Self::Tape, Self::Changer, Self::Optical, Self::Other];

    /// Reads the first byte of INQUIRY data (SPC-4, 6.6.2). None unless a unit is connected there.
    pub fn of_peripheral(byte: u8) -> Option<Self> {
        Some(match byte {
            // Write-once, magneto-optical, reduced and zoned devices all use the block commands.
            0x00 | 0x04 | 0x07 | 0x0e | 0x14 => Self::Disk,
            0x01 => Self::Tape,
            0x05 => Self::Optical,
            0x08 => Self::Changer,
            0x1f.. => return None,
            _ => Self::Other,
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Disk => "disk",
            Self::Tape => "tape",
            Self::Changer => "changer",
            Self::Optical => "optical",
            Self::Other => "other",
        }
    }

    pub fn names() -> Vec<&'static str> {
        Self::ALL.map(Self::name).to_vec()
    }

    /// Whether some operation codes mean something else than for a disk.
    pub fn has_own_commands(self) -> bool {
        matches!(self, Self::Tape | Self::Changer | Self::Optical)
    }
}
