//! The registry of live and ended connections.

pub mod activity;
mod control;
pub mod forecast;
mod history;
pub mod info;
pub mod observed;
mod query;
pub mod registry;
mod reinstatement;
mod review;
mod samples;
pub mod stored;
pub mod view;
