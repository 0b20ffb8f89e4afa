//! Profiles with their formulas, and `drm_info` dumps.

#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| overplane_fuzz::profile(bytes));
