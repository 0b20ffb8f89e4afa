//! Colour spaces: what the renderers and the kernel's colour pipelines make of them, and `wp_color_manager_v1`.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering};

use wayland_client::protocol::wl_output::WlOutput;
use wayland_protocols::wp::color_management::v1::client::wp_color_manager_v1::{
    self as manager, TransferFunction, WpColorManagerV1,
};
use wayland_protocols::wp::color_management::v1::client::wp_image_description_creator_params_v1::WpImageDescriptionCreatorParamsV1 as Creator;
use wayland_protocols::wp::content_type::v1::client::wp_content_type_v1::Type;

use super::cpu_renderer::{levels, picture};
use super::fixture::{App, Fixture, PLANES, layer, wallpaper};
use super::player::{Player, describe, television};
use super::process::open_vulkan;
use super::reference::{self, Painting};
use super::test_client::TestClient;
use crate::display::{
    AlphaMode, ColorDescription, ColorEncoding, ColorSpace, Extent, Format, HdrMetadata, Primaries, Transfer,
};
use crate::render::{CpuRenderer, Renderer, Validation};

static NEXT_ID: AtomicU64 = AtomicU64::new(0);

/// Asserts that the renderer converts noise from every colour space to every signal.
fn assert_converts(renderer: &mut dyn Renderer, format: Format, alpha_mode: AlphaMode) {
    let extent = Extent::new(24, 12);
    let wide = |transfer| ColorSpace { primaries: Primaries::Bt2020, transfer };
    let sources =
        Transfer::ALL.into_iter().flat_map(|transfer| [wide(transfer), ColorSpace { transfer, ..Default::default() }]);
    for (from, peak) in sources.zip([600, 4000, 1000].into_iter().cycle()) {
        for to in [ColorSpace::default(), wide(Transfer::Pq), wide(Transfer::Hlg)] {
            let description =
                ColorDescription { space: from, metadata: HdrMetadata { max_cll: peak, ..Default::default() } };
            let mut layer = layer(u64::from(peak), format, [0, 0, 24, 12]);
            layer.pixel_alpha = alpha_mode;
            layer.color_encoding = ColorEncoding::Bt2020Limited;
            layer.color_conversion = description.conversion_to(to);
            let mut painting = Painting::new(layer);
            if format.subsampling().is_some() {
                // Chroma is flat, as the curves would magnify a GPU's coarse filtering of it.
                painting.set_codes(|x, y| [30 + (y * 24 + x) as u32 * 2 / 3, 122, 133]);
            }
            // Vulkan keeps a texture for each id.
            painting.layer.id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
            let words = picture(renderer, std::slice::from_ref(&painting), (Format::XRGB8888, extent), false);
            let actual: Vec<_> = words.iter().map(|word| [16, 8, 0].map(|shift| (word >> shift) as u8)).collect();
            let peak = if from.transfer == Transfer::Hlg { 1000.0 } else { peak.into() };
            painting.conversion = Some((from, to, peak));
            if let Err(fault) = reference::compare(&actual, &reference::screen([&painting], extent), extent.width) {
                panic!("{format} from {from:?} to {to:?}: {fault}");
            }
        }
    }
}

fn assert_converts_every_kind(renderer: &mut dyn Renderer) {
    for format in [Format::XRGB8888, Format::XRGB2101010, Format::P010, Format::YUV420] {
        assert_converts(renderer, format, AlphaMode::Opaque);
    }
    assert_converts(renderer, Format::ARGB8888, AlphaMode::PerPixel);
    assert_converts(renderer, Format::ARGB8888, AlphaMode::PerPixelPremultiplied);
}

#[test]
fn every_instruction_set_converts_colours_as_the_standards_say() {
    for level in levels() {
        assert_converts_every_kind(&mut CpuRenderer::with_level(level));
    }
}

#[test]
fn vulkan_converts_colours_as_the_standards_say() {
    let mut vulkan = open_vulkan(Validation::On).unwrap();
    assert_converts_every_kind(&mut vulkan);
    assert_eq!(vulkan.validation_errors().load(Ordering::Relaxed), 0);
}

type Curve = (TransferFunction, Transfer);

const SRGB: Curve = (TransferFunction::Srgb, Transfer::Srgb);
/// Most colours of BT.2020 that these codes give are outside BT.709's gamut.
const VIVID: RangeInclusive<u32> = 0..=255;
/// All that these give are inside it.
const PALE: RangeInclusive<u32> = 110..=150;

/// Repaints a layer with noise of these codes in BT.2020, and checks the screen.
fn show_wide(fixture: &mut Fixture, app: &mut App, index: usize, (name, transfer): Curve, codes: RangeInclusive<u32>) {
    describe(&app.client, &app.layers[index].scene_surface.surface, (manager::Primaries::Bt2020, name), None);
    let painting = &mut app.layers[index].painting;
    let from = ColorSpace { primaries: Primaries::Bt2020, transfer };
    painting.conversion = Some((from, ColorSpace::default(), 1000.0));
    painting.set_codes(|x, y| {
        let mut rng = fastrand::Rng::with_seed((y << 16 | x) as u64);
        [(); 3].map(|()| rng.u32(codes.clone()))
    });
    let whole = painting.layer.extent.into();
    fixture.show(app, index, whole);
    fixture.frame(app);
    fixture.settle();
    fixture.assert_shows(app);
}

/// Shows a wallpaper, and over it a layer in BT.2020 with each of these curves. Returns where each went.
fn places_of_wide_layers(fixture: &mut Fixture, curves: &[Curve], codes: RangeInclusive<u32>) -> Vec<String> {
    let place = |&curve: &Curve| {
        let mut app = fixture.open([(wallpaper(), false), (layer(1, Format::XRGB8888, [20, 20, 100, 100]), false)]);
        show_wide(fixture, &mut app, 1, curve, codes.clone());
        fixture.places().remove(1)
    };
    curves.iter().map(place).collect()
}

