//! `wp_color_representation_v1`: straight alpha, and the matrix and range of YUV.

use smithay::reexports::wayland_protocols::wp::color_representation::v1::server::{
    wp_color_representation_manager_v1 as manager, wp_color_representation_surface_v1 as representation,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource, WEnum, Weak};

use self::manager::WpColorRepresentationManagerV1 as Manager;
use self::representation::{
    AlphaMode, Coefficients, Error, Range, Request, WpColorRepresentationSurfaceV1 as Representation,
};
use super::macros::{Init, claim, global, pending_attributes, requests};
use crate::display::ColorEncoding;
use crate::server::state::Compositor;

const ENCODINGS: [(Coefficients, Range, Option<ColorEncoding>); 7] = [
    (Coefficients::Identity, Range::Full, None),
    (Coefficients::Bt601, Range::Limited, Some(ColorEncoding::Bt601Limited)),
    (Coefficients::Bt601, Range::Full, Some(ColorEncoding::Bt601Full)),
    (Coefficients::Bt709, Range::Limited, Some(ColorEncoding::Bt709Limited)),
    (Coefficients::Bt709, Range::Full, Some(ColorEncoding::Bt709Full)),
    (Coefficients::Bt2020, Range::Limited, Some(ColorEncoding::Bt2020Limited)),
    (Coefficients::Bt2020, Range::Full, Some(ColorEncoding::Bt2020Full)),
];

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(1, ());
}

global!(Manager, (), list_supported, |_| true);
requests!(Manager: () => claim_surface);
requests!(Representation: Weak<WlSurface> => describe);

fn list_supported(_: &mut Compositor, manager: &Manager) {
    manager.supported_alpha_mode(AlphaMode::PremultipliedElectrical);
    manager.supported_alpha_mode(AlphaMode::Straight);
    for (coefficients, range, _) in ENCODINGS {
        manager.supported_coefficients_and_ranges(coefficients, range);
    }
    manager.done();
}

fn claim_surface(_: &mut Compositor, manager: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    if let manager::Request::GetSurface { id, surface } = request {
        claim(manager, manager::Error::SurfaceExists, &surface, init.init(id, surface.downgrade()));
    }
}

fn describe(
    state: &mut Compositor,
    resource: &Representation,
    request: Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    let Some(attributes) = pending_attributes(state, surface) else {
        if !matches!(request, Request::Destroy) {
            resource.post_error(Error::Inert, "the surface is gone");
        }
        return;
    };
    match request {
        Request::Destroy => {
            attributes.has_straight_alpha = false;
            attributes.color_encoding = None;
        }
        Request::SetAlphaMode {
            alpha_mode: WEnum::Value(mode @ (AlphaMode::PremultipliedElectrical | AlphaMode::Straight)),
        } => {
            attributes.has_straight_alpha = mode == AlphaMode::Straight;
        }
        Request::SetAlphaMode { .. } => resource.post_error(Error::AlphaMode, "that alpha mode was not offered"),
        Request::SetCoefficientsAndRange { coefficients, range } => {
            match ENCODINGS.iter().find(|each| (WEnum::Value(each.0), WEnum::Value(each.1)) == (coefficients, range)) {
                Some(&(.., encoding)) => attributes.color_encoding = encoding,
                None => resource.post_error(Error::Coefficients, "those coefficients and that range were not offered"),
            }
        }
        Request::SetChromaLocation { chroma_location: WEnum::Unknown(_) } => {
            resource.post_error(Error::ChromaLocation, "there is no such chroma location");
        }
        // The chroma location is ignored: KMS has no property for it, and a layer must look the same on a plane as off it.
        _ => {}
    }
}
