//! The image descriptions of `wp_color_manager_v1`: those that clients build, and ours.

use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use smithay::reexports::wayland_protocols::wp::color_management::v1::server::{
    wp_color_manager_v1 as manager, wp_image_description_creator_params_v1 as creator,
    wp_image_description_info_v1::WpImageDescriptionInfoV1 as Information, wp_image_description_v1 as image,
};
use smithay::reexports::wayland_server::{New, Resource as _, WEnum};

use self::creator::{Error, Request, WpImageDescriptionCreatorParamsV1 as Creator};
use self::image::WpImageDescriptionV1 as Image;
use self::manager::TransferFunction;
use super::macros::{Init, requests};
use crate::display::{ColorDescription, ColorSpace, HdrMetadata, Primaries, Transfer};
use crate::server::state::Compositor;
use crate::wayland::preferred_color::{FIRST_CLIENT_IDENTITY, identity_of};

pub(super) const TRANSFERS: [(TransferFunction, Transfer); 5] = [
    (TransferFunction::Gamma22, Transfer::Gamma22),
    (TransferFunction::Srgb, Transfer::Srgb),
    (TransferFunction::Bt1886, Transfer::Bt1886),
    (TransferFunction::St2084Pq, Transfer::Pq),
    (TransferFunction::Hlg, Transfer::Hlg),
];
pub(super) const PRIMARIES: [(manager::Primaries, Primaries); 2] =
    [(manager::Primaries::Srgb, Primaries::Bt709), (manager::Primaries::Bt2020, Primaries::Bt2020)];

/// The protocol gives chromaticities in millionths, and CTA-861 in twenties of those.
const CHROMATICITY_UNIT: i32 = 20;
/// The protocol's least luminances are in ten-thousandths of a cd/m².
const LEAST_LUMINANCE_UNIT: u64 = 10_000;

/// The data of a `wp_image_description_v1`.
pub(super) enum ImageDescription {
    Ours(ColorDescription),
    Clients(ColorDescription),
    Failed,
}

/// The data of a creator.
pub(super) type Parameters = Mutex<Given>;

/// What a client has set so far, in the protocol's units.
#[derive(Default)]
pub struct Given {
    transfer: Option<Transfer>,
    primaries: Option<Primaries>,
    mastering_primaries: Option<[[i32; 2]; 4]>,
    mastering_luminance: Option<(u32, u32)>,
    max_cll: Option<u32>,
    max_fall: Option<u32>,
}