#[test]
fn a_layer_that_needs_conversion_gets_no_plain_plane() {
    for mut fixture in Fixture::with_each_renderer("generic", PLANES) {
        let curves = [SRGB, (TransferFunction::St2084Pq, Transfer::Pq)];
        assert_eq!(places_of_wide_layers(&mut fixture, &curves, VIVID), ["color_space"; 2]);

        let mut app = fixture.open([(wallpaper(), false)]);
        let video = (manager::Primaries::Srgb, TransferFunction::Bt1886);
        describe(&app.client, &app.layers[0].scene_surface.surface, video, None);
        fixture.animate(&mut app, 0);
        assert_eq!(fixture.places(), ["plane"]);
        fixture.assert_shows(&app);
    }
}

#[test]
#[ignore = "needs the lab"]
fn a_colour_pipeline_that_wraps_vivid_colours_is_not_used() {
    assert_eq!(places_of_wide_layers(&mut Fixture::kms(PLANES), &[SRGB], VIVID), ["color_space"]);
}

#[test]
#[ignore = "needs the lab"]
fn the_kernels_colour_pipeline_converts_what_it_can() {
    let mut fixture = Fixture::kms_without_quirks();
    // vkms has only sRGB's curves.
    let curves = [SRGB, (TransferFunction::Gamma22, Transfer::Gamma22)];
    assert_eq!(places_of_wide_layers(&mut fixture, &curves, PALE), ["plane", "color_space"]);

    // Video beside such a layer keeps its own matrix, and a later layer does not inherit the pipeline.
    let mut video = layer(2, Format::NV12, [150, 20, 100, 100]);
    video.color_encoding = ColorEncoding::Bt709Full;
    let mut app = fixture.open([(wallpaper(), false), (video, false)]);
    show_wide(&mut fixture, &mut app, 0, SRGB, PALE);
    assert_eq!(fixture.places(), ["plane"; 2]);
    drop(app);
    let app = fixture.open([(wallpaper(), false)]);
    fixture.assert_shows(&app);
}

#[test]
fn a_bad_description_ends_its_client_with_the_cause() {
    let mut fixture = Fixture::television(&television(&[60.0], ""), "hdr = false");
    type Mistake = fn(&Creator);
    let mistakes: [(&str, Mistake); 7] = [
        ("has been set", |creator| creator.set_tf_named(TransferFunction::Hlg)),
        ("was not offered", |creator| creator.set_tf_named(TransferFunction::ExtLinear)),
        ("were not offered", |creator| creator.set_primaries_named(manager::Primaries::DisplayP3)),
        ("only named", |creator| creator.set_luminances(0, 100, 100)),
        ("above the least", |creator| creator.set_mastering_luminance(u32::MAX, 1)),
        ("outside the mastering", |creator| creator.set_max_cll(u32::MAX)),
        ("frame average", |creator| [creator.set_max_cll(100), creator.set_max_fall(200)].into_iter().collect()),
    ];
    for (cause, mistake) in mistakes {
        let client = TestClient::new(&mut fixture);
        let creator = client.bind::<WpColorManagerV1>().create_parametric_creator(&client.handle, client.log.clone());
        creator.set_primaries_named(manager::Primaries::Bt2020);
        creator.set_tf_named(TransferFunction::St2084Pq);
        mistake(&creator);
        creator.create(&client.handle, client.log.clone());
        let reason = client.disconnect_reason(&mut fixture);
        assert!(reason.contains(cause), "{reason}");
    }
}

#[test]
fn an_output_and_a_fullscreen_video_are_told_of_hdr_only_while_it_is_allowed() {
    let mut fixture = Fixture::television(&television(&[60.0], ", hdr = ['hlg', 'pq']"), "hdr = false");
    let mut client = TestClient::new(&mut fixture);
    let (manager, handle, log) = (client.bind::<WpColorManagerV1>(), client.handle.clone(), client.log.clone());
    let output = manager.get_output(&client.bind::<WlOutput>(), &handle, log.clone());
    let mut player = Player::new(&mut fixture, Type::Video);
    let feedback = player.client.bind::<WpColorManagerV1, _>(log.clone()).unwrap();
    let feedback = feedback.get_surface_feedback(&player.window.surface, &player.client.handle, log.clone());

    for (is_allowed, content_type, curves, changes) in [
        (false, Type::Video, ["Gamma22", "Gamma22"], [0, 0]),
        (true, Type::Video, ["St2084Pq", "St2084Pq"], [1, 1]),
        (true, Type::None, ["St2084Pq", "Gamma22"], [0, 1]),
    ] {
        fixture.configure(&format!("output = [{{ name = '*', hdr = {is_allowed} }}]"));
        player.content_type.set_content_type(content_type);
        player.play(&mut fixture, 24.0, 0.2);
        output.get_image_description(&handle, log.clone()).get_information(&handle, log.clone());
        fixture.roundtrip(&mut client.wayland);
        feedback.get_preferred(&player.client.handle, log.clone()).get_information(&player.client.handle, log.clone());
        fixture.roundtrip(&mut player.client);
        let told = client.take_events(&mut fixture, "wp_image_description_info_v1.TfNamed");
        assert!(told.len() == 2 && told.iter().zip(curves).all(|(told, curve)| told.contains(curve)), "{told:?}");
        assert_eq!(client.take_events(&mut fixture, "wp_image_description_info_v1.Done").len(), 2);
        let events = ["wp_color_management_output_v1.", "wp_color_management_surface_feedback_v1."];
        assert_eq!(events.map(|event| client.take_events(&mut fixture, event).len()), changes);
    }
}
