//! Parses the kernel's binary replies. No input may cause a panic.

use std::time::Duration;

use crate::display::backend::BackendEvent;
use crate::display::clock::Vblank;
use crate::display::pixels::{Format, Modifier};

/// Reads a `struct drm_format_modifier_blob`. `None` if it is missing, damaged or empty.
pub(super) fn parse_in_formats(blob: &[u8]) -> Option<Vec<(Format, Modifier)>> {
    let word = |at: usize| word(blob, at);
    let long = |at: usize| long(blob, at);
    let formats_at = word(12)? as usize;
    let modifier_count = word(16)? as usize;
    let modifiers_at = word(20)? as usize;
    let mut pairs = Vec::new();
    for entry in (0..modifier_count).map(|index| modifiers_at.saturating_add(index * 24)) {
        // Each `drm_format_modifier` has a modifier, and a bit mask of 64 formats that starts at index `window`.
        let mask = long(entry)?;
        let window = word(entry + 8)? as usize;
        let modifier = long(entry + 16)?;
        for bit in (0..64).filter(|bit| mask >> bit & 1 == 1) {
            let at = window.checked_add(bit)?.checked_mul(4)?.checked_add(formats_at)?;
            pairs.push((Format(word(at)?), Modifier(modifier)));
        }
    }
    Some(pairs).filter(|pairs| !pairs.is_empty())
}

pub(super) fn monitor_name(edid: &[u8]) -> Option<String> {
    let handlers = piaf::ExtensionLibrary::with_standard_handlers();
    let parsed = piaf::parse_edid(edid, &handlers).ok()?;
    let name = piaf::capabilities_from_edid(&parsed, &handlers).display_name?;
    let name: String = name.chars().filter(|letter| !letter.is_control()).collect();
    Some(name.trim().to_owned()).filter(|name| !name.is_empty())
}

pub(super) fn parse_events(mut bytes: &[u8]) -> impl Iterator<Item = BackendEvent> {
    let events = std::iter::from_fn(move || bytes.split_off(..word(bytes, 4).filter(|&len| len >= 8)? as usize));
    events.filter_map(parse_event)
}

/// Reads a `struct drm_event_vblank` or `struct drm_event_crtc_sequence`.
fn parse_event(event: &[u8]) -> Option<BackendEvent> {
    let user_data = long(event, 8)?;
    match word(event, 0)? {
        drm_ffi::DRM_EVENT_FLIP_COMPLETE => {
            let time = Duration::from_secs(word(event, 16)?.into()) + Duration::from_micros(word(event, 20)?.into());
            Some(BackendEvent::PageFlip { serial: user_data, sequence: word(event, 24)?, time })
        }
        drm_ffi::DRM_EVENT_CRTC_SEQUENCE => {
            let vblank = Vblank { sequence: long(event, 24)?, time: Duration::from_nanos(long(event, 16)?) };
            Some(BackendEvent::Vblank { crtc: user_data as usize, vblank })
        }
        _ => None,
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn long(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Runs every parser on `bytes`, for the fuzzer.
#[cfg(fuzzing)]
pub fn parse_replies(bytes: &[u8]) {
    std::hint::black_box((parse_in_formats(bytes), monitor_name(bytes), parse_events(bytes).count()));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edid(name: &[u8; 13]) -> Vec<u8> {
        let mut block = vec![0; 128];
        block[..10].copy_from_slice(&[0, 255, 255, 255, 255, 255, 255, 0, 0x3e, 0xd0]);
        block[18..21].copy_from_slice(&[1, 4, 0x80]);
        block[57] = 0xfc;
        block[59..72].copy_from_slice(name);
        block[127] = block.iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte));
        block
    }

    #[test]
    fn an_intact_edid_gives_a_name_and_a_damaged_one_none() {
        let intact = edid(b"Panel 27\n    ");
        assert_eq!(monitor_name(&intact).unwrap(), "Panel 27");
        assert_eq!(monitor_name(&edid(b"a\x1b[2Jb\n      ")).unwrap(), "a[2Jb");
        for at in 0..intact.len() {
            let mut damaged = intact.clone();
            damaged[at] ^= 0x40;
            assert_eq!((monitor_name(&damaged), monitor_name(&intact[..at])), (None, None), "byte {at}");
        }
    }

    #[test]
    fn in_formats_is_read_whole_or_not_at_all() {
        let header = [1, 0, 2, 24, 2, 32, Format::XRGB8888.0, Format::NV12.0].map(u32::to_ne_bytes);
        let entries = [0b11, 0, 0, 0b10, 0, 7].map(u64::to_ne_bytes);
        let blob = [header.as_flattened(), entries.as_flattened()].concat();
        let expected = [(Format::XRGB8888, Modifier(0)), (Format::NV12, Modifier(0)), (Format::NV12, Modifier(7))];
        assert_eq!(parse_in_formats(&blob).unwrap(), expected);
        assert!((0..blob.len()).all(|len| parse_in_formats(&blob[..len]).is_none()));
    }
}
