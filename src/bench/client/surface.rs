//! A fullscreen window, and layers on it as subsurfaces.

use std::cell::OnceCell;

use anyhow::Result;
use wayland_client::protocol::wl_compositor::WlCompositor;
use wayland_client::protocol::wl_output;
use wayland_client::protocol::wl_subcompositor::WlSubcompositor;
use wayland_client::protocol::wl_subsurface::WlSubsurface;
use wayland_client::protocol::wl_surface::WlSurface;
use wayland_protocols::wp::alpha_modifier::v1::client::wp_alpha_modifier_surface_v1::WpAlphaModifierSurfaceV1;
use wayland_protocols::wp::alpha_modifier::v1::client::wp_alpha_modifier_v1::WpAlphaModifierV1;
use wayland_protocols::wp::color_representation::v1::client::wp_color_representation_manager_v1::WpColorRepresentationManagerV1;
use wayland_protocols::wp::color_representation::v1::client::wp_color_representation_surface_v1::{
    self as representation, Coefficients, Range, WpColorRepresentationSurfaceV1,
};
use wayland_protocols::wp::viewporter::client::wp_viewport::WpViewport;
use wayland_protocols::wp::viewporter::client::wp_viewporter::WpViewporter;
use wayland_protocols::xdg::shell::client::xdg_toplevel::XdgToplevel;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;

use super::connection::{Client, SharedBuffer};
use crate::display::{AlphaMode, Buffer, BufferSpace, ColorEncoding, Extent, Format, Rect};
use crate::plan::{Crop, Layer};

/// A black window that fills the screen.
pub struct Window {
    pub surface: WlSurface,
    pub toplevel: XdgToplevel,
    pub size: Extent,
    viewport: WpViewport,
}

/// The surface that shows one layer of a scene.
pub struct SceneSurface {
    pub surface: WlSurface,
    /// `None` if it is the window's own surface.
    pub subsurface: Option<WlSubsurface>,
    viewport: WpViewport,
    // These are created when first needed, so that plain layers play on a compositor that lacks their protocols.
    alpha: OnceCell<WpAlphaModifierSurfaceV1>,
    color: OnceCell<WpColorRepresentationSurfaceV1>,
}

impl Window {
    /// `serve` is as for [`Client::roundtrip`]. The window appears at the next commit of its surface.
    pub fn open(client: &mut Client, name: &str, mut serve: impl FnMut()) -> Result<Self> {
        let surface = client.global::<WlCompositor>()?.create_surface(&client.handle, ());
        let xdg_surface = client.global::<XdgWmBase>()?.get_xdg_surface(&surface, &client.handle, ());
        let toplevel = xdg_surface.get_toplevel(&client.handle, ());
        toplevel.set_app_id(name.to_owned());
        toplevel.set_fullscreen(None);
        surface.commit();
        client.events.is_configured = false;
        client.await_event("a configure", |events| events.is_configured, &mut serve)?;

        let black = client.share(Buffer::in_shared_memory(Extent::new(1, 1), Format::XRGB8888)?, true)?;
        black.attach_to(&surface, black.pixels.extent().into());
        // Some compositors send a size of 0x0 until the window has committed a buffer.
        if client.events.size.is_empty() {
            surface.commit();
            client.await_event("the window's size", |events| !events.size.is_empty(), &mut serve)?;
        }
        let width = client.events.size.width.try_into()?;
        let height = client.events.size.height.try_into()?;
        let viewport = client.global::<WpViewporter>()?.get_viewport(&surface, &client.handle, ());
        viewport.set_destination(width, height);
        xdg_surface.set_window_geometry(0, 0, width, height);
        Ok(Self { surface, toplevel, size: client.events.size, viewport })
    }

    /// Commits the window, which applies the state of its subsurfaces. The flag is set by the frame callback.
    #[cfg(test)]
    pub fn commit(&self, client: &Client) -> super::events::Flag {
        let is_due = super::events::Flag::default();
        self.surface.frame(&client.handle, is_due.clone());
        self.surface.commit();
        is_due
    }
}

impl SceneSurface {
    /// A subsurface, above the window's others.
    pub fn new(client: &Client, window: &Window) -> Result<Self> {
        let handle = &client.handle;
        let surface = client.global::<WlCompositor>()?.create_surface(handle, ());
        Ok(Self {
            subsurface: Some(client.global::<WlSubcompositor>()?.get_subsurface(&surface, &window.surface, handle, ())),
            viewport: client.global::<WpViewporter>()?.get_viewport(&surface, handle, ()),
            surface,
            ..Self::of_window(window)
        })
    }

