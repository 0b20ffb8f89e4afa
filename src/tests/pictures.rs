//! The picture equals the reference, whichever layers are on planes. The lab runs the same on the kernel.

use fastrand::Rng;

use super::fixture::{Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use crate::display::simulated::Profile;
use crate::display::{AlphaMode, ColorEncoding, Format, Rect, Transform};
use crate::frame::{Policy, ShmMode};
use crate::plan::{Crop, Layer};
use crate::render::Validation;

const FORMATS: [Format; 11] = [
    Format::XRGB8888,
    Format::ARGB8888,
    Format::XBGR8888,
    Format::ABGR8888,
    Format::RGB565,
    Format::NV12,
    Format::P010,
    Format::XRGB2101010,
    Format::ARGB2101010,
    Format::XBGR2101010,
    Format::ABGR2101010,
];

fn with(mut layer: Layer, change: impl FnOnce(&mut Layer)) -> Layer {
    change(&mut layer);
    layer
}

/// Scenes that between them have everything that a layer can ask for. Each fits the planes of `generic`.
pub fn gallery() -> Vec<(&'static str, Vec<Layer>)> {
    let tile =
        |id: usize, format: Format| layer(id as u64, format, [id as i32 % 4 * 76 - 10, id as i32 / 4 * 70 - 8, 90, 78]);
    let over_wallpaper =
        |tiles: &mut dyn Iterator<Item = Layer>| [wallpaper()].into_iter().chain(tiles).collect::<Vec<_>>();
    let edges = [[-30, -20, 100, 80], [250, -5, 100, 80], [-1, 150, 100, 80], [280, 170, 100, 80], [50, 40, 220, 120]];
    let blends = [AlphaMode::Opaque, AlphaMode::PerPixel, AlphaMode::PerPixelPremultiplied]
        .map(|mode| [(mode, 1.0), (mode, 0.6)]);
    let encodings = ["bt601-limited", "bt601-full", "bt709-limited", "bt709-full", "bt2020-limited", "bt2020-full"]
        .map(|name| name.parse::<ColorEncoding>().unwrap());
    let turned = |(id, transform): (usize, Transform)| {
        with(tile(id, Format::XRGB8888), |layer| {
            let size = transform.apply(crate::display::Extent::new(71, 53));
            (layer.transform, layer.src, layer.dst.width, layer.dst.height) =
                (transform, Rect::new(9, 4, 71, 53).into(), size.width, size.height);
        })
    };
    let scaled = |(id, format, width, height): (usize, Format, u32, u32)| {
        with(tile(id, format), |layer| (layer.dst.width, layer.dst.height) = (width, height))
    };
    let scales = [
        (0, Format::XRGB8888, 180, 156),
        (2, Format::ARGB8888, 45, 39),
        (3, Format::NV12, 133, 61),
        (5, Format::ABGR8888, 37, 170),
    ];
    vec![
        (
            "overlap and screen edges",
            over_wallpaper(&mut (0..).zip(edges).map(|(id, rect)| layer(id, Format::XRGB8888, rect))),
        ),
        (
            "nothing beneath",
            vec![layer(1, Format::XRGB8888, [33, 21, 101, 77]), layer(2, Format::ARGB8888, [100, 80, 150, 100])],
        ),
        ("formats", over_wallpaper(&mut FORMATS[..7].iter().enumerate().map(|(id, &format)| tile(id, format)))),
        ("ten-bit formats", over_wallpaper(&mut FORMATS[7..].iter().enumerate().map(|(id, &format)| tile(id, format)))),
        (
            "alpha",
            over_wallpaper(&mut blends.as_flattened().iter().enumerate().map(|(id, &blend)| {
                with(tile(id, Format::ARGB8888), |layer| (layer.pixel_alpha, layer.alpha) = blend)
            })),
        ),
        (
            "colour encodings",
            over_wallpaper(
                &mut (0..)
                    .zip(encodings)
                    .map(|(id, encoding)| with(tile(id, Format::NV12), |layer| layer.color_encoding = encoding)),
            ),
        ),
        ("transforms of a crop", Transform::ALL.into_iter().enumerate().map(turned).collect()),
        ("scaling", over_wallpaper(&mut scales.into_iter().map(scaled))),
    ]
}

/// Shows the gallery in each kind of buffer. `check` sees the name of each scene, and the places of its layers.
pub fn show_gallery(fixture: &mut Fixture, check: impl Fn(&str, &[String])) {
    for (name, layers) in gallery() {
        for is_shm in [false, true] {
            println!("{name}, shm: {is_shm}");
            let app = fixture.open(layers.iter().map(|&layer| (layer, is_shm)));
            fixture.assert_shows(&app);
            check(name, &fixture.places());
        }
    }
}

/// What is mostly covered or cropped away is not worth a copy.
pub fn are_all_on_planes(places: &[String], shm: ShmMode) -> bool {
    places
        .iter()
        .all(|place| ["plane", "underlay"].contains(&&**place) || shm == ShmMode::Copy && place == "copy_costs_more")
}

#[test]
fn the_gallery_is_right_on_planes() {
    for shm in [ShmMode::Import, ShmMode::Copy] {
        let mut fixture = Fixture::simulated("generic", Policy { shm, ..PLANES });
        show_gallery(&mut fixture, |_, places| assert!(are_all_on_planes(places, shm), "{places:?}"));
    }
}

#[test]
fn the_gallery_is_right_composited() {
    for mut fixture in Fixture::with_each_renderer("generic", NO_PLANES) {
        show_gallery(&mut fixture, |_, places| assert!(places.iter().all(|place| place == "planes_off")));
    }
}

#[test]
fn pictures_are_right_when_the_gpu_cannot_draw_in_the_scanout_buffer() {
    let mut fixture = Fixture::simulated_under(Validation::AsIfGpu, "generic", NO_PLANES);
    show_gallery(&mut fixture, |_, _| ());
    play_random_scene(&mut fixture, 300, 30);
}

#[test]
fn the_reference_notices_one_wrong_step() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let app = fixture.open([(wallpaper(), false)]);
    let (mut picture, expected) = (fixture.picture(0), super::reference::screen([&app.layers[0].painting], SCREEN));
    picture[321][1] ^= 1;
    assert!(super::reference::compare(&picture, &expected, SCREEN.width).unwrap_err().starts_with("(1, 1) is"));
}

