//! The kernel's format blobs, EDIDs and events.

#![no_main]

libfuzzer_sys::fuzz_target!(|_bytes: &[u8]| {
    #[cfg(fuzzing)]
    overplane::display::parse_replies(_bytes);
});
