//! The CPU renderer with each instruction set, and when it stands in for Vulkan. The picture tests run on it too.

use std::time::Duration;

use fastrand::Rng;
use fearless_simd::Level;

use super::fixture::{Fixture, NO_PLANES, NODE, SCREEN, layer, wallpaper};
use super::formats::{source_of, tiles, yuv_formats};
use super::pictures::{gallery, random_layer};
use super::reference::{self, Painting};
use crate::display::{Buffer, Extent, Format, Modifier, Rect, Transform};
use crate::plan::Layer;
use crate::render::{
    CpuRenderer, DamageLog, GpuFault, Region, Renderer, RendererKind, Source, Step, Target, Validation, VulkanRenderer,
};

/// Every level that this CPU has. On arm64 that is NEON.
pub fn levels() -> Vec<Level> {
    let best = Level::new();
    #[cfg(target_arch = "aarch64")]
    assert!(best.as_neon().is_some());
    let mut levels = vec![best, Level::baseline()];
    #[cfg(target_arch = "x86_64")]
    levels.extend([best.as_sse4_2().map(Level::Sse4_2), best.as_avx2().map(Level::Avx2)].into_iter().flatten());
    levels.dedup_by_key(|level| std::mem::discriminant(level));
    levels
}

fn draw(renderer: &mut dyn Renderer, layers: &[(Layer, &Source)], target: &mut Target, whole: Extent) {
    let damage = DamageLog::default();
    let steps: Vec<_> = layers.iter().map(|(layer, source)| Step::Draw { layer, source, damage: &damage }).collect();
    let fence = renderer.render(target, &steps, &Region::from_iter([whole.into()]), true).unwrap();
    assert!(fence.is_none_or(|fence| fence.wait(Duration::from_secs(60))));
}

/// Draws over noise, which must not show through.
pub fn picture(
    renderer: &mut dyn Renderer,
    paintings: &[Painting],
    (format, extent): (Format, Extent),
    is_tinted: bool,
) -> Vec<u32> {
    let buffer = Buffer::in_shared_memory(extent, format).unwrap();
    buffer.write(0, |bytes, _| Rng::with_seed(1).fill(bytes)).unwrap();
    let sources: Vec<_> = paintings.iter().map(source_of).collect();
    let layers: Vec<_> = paintings.iter().map(|painting| painting.layer).zip(&sources).collect();
    let mut target = Target::new(&buffer, false);
    target.is_tinted = is_tinted;
    draw(renderer, &layers, &mut target, extent);
    let size = format.bytes_per_sample()[0] as usize;
    let read = |bytes: &[u8], stride: usize| {
        let rows = bytes.chunks(stride).take(extent.height as usize);
        let pixels = rows.flat_map(|row| row.chunks(size).take(extent.width as usize));
        pixels.map(|pixel| pixel.iter().rev().fold(0, |word, &byte| word << 8 | u32::from(byte))).collect()
    };
    buffer.read(0, read).unwrap()
}

fn assert_right(level: Level, layers: Vec<Layer>, extent: Extent) {
    let paintings: Vec<_> = layers.into_iter().map(Painting::new).collect();
    let words = picture(&mut CpuRenderer::with_level(level), &paintings, (Format::XRGB8888, extent), false);
    let rgb: Vec<_> = words.iter().map(|word| [16, 8, 0].map(|shift| (word >> shift) as u8)).collect();
    reference::compare(&rgb, &reference::screen(&paintings, extent), extent.width).unwrap();
}