pub fn random_layer(rng: &mut Rng, id: u64) -> Layer {
    let format = FORMATS[if rng.bool() { rng.usize(..2) } else { rng.usize(..FORMATS.len()) }];
    let mut layer = layer(id, format, [rng.i32(-60..280), rng.i32(-40..170), rng.i32(8..200), rng.i32(8..140)]);
    layer.pixel_alpha =
        [AlphaMode::PerPixelPremultiplied, AlphaMode::PerPixelPremultiplied, AlphaMode::PerPixel, AlphaMode::Opaque]
            [rng.usize(..4)];
    if rng.u8(..3) == 0 {
        reshape(rng, &mut layer);
    }
    layer
}

fn reshape(rng: &mut Rng, layer: &mut Layer) {
    let (x, y) = (f64::from(rng.u32(..16)) / 4.0, f64::from(rng.u32(..4)));
    let (x, width) = if rng.u8(..4) == 0 {
        (x, f64::from(layer.extent.width) - 4.0)
    } else {
        (x.floor(), f64::from(layer.extent.width) - x.floor())
    };
    layer.src = Crop { x, y, width, height: f64::from(layer.extent.height) - y };
    layer.transform = if rng.bool() { Transform::ALL[rng.usize(..8)] } else { Transform::Identity };
    layer.alpha = if rng.u8(..4) == 0 { 0.7 } else { 1.0 };
    let factor = [1.0, 1.0, 0.4, 1.6][rng.usize(..4)];
    let size =
        layer.transform.apply(crate::display::Extent::new((width * factor) as u32, (layer.src.height * factor) as u32));
    (layer.dst.width, layer.dst.height) = (size.width, size.height);
}

