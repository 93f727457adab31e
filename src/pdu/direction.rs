//! The two ways in which a PDU can travel.

use std::ops::{Index, IndexMut};

use super::Opcode;

/// Which way a PDU travels. Its opcode cannot say, since a faulty peer may send any opcode.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Direction {
    ToTarget,
    ToInitiator,
}

impl Direction {
    pub const BOTH: [Self; 2] = [Self::ToTarget, Self::ToInitiator];

    pub fn new(is_from_target: bool) -> Self {
        if is_from_target { Self::ToInitiator } else { Self::ToTarget }
    }

    /// The way that a PDU with this opcode is meant to go.
    pub fn of(opcode: Opcode) -> Self {
        Self::new(opcode.is_from_target())
    }

    pub fn reverse(self) -> Self {
        match self {
            Self::ToTarget => Self::ToInitiator,
            Self::ToInitiator => Self::ToTarget,
        }
    }

    pub fn is_from_target(self) -> bool {
        self == Self::ToInitiator
    }
}

/// One value for each [`Direction`], which indexes it.
#[derive(Clone, Copy, Debug, Default)]
pub struct PerDirection<T>([T; 2]);

impl<T> PerDirection<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T> Index<Direction> for PerDirection<T> {
    type Output = T;

    fn index(&self, direction: Direction) -> &T {
        &self.0[direction as usize]
    }
}

impl<T> IndexMut<Direction> for PerDirection<T> {
    fn index_mut(&mut self, direction: Direction) -> &mut T {
        &mut self.0[direction as usize]
    }
}