#[test]
fn only_a_frame_that_would_be_late_gets_more_threads_and_it_looks_the_same() {
    let mut rng = Rng::with_seed(7);
    let paintings: Vec<_> = (0..12).map(|id| Painting::new(random_layer(&mut rng, id))).collect();
    let sources: Vec<_> = paintings.iter().map(source_of).collect();
    let layers: Vec<_> = paintings.iter().map(|painting| painting.layer).zip(&sources).collect();
    let [calm, hurried] = [Duration::from_secs(3600), Duration::from_nanos(1)].map(|limit| {
        let buffer = Buffer::in_shared_memory(SCREEN, Format::XRGB8888).unwrap();
        let (mut renderer, mut target) = (CpuRenderer::default(), Target::new(&buffer, false));
        (renderer.max_threads, target.time_limit) = (Some(3), Some(limit));
        draw(&mut renderer, &layers, &mut target, SCREEN);
        buffer.write(0, |bytes, _| bytes.fill(0x55)).unwrap();
        draw(&mut renderer, &layers, &mut target, SCREEN);
        (renderer.threads, buffer.read(0, |bytes, _| bytes.to_vec()).unwrap())
    });
    assert_eq!((calm.0, hurried.0), (1, 3));
    assert!(calm.1 == hurried.1);
}

#[test]
fn every_instruction_set_draws_every_format_rightly() {
    for level in levels() {
        let scenes = gallery().into_iter().map(|(name, layers)| (name.to_owned(), layers));
        for (name, layers) in scenes.chain(yuv_formats().into_iter().map(|format| (format.to_string(), tiles(format))))
        {
            println!("{level:?}: {name}");
            assert_right(level, layers, SCREEN);
        }
        for seed in 0..10 {
            println!("{level:?}: seed {seed}");
            let rng = &mut Rng::with_seed(seed);
            assert_right(level, (0..6).map(|id| random_layer(rng, id)).collect(), SCREEN);
        }
    }
}

#[test]
fn layers_wider_than_a_tile_have_no_seams() {
    let screen = Extent::new(1100, 140);
    for (transform, format) in Transform::ALL.into_iter().zip([Format::ARGB8888, Format::NV12].into_iter().cycle()) {
        let turned = |id: u64, format: Format, size: Extent| {
            let mut layer = Layer::new(id, format, transform.apply(size));
            layer.transform = transform;
            layer.dst = Rect::new(3, 1, 1095, 137);
            layer
        };
        let [unscaled, shrunk] = [Extent::new(1095, 137), Extent::new(5000, 100)];
        let mut veil = turned(2, format, shrunk);
        veil.alpha = 0.5;
        let layers = vec![turned(0, Format::XRGB8888, unscaled), turned(1, Format::ARGB8888, unscaled)];
        assert_right(Level::new(), layers.clone(), screen);
        assert_right(Level::new(), [layers, vec![veil]].concat(), screen);
    }
}

#[test]
fn both_renderers_agree_in_every_target_format_with_its_alpha_and_tinted() {
    let mut vulkan = VulkanRenderer::new(None, Validation::Off).unwrap();
    let layers = [layer(1, Format::XRGB8888, [9, 9, 99, 99]), layer(2, Format::ARGB8888, [60, 60, 150, 100])];
    let paintings = layers.map(Painting::new);
    for (format, widths) in [
        (Format::XRGB8888, [8, 8, 8, 8]),
        (Format::XBGR8888, [8, 8, 8, 8]),
        (Format::XRGB2101010, [10, 10, 10, 2]),
        (Format::XBGR2101010, [10, 10, 10, 2]),
        (Format::RGB565, [5, 6, 5, 0]),
    ] {
        for is_tinted in [false, true] {
            let theirs = picture(&mut vulkan, &paintings, (format, SCREEN), is_tinted);
            let ours = picture(&mut CpuRenderer::default(), &paintings, (format, SCREEN), is_tinted);
            for (at, (mut theirs, mut ours)) in theirs.into_iter().zip(ours).enumerate() {
                for width in widths {
                    let mask = (1 << width) - 1;
                    let bound = if width > 2 { (2 * mask / 255).max(2) } else { 1 };
                    assert!(
                        (theirs & mask).abs_diff(ours & mask) <= bound,
                        "{format}, tinted: {is_tinted}, pixel {at}"
                    );
                    theirs >>= width;
                    ours >>= width;
                }
            }
        }
    }
}

