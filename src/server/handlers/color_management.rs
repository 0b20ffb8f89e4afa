//! `wp_color_manager_v1`: the colour spaces of surfaces and outputs.

use smithay::reexports::wayland_protocols::wp::color_management::v1::server::{
    wp_color_management_output_v1 as output, wp_color_management_surface_feedback_v1 as feedback,
    wp_color_management_surface_v1 as surface, wp_color_manager_v1 as manager,
    wp_image_description_creator_icc_v1::WpImageDescriptionCreatorIccV1,
};
use smithay::reexports::wayland_server::protocol::wl_surface::WlSurface;
use smithay::reexports::wayland_server::{DisplayHandle, Resource as _, WEnum, Weak};

use self::feedback::WpColorManagementSurfaceFeedbackV1 as Feedback;
use self::manager::{Feature, RenderIntent, WpColorManagerV1 as Manager};
use self::output::WpColorManagementOutputV1 as ColorOutput;
use self::surface::WpColorManagementSurfaceV1 as ColorSurface;
use super::image_description::{ImageDescription, PRIMARIES, Parameters, TRANSFERS, describe_ours};
use super::macros::{Init, claim, global, pending_attributes, requests, surface_of};
use crate::display::ColorDescription;
use crate::server::state::Compositor;
use crate::wayland::preferred_color::PreferredColor;

pub(super) fn create_global(handle: &DisplayHandle) {
    handle.create_global::<Compositor, Manager, ()>(1, ());
}

global!(Manager, (), list_supported, |_| true);
requests!(Manager: () => create_object);
requests!(ColorSurface: Weak<WlSurface> => set_description);
requests!(Feedback: Weak<WlSurface> => get_preferred, forget_feedback);
requests!(ColorOutput: () => get_description, forget_output);
requests!(WpImageDescriptionCreatorIccV1: ());

fn list_supported(_: &mut Compositor, manager: &Manager) {
    manager.supported_intent(RenderIntent::Perceptual);
    manager.supported_feature(Feature::Parametric);
    manager.supported_feature(Feature::SetMasteringDisplayPrimaries);
    for (name, _) in TRANSFERS {
        manager.supported_tf_named(name);
    }
    for (name, _) in PRIMARIES {
        manager.supported_primaries_named(name);
    }
    manager.done();
}

fn create_object(state: &mut Compositor, manager: &Manager, request: manager::Request, (): &(), init: &mut Init<'_>) {
    match request {
        manager::Request::GetOutput { id, output } => {
            state.output_globals.add_color_listener(&output, init.init(id, ()))
        }
        manager::Request::GetSurface { id, surface } => {
            claim(manager, manager::Error::SurfaceExists, &surface, init.init(id, surface.downgrade()));
        }
        manager::Request::GetSurfaceFeedback { id, surface } => {
            let surface = surface.downgrade();
            let feedback = init.init(id, surface.clone());
            if let Some(preferred) = preferred_color(state, &surface) {
                preferred.listeners.insert(feedback);
            }
        }
        manager::Request::CreateParametricCreator { obj } => drop(init.init(obj, Parameters::default())),
        manager::Request::CreateIccCreator { obj } => {
            init.init(obj, ());
            manager.post_error(manager::Error::UnsupportedFeature, "ICC profiles were not offered");
        }
        manager::Request::CreateWindowsScrgb { image_description } => {
            init.init(image_description, ImageDescription::Failed);
            manager.post_error(manager::Error::UnsupportedFeature, "scRGB was not offered");
        }
        _ => {}
    }
}

fn set_description(
    state: &mut Compositor,
    resource: &ColorSurface,
    request: surface::Request,
    surface: &Weak<WlSurface>,
    _: &mut Init<'_>,
) {
    let Some(attributes) = pending_attributes(state, surface) else {
        if !matches!(request, surface::Request::Destroy) {
            resource.post_error(surface::Error::Inert, "the surface is gone");
        }
        return;
    };
    let mut description = ColorDescription::default();
    if let surface::Request::SetImageDescription { image_description, render_intent } = request {
        if render_intent != WEnum::Value(RenderIntent::Perceptual) {
            return resource.post_error(surface::Error::RenderIntent, "only the perceptual intent was offered");
        }
        match image_description.data() {
            Some(&(ImageDescription::Ours(given) | ImageDescription::Clients(given))) => description = given,
            _ => return resource.post_error(surface::Error::ImageDescription, "that image description has failed"),
        }
    }
    attributes.color = description;
}

fn preferred_color<'a>(state: &'a mut Compositor, surface: &Weak<WlSurface>) -> Option<&'a mut PreferredColor> {
    Some(&mut surface_of(state, surface)?.preferred_color)
}

fn get_preferred(
    state: &mut Compositor,
    resource: &Feedback,
    request: feedback::Request,
    surface: &Weak<WlSurface>,
    init: &mut Init<'_>,
) {
    use feedback::Request::{GetPreferred, GetPreferredParametric};
    let (GetPreferred { image_description } | GetPreferredParametric { image_description }) = request else { return };
    let preferred = preferred_color(state, surface).map(|preferred| preferred.description);
    describe_ours(image_description, preferred, init);
    if preferred.is_none() {
        resource.post_error(feedback::Error::Inert, "the surface is gone");
    }
}

fn forget_feedback(state: &mut Compositor, resource: &Feedback, surface: &Weak<WlSurface>) {
    if let Some(preferred) = preferred_color(state, surface) {
        preferred.listeners.remove(resource);
    }
}

fn get_description(
    state: &mut Compositor,
    resource: &ColorOutput,
    request: output::Request,
    (): &(),
    init: &mut Init<'_>,
) {
    if let output::Request::GetImageDescription { image_description } = request {
        describe_ours(image_description, state.output_globals.color_for(resource), init);
    }
}

fn forget_output(state: &mut Compositor, resource: &ColorOutput, (): &()) {
    state.output_globals.remove_color_listener(resource);
}
