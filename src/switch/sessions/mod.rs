//! The registry of live and ended connections.

pub mod control;
mod history;
mod query;
pub mod registry;
pub mod view;