#[test]
fn what_it_cannot_read_is_flat_grey_and_so_is_its_own_target() {
    let buffer = Buffer::in_shared_memory(SCREEN, Format::XRGB8888).unwrap();
    let tiled = Buffer::in_shared_memory(SCREEN, Format::XRGB8888).unwrap();
    let planes = tiled.planes().map(|(fd, layout)| (fd.try_clone_to_owned().unwrap().into(), layout));
    let tiled = Buffer::new(SCREEN, Format::XRGB8888, Modifier::UIF, planes).unwrap();
    for (source, is_display_only) in [(Source::new(tiled), true), (Source::new(buffer.clone()), false)] {
        buffer.paint(|_, _| 0).unwrap();
        draw(&mut CpuRenderer::default(), &[(wallpaper(), &source)], &mut Target::new(&buffer, true), SCREEN);
        assert_eq!(buffer.read(0, |bytes, _| bytes[..3].to_vec()).unwrap(), [64; 3]);
        assert_eq!((source.is_display_only(), source.error().is_none()), (is_display_only, true));
    }
}

#[test]
fn the_cpu_composites_until_vulkan_has_started() {
    let (mut fixture, gpu_gate) = Fixture::with_slow_gpu("primary-only");
    let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::ARGB8888, [9, 9, 99, 99]), true)]);
    fixture.assert_shows(&app);
    assert!(fixture.outputs().renderer.vulkan().is_none());

    drop(gpu_gate);
    assert!(fixture.outputs().renderer.done.wait(Duration::from_secs(60)));
    fixture.repaint(&mut app, 1, Rect::new(5, 5, 20, 10));
    fixture.frame(&mut app);
    fixture.assert_shows(&app);
    assert_ne!(fixture.outputs().renderer.vulkan().unwrap().take_counts().draws, 0);
}

#[test]
fn the_cpu_takes_over_from_a_gpu_that_keeps_being_lost() {
    let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Auto, Validation::Off), "generic", NO_PLANES);
    let mut app = fixture.open([(wallpaper(), true), (layer(1, Format::NV12, [9, 9, 99, 99]), false)]);
    assert_eq!(fixture.full_status().renderer, "vulkan");
    for _ in 0..5 {
        let fault = GpuFault::calls(0, 99, ash::vk::Result::ERROR_DEVICE_LOST);
        fixture.outputs().renderer.vulkan().unwrap().inject(fault);
        fixture.repaint(&mut app, 1, Rect::new(5, 5, 20, 10));
        fixture.frame(&mut app);
    }
    assert_eq!(fixture.full_status().renderer, "cpu");
    fixture.assert_shows(&app);
}

#[test]
fn the_first_composition_is_not_drawn_into_the_image_on_screen() {
    let mut fixture = Fixture::simulated_with(NODE, (RendererKind::Cpu, Validation::Off), "primary-only", NO_PLANES);
    let mut app = fixture.open([]);
    fixture.add(&mut app, wallpaper(), true);
    app.window.surface.commit();
    fixture.roundtrip(&mut app.client);
    fixture.run_until(|fixture| fixture.outputs().list[0].has_frame_in_flight());
    assert!(fixture.picture(0).iter().all(|&pixel| pixel == [0; 3]));
    fixture.settle();
    fixture.assert_shows(&app);
}

#[test]
fn neither_a_large_buffer_nor_a_new_card_waits_for_vulkan() {
    let (mut fixture, _gpu_gate) = Fixture::with_slow_gpu("generic");
    let mut wide = layer(1, Format::XRGB2101010, [0, 0, 5120, 16]);
    wide.dst.width = 160;
    let app = fixture.open([(wide, true)]);
    fixture.add_card("generic", NODE + 1);
    fixture.settle();
    fixture.assert_shows(&app);
    assert!(fixture.outputs().renderer.ready().is_none());
}
