//! The configuration model. The same types serve TOML files, the API, the CLI and the store.

mod diff;
pub mod file;
mod forms;
mod pattern;
mod route;
mod snapshot;
mod store;

use std::collections::HashSet;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use diff::{Change, difference};
pub use forms::EntryName;
pub use pattern::{AddressPattern, HostPattern, NamePattern};
pub use route::{Arrival, NextHop, Route};
pub use snapshot::{Explanation, Snapshot};
pub use store::{Revision, Store, StoreError};

const MAX_ROUTES: usize = 50_000;
/// The largest table file or API body.
pub const MAX_DOCUMENT: usize = 16 << 20;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    #[serde(default, rename = "route", deserialize_with = "forms::any_number")]
    pub routes: Vec<Route>,
}

/// What is wrong with a table, and at which key, such as `route[2].via`.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("{key}{}{message}", if key.is_empty() { "" } else { ": " })]
pub struct Invalid {
    pub key: String,
    pub message: String,
}

impl Invalid {
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }

    fn at_path(path: &serde_path_to_error::Path, message: impl Into<String>) -> Self {
        Self::new(path.to_string().trim_matches(['.', '?']), message)
    }

    /// The same error, seen from the entry that holds the wrong one.
    fn inside(self, parent: &str) -> Self {
        Self::new(format!("{parent}.{}", self.key), self.message)
    }
}

/// Reads any part of the model from JSON.
pub fn from_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, Invalid> {
    // serde would take `[]` for a struct of defaults, and so empty the table.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid::new("", "expected a JSON object"));
    }
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| Invalid::at_path(error.path(), error.inner().to_string()))?;
    reader.end().map_err(|error| Invalid::new("", error.to_string()))?;
    Ok(value)
}

impl Table {
    /// Checks what the types cannot: how values and entries fit together.
    pub fn validate(&self) -> Result<(), Invalid> {
        if self.routes.len() > MAX_ROUTES {
            return Err(Invalid::new("route", format!("the limit is {MAX_ROUTES} routes")));
        }
        let mut names = HashSet::new();
        for (index, route) in self.routes.iter().enumerate() {
            let inside = |error: Invalid| error.inside(&format!("route[{index}]"));
            route.validate().map_err(inside)?;
            if !names.insert(route.name.folded()) {
                let message = format!("there is already a route named \"{}\"", route.name);
                return Err(inside(Invalid::new("name", message)));
            }
        }
        Ok(())
    }
}