/// A seeded scene in which layers come, go, move, change shape and order, and are partly redrawn.
pub fn play_random_scene(fixture: &mut Fixture, seed: u64, frames: u32) {
    let rng = &mut Rng::with_seed(seed);
    let start: Vec<_> = rng.bool().then(wallpaper).into_iter().chain((0..6).map(|id| random_layer(rng, id))).collect();
    let mut app = fixture.open(start.into_iter().map(|layer| (layer, (layer.id + seed).is_multiple_of(2))));
    for frame in 0..frames {
        println!("seed {seed}, frame {frame}");
        fixture.assert_shows(&app);
        for _ in 0..rng.u8(1..4) {
            let at = rng.usize(..app.layers.len());
            match rng.u8(..10) {
                0 if app.layers.len() < 12 => {
                    fixture.add(&mut app, random_layer(rng, 100 + u64::from(frame)), rng.bool())
                }
                1 if app.layers.len() > 1 => app.layers.remove(at).scene_surface.subsurface.as_ref().unwrap().destroy(),
                2 => {
                    app.layers[at].scene_surface.subsurface.as_ref().unwrap().place_above(&app.window.surface);
                    app.layers[..=at].rotate_right(1);
                }
                3 => fixture.change(&mut app, at, |layer| reshape(rng, layer)),
                4 | 5 => fixture.change(&mut app, at, |layer| {
                    (layer.dst.x, layer.dst.y) = (layer.dst.x + rng.i32(-25..25), layer.dst.y + rng.i32(-15..15))
                }),
                _ => {
                    let whole = Rect::from(app.layers[at].painting.layer.extent);
                    let damage = Rect::new(
                        rng.i32(0..whole.width as i32),
                        rng.i32(0..whole.height as i32),
                        rng.u32(1..60),
                        rng.u32(1..60),
                    );
                    fixture.repaint(&mut app, at, damage.intersection(whole).unwrap());
                }
            }
        }
        fixture.frame(&mut app);
    }
}

#[test]
fn changing_scenes_are_right_in_every_frame_on_every_profile() {
    for (seed, profile) in (0..).zip(Profile::built_in_names()) {
        for mut fixture in Fixture::with_each_renderer(profile, PLANES) {
            [seed, seed + 100].into_iter().for_each(|seed| play_random_scene(&mut fixture, seed, 30));
            assert_eq!(fixture.controller().counts().refused_commits, 0, "{profile}");
        }
    }
}

#[test]
fn changing_scenes_are_right_in_every_frame_composited() {
    for mut fixture in Fixture::with_each_renderer("generic", NO_PLANES) {
        (200..204).for_each(|seed| play_random_scene(&mut fixture, seed, 40));
    }
}

/// A busy video under a dozen translucent widgets, more than any controller here has planes for.
pub fn show_underlay(fixture: &mut Fixture) {
    let widgets =
        (0..12).map(|id| layer(id, Format::ARGB8888, [id as i32 % 4 * 70 + 20, id as i32 / 4 * 55 + 15, 60, 45]));
    let mut layers: Vec<_> =
        [wallpaper(), layer(50, Format::NV12, [40, 30, 240, 136])].into_iter().chain(widgets).collect();
    // No plane shrinks this far, or at all on vkms.
    layers[2..].iter_mut().for_each(|widget| (widget.extent.width, widget.src.width) = (600, 600.0));
    let mut app = fixture.open(layers.into_iter().map(|layer| (layer, false)));
    fixture.animate(&mut app, 1);
    let before = fixture.status().counts.composited_frames;
    fixture.animate(&mut app, 1);
    assert_eq!((&*fixture.places()[1], &fixture.places()[2..]), ("underlay", &vec!["scale".to_owned(); 12][..]));
    assert_eq!(fixture.status().counts.composited_frames, before, "the GPU sleeps while the video plays");
    fixture.assert_shows(&app);
}

#[test]
fn a_video_under_a_dozen_widgets_is_an_underlay() {
    ["vkms", "intel-gen9", "amd-dcn"]
        .into_iter()
        .flat_map(|profile| Fixture::with_each_renderer(profile, PLANES))
        .for_each(|mut fixture| show_underlay(&mut fixture));
}

#[test]
fn only_damage_is_redrawn() {
    Fixture::with_each_renderer("generic", NO_PLANES).for_each(redraw_a_spot);
}

fn redraw_a_spot(mut fixture: Fixture) {
    let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::ARGB8888, [10, 10, 200, 100]), true)]);
    let mut redrawn = || {
        let before = fixture.status().counts.composited_pixels;
        fixture.repaint(&mut app, 1, Rect::new(5, 5, 20, 10));
        fixture.frame(&mut app);
        fixture.assert_shows(&app);
        fixture.status().counts.composited_pixels - before
    };
    // The first frame finds the other buffer a whole scene behind.
    assert_eq!([redrawn(), redrawn(), redrawn()], [320 * 200, 200, 200]);
}
