//! libFuzzer's `main`, linked with the crate's `fuzz` module. See `tests/tools/fuzz`.
#![no_main]

use iscsi_switch as _;
