//! Parses the kernel's binary replies. No input may cause a panic.

use std::time::Duration;

use piaf::{Cea861Capabilities, ColorimetryFlags, HdrEotf};

use crate::display::backend::BackendEvent;
use crate::display::clock::Vblank;
use crate::display::pixels::{Format, Modifier, Transfer};
use crate::display::signal::SignalSupport;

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

/// What the CTA-861 block of an EDID says of HDR.
pub(super) fn hdr_support(edid: &[u8]) -> SignalSupport {
    const CTA_861: u8 = 2;
    if edid.is_empty() {
        return SignalSupport::without_hdr("it has no EDID");
    }
    let handlers = piaf::ExtensionLibrary::with_standard_handlers();
    // piaf checks the sum of the first block only.
    let is_intact = edid.chunks(128).all(|block| block.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte)) == 0);
    let Some(parsed) = piaf::parse_edid(edid, &handlers).ok().filter(|_| is_intact) else {
        return SignalSupport::without_hdr("its EDID is damaged or cut short");
    };
    let capabilities = piaf::capabilities_from_edid(&parsed, &handlers);
    let has_bt2020 = |cta: &&Cea861Capabilities| {
        cta.colorimetry.is_some_and(|block| block.colorimetry.contains(ColorimetryFlags::BT2020RGB))
    };
    let cta = capabilities.get_extension_data::<Cea861Capabilities>(CTA_861).filter(has_bt2020);
    let metadata = cta.and_then(|cta| cta.hdr_static_metadata.as_ref());
    let listed = [(HdrEotf::ST2084, Transfer::Pq), (HdrEotf::HLG, Transfer::Hlg)].into_iter();
    let listed = listed.filter(|&(flag, _)| metadata.is_some_and(|metadata| metadata.eotf.contains(flag)));
    let hdr: Vec<Transfer> = listed.map(|(_, transfer)| transfer).collect();
    if hdr.is_empty() {
        return SignalSupport::without_hdr("its EDID does not list BT.2020 with PQ or HLG");
    }
    let max_luminance = metadata.and_then(|metadata| metadata.max_luminance).map(|peak| peak.round() as u16);
    SignalSupport { hdr, max_luminance, ..SignalSupport::default() }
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
    std::hint::black_box((
        parse_in_formats(bytes),
        monitor_name(bytes),
        hdr_support(bytes),
        parse_events(bytes).count(),
    ));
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
    fn hdr_takes_an_intact_edid_with_bt2020() {
        let television = |colorimetry: u8, curves: u8| {
            let mut edid = edid(b"TV\n          ");
            edid[126] = 1;
            edid[127] = edid[127].wrapping_sub(1);
            edid.extend([2, 3, 13, 0, 0xe3, 5, colorimetry, 0, 0xe4, 6, curves, 1, 128]);
            edid.resize(256, 0);
            edid[255] = edid[128..].iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte));
            edid
        };
        let intact = television(0xc0, 0b1101);
        let support = hdr_support(&intact);
        assert_eq!((support.hdr, support.max_luminance), (vec![Transfer::Pq, Transfer::Hlg], Some(800)));
        assert_eq!(hdr_support(&television(0xc0, 0b101)).hdr, [Transfer::Pq]);
        let mut others = vec![television(0, 0b1101), television(0xc0, 1)];
        for at in 0..intact.len() {
            let mut damaged = intact.clone();
            damaged[at] ^= 0x40;
            others.extend([damaged, intact[..at].to_vec()]);
        }
        for support in others.iter().map(|edid| hdr_support(edid)) {
            assert!(support.hdr.is_empty() && support.hdr_obstacle.is_some(), "{support:?}");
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