    /// The window's own surface. Its buffer replaces the black one.
    pub fn of_window(window: &Window) -> Self {
        let surface = window.surface.clone();
        let viewport = window.viewport.clone();
        Self { surface, subsurface: None, viewport, alpha: OnceCell::new(), color: OnceCell::new() }
    }

    /// Sets the surface's pending geometry, blending and colour state from `layer`.
    pub fn configure(&self, client: &Client, layer: &Layer) -> Result<()> {
        let (transform, Crop { x, y, width, height }) = wayland_transform_and_source(layer);
        self.viewport.set_source(x, y, width, height);
        self.viewport.set_destination(layer.dst.width.try_into()?, layer.dst.height.try_into()?);
        self.surface.set_buffer_transform(transform);
        if let Some(subsurface) = &self.subsurface {
            subsurface.set_position(layer.dst.x, layer.dst.y);
        }
        if layer.alpha < 1.0 || self.alpha.get().is_some() {
            let manager = client.global::<WpAlphaModifierV1>()?;
            let alpha = self.alpha.get_or_init(|| manager.get_surface(&self.surface, &client.handle, ()));
            alpha.set_multiplier((f64::from(layer.alpha) * f64::from(u32::MAX)) as u32);
        }
        let opaque = client.global::<WlCompositor>()?.create_region(&client.handle, ());
        if !layer.pixel_alpha.is_per_pixel() {
            opaque.add(0, 0, i32::MAX, i32::MAX);
        } else if let Some(part) = layer.opaque_part.and_then(|part| part.intersection(layer.dst)) {
            opaque.add(part.x - layer.dst.x, part.y - layer.dst.y, part.width.try_into()?, part.height.try_into()?);
        }
        self.surface.set_opaque_region(Some(&opaque));
        opaque.destroy();
        let is_default =
            layer.pixel_alpha != AlphaMode::PerPixel && layer.color_encoding == ColorEncoding::usual_for(layer.extent);
        if is_default && self.color.get().is_none() {
            return Ok(());
        }
        let manager = client.global::<WpColorRepresentationManagerV1>()?;
        let color = self.color.get_or_init(|| manager.get_surface(&self.surface, &client.handle, ()));
        color.set_alpha_mode(match layer.pixel_alpha {
            AlphaMode::PerPixel => representation::AlphaMode::Straight,
            _ => representation::AlphaMode::PremultipliedElectrical,
        });
        if layer.format.subsampling().is_some() {
            let coefficients = match layer.color_encoding {
                ColorEncoding::Bt601Limited | ColorEncoding::Bt601Full => Coefficients::Bt601,
                ColorEncoding::Bt709Limited | ColorEncoding::Bt709Full => Coefficients::Bt709,
                _ => Coefficients::Bt2020,
            };
            let range = if layer.color_encoding.is_full_range() { Range::Full } else { Range::Limited };
            color.set_coefficients_and_range(coefficients, range);
        }
        Ok(())
    }

    /// Attaches and commits a buffer. It is seen at the window's next commit.
    pub fn show(&self, buffer: &SharedBuffer, damage: Rect<BufferSpace>) {
        buffer.show_on(&self.surface, damage);
    }
}

/// A layer's transform and source rectangle in Wayland's terms. `set_buffer_transform` names the transform that the
/// client has applied, which the compositor undoes, and `wp_viewport` measures its source after that.
fn wayland_transform_and_source(layer: &Layer) -> (wl_output::Transform, Crop) {
    use wl_output::Transform::{_90, _180, _270, Flipped, Flipped90, Flipped180, Flipped270, Normal};
    let mut crop = layer.src;
    let mut whole = (f64::from(layer.extent.width), f64::from(layer.extent.height));
    let is_mirrored = layer.transform.is_mirrored();
    let turns = layer.transform.quarter_turns() as usize;
    if is_mirrored {
        crop.x = whole.0 - (crop.x + crop.width);
    }
    for _ in 0..turns {
        crop = Crop { x: whole.1 - (crop.y + crop.height), y: crop.x, width: crop.height, height: crop.width };
        whole = (whole.1, whole.0);
    }
    let names = if is_mirrored { [Flipped, Flipped270, Flipped180, Flipped90] } else { [Normal, _90, _180, _270] };
    (names[turns], crop)
}
