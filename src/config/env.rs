//! Environment variables.

use std::ffi::OsString;

/// The value of a variable. An empty one counts as unset, as the XDG base directory specification asks.
pub fn env_var(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}
