//! What each [`Flaw`] makes of a plane's state.

use std::sync::Arc;

use super::Flaw;
use crate::display::backend::{Framebuffer, PlaneState};
use crate::display::pixels::{ColorEncoding, Format, Rect, Transform};
use crate::display::plane::Blend;

pub(super) fn apply(flaw: Flaw, planes: &mut [PlaneState]) {
    if flaw == Flaw::NoZpos {
        planes.sort_by_key(|state| state.plane);
    }
    for PlaneState { settings, framebuffer, .. } in planes {
        let src = settings.src;
        match flaw {
            Flaw::SwappedChannels if framebuffer.buffer.format() == Format::XBGR8888 => {
                let buffer = framebuffer.buffer.viewed_as(Format::XRGB8888);
                *framebuffer = Arc::new(Framebuffer { id: framebuffer.id, buffer, _guard: Box::new(()) });
            }
            Flaw::NoScaling => {
                let size = settings.transform.apply(src.extent());
                settings.dst = Rect::new(settings.dst.x, settings.dst.y, size.width, size.height);
            }
            Flaw::NoTransform => settings.transform = Transform::Identity,
            Flaw::NoBlending => settings.blend = Blend::None,
            Flaw::NoOffset => settings.src = src.extent().into(),
            Flaw::FixedMatrix => settings.color_encoding = ColorEncoding::default(),
            Flaw::SwappedChannels | Flaw::NoZpos | Flaw::StaleImports => {}
        }
    }
}