type Violation = (Error, &'static str);

requests!(Creator: Parameters => build);
requests!(Image: ImageDescription => get_information);
requests!(Information: ());

/// `None` stands for an output that has gone.
pub(super) fn describe_ours(new: New<Image>, description: Option<ColorDescription>, init: &mut Init<'_>) {
    match description {
        Some(description) => init.init(new, ImageDescription::Ours(description)).ready(identity_of(description)),
        None => init.init(new, ImageDescription::Failed).failed(image::Cause::NoOutput, "the output is gone".into()),
    }
}

fn build(_: &mut Compositor, creator: &Creator, request: Request, given: &Parameters, init: &mut Init<'_>) {
    static CREATED: AtomicU32 = AtomicU32::new(0);
    let mut given = given.lock().unwrap_or_else(PoisonError::into_inner);
    let result = match request {
        Request::Create { image_description } => {
            let description = given.finish();
            let image =
                init.init(image_description, description.map_or(ImageDescription::Failed, ImageDescription::Clients));
            description
                .map(|_| image.ready(CREATED.fetch_add(1, Ordering::Relaxed) % (1 << 31) + FIRST_CLIENT_IDENTITY))
        }
        request => given.set(request),
    };
    if let Err((error, cause)) = result {
        creator.post_error(error, cause);
    }
}

impl Given {
    fn set(&mut self, request: Request) -> Result<(), Violation> {
        match request {
            Request::SetTfNamed { tf } => {
                let transfer =
                    offered(&TRANSFERS, tf).ok_or((Error::InvalidTf, "that transfer function was not offered"));
                set_once(&mut self.transfer, transfer?)
            }
            Request::SetPrimariesNamed { primaries } => {
                let unknown = (Error::InvalidPrimariesNamed, "those primaries were not offered");
                set_once(&mut self.primaries, offered(&PRIMARIES, primaries).ok_or(unknown)?)
            }
            Request::SetMasteringDisplayPrimaries { r_x, r_y, g_x, g_y, b_x, b_y, w_x, w_y } => {
                set_once(&mut self.mastering_primaries, [[r_x, r_y], [g_x, g_y], [b_x, b_y], [w_x, w_y]])
            }
            Request::SetMasteringLuminance { min_lum, max_lum } if !is_brighter(max_lum, min_lum) => {
                Err((Error::InvalidLuminance, "the greatest luminance must be above the least"))
            }
            Request::SetMasteringLuminance { min_lum, max_lum } => {
                set_once(&mut self.mastering_luminance, (min_lum, max_lum))
            }
            Request::SetMaxCll { max_cll } => set_once(&mut self.max_cll, max_cll),
            Request::SetMaxFall { max_fall } => set_once(&mut self.max_fall, max_fall),
            _ => Err((Error::UnsupportedFeature, "only named primaries and transfer functions were offered")),
        }
    }

    fn finish(&self) -> Result<ColorDescription, Violation> {
        let (Some(primaries), Some(transfer)) = (self.primaries, self.transfer) else {
            return Err((Error::IncompleteSet, "it needs primaries and a transfer function"));
        };
        let [usual_least, usual_most, _] = luminances(transfer);
        let (least, most) = self.mastering_luminance.unwrap_or((usual_least, usual_most));
        // Films often have zero for these, which CTA-861 defines as unknown.
        let [max_cll, max_fall] = [self.max_cll, self.max_fall].map(|level| level.filter(|&level| level != 0));
        if [max_cll, max_fall].into_iter().flatten().any(|level| !is_brighter(level, least) || level > most) {
            return Err((Error::InvalidLuminance, "a light level lies outside the mastering luminances"));
        }
        if max_cll.is_some() && max_fall > max_cll {
            return Err((Error::InvalidLuminance, "the frame average is above the greatest light level"));
        }
        let narrow = |value: Option<u32>| value.unwrap_or(0).try_into().unwrap_or(u16::MAX);
        let coordinate = |value: i32| (value.clamp(0, 1_000_000) / CHROMATICITY_UNIT) as u16;
        let metadata = HdrMetadata {
            mastering_primaries: self.mastering_primaries.unwrap_or_default().map(|point| point.map(coordinate)),
            min_mastering_luminance: narrow(self.mastering_luminance.map(|(least, _)| least)),
            max_mastering_luminance: narrow(self.mastering_luminance.map(|(_, most)| most)),
            max_cll: narrow(max_cll),
            max_fall: narrow(max_fall),
        };
        Ok(ColorDescription { space: ColorSpace { primaries, transfer }, metadata })
    }
}

fn offered<N: Copy + PartialEq, T: Copy>(list: &[(N, T)], name: WEnum<N>) -> Option<T> {
    list.iter().find(|&&(known, _)| WEnum::Value(known) == name).map(|&(_, value)| value)
}

fn set_once<T>(field: &mut Option<T>, value: T) -> Result<(), Violation> {
    field.replace(value).map_or(Ok(()), |_| Err((Error::AlreadySet, "that parameter has been set")))
}

fn is_brighter(luminance: u32, least: u32) -> bool {
    u64::from(luminance) * LEAST_LUMINANCE_UNIT > least.into()
}

/// The least, the greatest and white's, which the protocol defines for each transfer function.
fn luminances(transfer: Transfer) -> [u32; 3] {
    match transfer {
        Transfer::Gamma22 | Transfer::Srgb => [2000, 80, 80],
        Transfer::Bt1886 => [100, 100, 100],
        Transfer::Pq => [50, 10_000, 203],
        Transfer::Hlg => [50, 1000, 203],
    }
}

fn get_information(
    state: &mut Compositor,
    image: &Image,
    request: image::Request,
    description: &ImageDescription,
    init: &mut Init<'_>,
) {
    let image::Request::GetInformation { information } = request else { return };
    let information = init.init(information, ());
    match description {
        &ImageDescription::Ours(description) => send_information(&information, description),
        ImageDescription::Clients(_) => return image.post_error(image::Error::NoInformation, "the client has made it"),
        ImageDescription::Failed => return image.post_error(image::Error::NotReady, "it has failed"),
    }
    // `done` destroys the object, and `wayland-backend` still writes to a new one after this handler has returned.
    state.after(Duration::ZERO, move |_| information.done());
}

fn send_information(information: &Information, ColorDescription { space, metadata }: ColorDescription) {
    let points = space.primaries.chromaticities().map(|point| point.map(|value| i32::from(value) * CHROMATICITY_UNIT));
    let [[r_x, r_y], [g_x, g_y], [b_x, b_y], [w_x, w_y]] = points;
    information.primaries(r_x, r_y, g_x, g_y, b_x, b_y, w_x, w_y);
    if let Some(&(name, _)) = PRIMARIES.iter().find(|(_, primaries)| *primaries == space.primaries) {
        information.primaries_named(name);
    }
    if let Some(&(name, _)) = TRANSFERS.iter().find(|(_, transfer)| *transfer == space.transfer) {
        information.tf_named(name);
    }
    let [least, most, white] = luminances(space.transfer);
    information.luminances(least, most, white);
    information.target_primaries(r_x, r_y, g_x, g_y, b_x, b_y, w_x, w_y);
    let peak = Some(u32::from(metadata.max_mastering_luminance)).filter(|&peak| peak != 0);
    information.target_luminance(least, peak.unwrap_or(most).min(most));
}
