//! Decoders' and cameras' formats, and the way that the renderer draws on each kind of driver.

use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use wayland_client::protocol::wl_shm::WlShm;

use super::fixture::{Fixture, NO_PLANES, PLANES, SCREEN, layer, wallpaper};
use super::process::open_vulkan;
use super::reference::{self, Painting};
use crate::bench::client::Flag;
use crate::display::{Buffer, Extent, Format, Modifier, OutputSpace, PlaneLayout, Rect, Transform};
use crate::frame::{Policy, ShmMode};
use crate::plan::Layer;
use crate::render::{
    Counts, DamageLog, GpuFault, Region, Renderer, Source, Step, Target, Validation, VulkanRenderer, known_formats,
};

pub fn yuv_formats() -> Vec<Format> {
    known_formats().filter(|format| format.subsampling().is_some()).collect()
}

/// A controller whose planes show all these formats.
fn controller_for(formats: &[Format], policy: Policy) -> Fixture {
    let generic = include_str!("../../config/profiles/generic.toml");
    let names = formats.iter().map(|format| format!("\"{format}\",")).filter(|name| !generic.contains(name));
    let profile = generic.replace("\"P010\",", &names.chain(["\"P010\",".to_owned()]).collect::<String>());
    Fixture::simulated(&profile, policy)
}

/// Of even and odd sizes, with an odd crop, and scaled and turned, each with another matrix or range.
pub fn tiles(format: Format) -> Vec<Layer> {
    let rects = [[4, 4, 64, 48], [80, 5, 61, 47], [150, 9, 75, 51], [9, 70, 90, 77], [240, 9, 1, 1], [250, 9, 3, 3]];
    let mut tiles: Vec<_> = (0..).zip(rects).map(|(id, rect)| layer(id, format, rect)).collect();
    (tiles[2].src, tiles[2].dst) = (Rect::new(3, 5, 69, 43).into(), Rect::new(151, 9, 69, 43));
    (tiles[3].transform, tiles[3].dst) = (Transform::ALL[1], Rect::new(9, 70, 131, 120));
    for (tile, name) in tiles.iter_mut().zip(["bt709-limited", "bt601-full", "bt2020-limited", "bt709-full"]) {
        tile.color_encoding = name.parse().unwrap();
    }
    tiles
}

fn show_every_yuv_format(fixture: &mut Fixture, place: &str) {
    for (format, is_shm) in yuv_formats().into_iter().flat_map(|format| [(format, false), (format, true)]) {
        println!("{format}, shm: {is_shm}");
        let mut app = fixture.open(tiles(format).into_iter().map(|tile| (tile, is_shm)));
        fixture.assert_shows(&app);
        assert_eq!(fixture.places()[..2], [place; 2]);
        // Damage that splits the pixels of a chroma sample, in each of the buffers that take turns.
        for damage in [Rect::new(3, 5, 8, 6), Rect::new(59, 45, 2, 2), Rect::new(21, 1, 1, 1)] {
            fixture.repaint(&mut app, 1, damage);
            fixture.frame(&mut app);
        }
        fixture.assert_shows(&app);
    }
}

#[test]
fn the_formats_of_decoders_and_cameras_are_offered() {
    use Format as F;
    let wanted = [F::NV12, F::NV21, F::NV16, F::NV61, F::NV24, F::YUV420, F::YVU420, F::YUYV, F::UYVY, F::P010];
    let offered = VulkanRenderer::new(None, Validation::Off).unwrap().source_formats();
    assert!(wanted.iter().all(|&format| offered.contains(&(format, Modifier::LINEAR))), "{offered:?}");
}

#[test]
fn every_yuv_format_is_right_composited() {
    for mut fixture in Fixture::with_each_renderer("generic", NO_PLANES) {
        show_every_yuv_format(&mut fixture, "planes_off");
    }
}

#[test]
fn every_yuv_format_is_right_on_planes() {
    for shm in [ShmMode::Import, ShmMode::Copy] {
        show_every_yuv_format(&mut controller_for(&yuv_formats(), Policy { shm, ..PLANES }), "plane");
    }
}

#[test]
fn chroma_lies_on_the_left_column_of_its_pixels_and_between_their_rows() {
    let composited = Fixture::with_each_renderer("generic", NO_PLANES);
    for mut fixture in [controller_for(&yuv_formats(), PLANES)].into_iter().chain(composited) {
        // Cb steps from 128 to 192 at the fifth column and at the fifth row. Blue is 64 + 1.772 (Cb - 128).
        let (sharp, across, down) = ([64, 64, 177, 177], [64, 121, 177, 177], [64, 92, 149, 177]);
        for (format, expected) in [
            (Format::NV12, [across, down]),
            (Format::YVU420, [across, down]),
            (Format::NV61, [across, sharp]),
            (Format::UYVY, [across, sharp]),
            (Format::NV24, [sharp, sharp]),
        ] {
            let mut video = layer(1, format, [0, 0, 63, 63]);
            video.color_encoding = "bt601-full".parse().unwrap();
            let mut app = fixture.open([(video, false)]);
            app.layers[0].painting.set_codes(|x, y| [64, if x < 4 && y < 4 { 128 } else { 192 }, 128]);
            let test_layer = &app.layers[0];
            test_layer.painting.write_to(&test_layer.buffers[0].pixels);
            test_layer.scene_surface.show(&test_layer.buffers[0], video.extent.into());
            fixture.frame(&mut app);
            let picture = fixture.picture(0);
            let blues = [1, SCREEN.width as usize].map(|step| [2, 3, 4, 5].map(|at| picture[at * step][2]));
            let mut pairs = blues.as_flattened().iter().zip(expected.as_flattened());
            assert!(pairs.all(|(actual, &expected)| actual.abs_diff(expected) <= 1), "{format}: {blues:?}");
        }
    }
}

/// The strides are those of GStreamer's `gst_video_format_info_extrapolate_stride`.
#[test]
fn shared_memory_has_its_planes_end_to_end_with_strides_in_proportion() {
    let mut fixture = Fixture::simulated("generic", NO_PLANES);
    for (format, strides) in [
        (Format::YUV420, &[62, 31, 31][..]),
        (Format::YVU420, &[61, 31, 31]),
        (Format::NV21, &[62, 62]),
        (Format::NV16, &[64, 64]),
        (Format::NV24, &[61, 122]),
        (Format::YUYV, &[126]),
    ] {
        let mut app = fixture.open([(layer(1, format, [10, 10, 61, 47]), true)]);
        app.layers[0].painting.repaint(Rect::new(0, 0, 61, 47), 7);
        let (file, mut end) = (tempfile::tempfile().unwrap(), 3);
        for (rows, stride) in app.layers[0].painting.memory().iter().zip(strides) {
            for row in rows {
                file.write_all_at(row, end).unwrap();
                end += stride;
            }
        }
        file.set_len(end).unwrap();
        let (handle, surface) = (&app.client.handle, &app.layers[0].scene_surface.surface);
        let pool = app.client.global::<WlShm>().unwrap().create_pool(file.as_fd(), end as i32, handle, ());
        let code = format.0.try_into().unwrap();
        surface.attach(Some(&pool.create_buffer(3, 61, 47, strides[0] as i32, code, handle, Flag::default())), 0, 0);
        surface.damage_buffer(0, 0, 61, 47);
        surface.commit();
        fixture.frame(&mut app);
        fixture.assert_shows(&app);
    }
}

/// A renderer with a target of its own, without a compositor.
struct Easel {
    renderer: VulkanRenderer,
    buffer: Buffer,
    target: Target,
}

impl Easel {
    fn new(validation: Validation, is_cached: bool) -> Self {
        let renderer = open_vulkan(validation).unwrap();
        let buffer = Buffer::in_shared_memory(SCREEN, Format::XRGB8888).unwrap();
        let target = Target::new(&buffer, is_cached);
        Self { renderer, buffer, target }
    }

    fn draw(
        &mut self,
        layers: &[(Layer, &Source)],
        log: &DamageLog<crate::display::BufferSpace>,
        damage: &[Rect<OutputSpace>],
    ) -> Counts {
        let steps: Vec<_> = layers.iter().map(|(layer, source)| Step::Draw { layer, source, damage: log }).collect();
        let damage = Region::from_iter(damage.iter().copied());
        let fence = self.renderer.render(&mut self.target, &steps, &damage, false).unwrap();
        assert!(fence.unwrap().wait(Duration::from_secs(60)));
        assert_eq!(self.renderer.validation_errors().load(std::sync::atomic::Ordering::Relaxed), 0);
        self.renderer.take_counts()
    }

    fn picture(&self) -> Vec<[u8; 3]> {
        let read = |bytes: &[u8], stride: usize| {
            let rows = bytes.chunks(stride).take(SCREEN.height as usize);
            let pixels = rows.flat_map(|row| &row.as_chunks::<4>().0[..SCREEN.width as usize]);
            pixels.map(|&[blue, green, red, _]| [red, green, blue]).collect()
        };
        self.buffer.read(0, read).unwrap()
    }

    fn assert_shows(&self, paintings: &[&Painting]) {
        reference::compare(&self.picture(), &reference::screen(paintings.iter().copied(), SCREEN), SCREEN.width)
            .unwrap();
    }
}

impl Drop for Easel {
    fn drop(&mut self) {
        self.renderer.finish();
    }
}

pub fn source_of(painting: &Painting) -> Source {
    let buffer = Buffer::in_shared_memory(painting.layer.extent, painting.layer.format).unwrap();
    painting.write_to(&buffer);
    Source::new(buffer)
}

#[test]
fn a_gpu_draws_scattered_damage_that_a_cpu_driver_copies() {
    let spots = || (0..60).map(|at| (at % 10 * 30, at / 10 * 30));
    for (validation, expected) in [
        // One upload, and one download because this GPU cannot draw in shared memory.
        (Validation::AsIfGpu, [(2, 1, 0), (2, 60, 1)]),
        (Validation::On, [(1, 0, 0), (60, 0, 0)]),
    ] {
        let (mut easel, mut painting, mut log) =
            (Easel::new(validation, true), Painting::new(wallpaper()), DamageLog::default());
        let whole = easel.draw(&[(wallpaper(), &source_of(&painting))], &log, &[SCREEN.into()]);
        for (x, y) in spots() {
            painting.repaint(Rect::new(x, y, 5, 5), 1);
        }
        log.record(spots().map(|(x, y)| Rect::new(x, y, 5, 5)).collect());
        let damage: Vec<_> = spots().map(|(x, y)| Rect::new(x, y, 5, 5)).collect();
        let scattered = easel.draw(&[(wallpaper(), &source_of(&painting))], &log, &damage);
        assert_eq!([whole, scattered].map(|counts| (counts.copies, counts.draws, counts.loads)), expected);
        easel.assert_shows(&[&painting]);
    }
}

#[test]
fn a_target_is_loaded_only_if_some_of_the_pass_is_not_replaced() {
    let (mut easel, log) = (Easel::new(Validation::AsIfGpu, true), DamageLog::default());
    let paintings =
        [layer(1, Format::NV12, [20, 20, 200, 100]), layer(2, Format::ARGB8888, [90, 70, 200, 100])].map(Painting::new);
    let sources = paintings.each_ref().map(source_of);
    let layers = [0, 1].map(|at| (paintings[at].layer, &sources[at]));
    let (one, other) = (Rect::new(80, 60, 50, 50), Rect::new(200, 150, 50, 30));
    let loads = [&[SCREEN.into()][..], &[one], &[one, other]].map(|damage| easel.draw(&layers, &log, damage).loads);
    assert_eq!(loads, [0, 0, 1]);
    easel.assert_shows(&paintings.each_ref());
}

#[test]
fn a_cpu_driver_blends_aside_from_memory_that_is_not_cached() {
    let painting = Painting::new(layer(1, Format::ARGB8888, [20, 20, 64, 64]));
    let staged = [true, false].map(|is_cached| {
        let mut easel = Easel::new(Validation::On, is_cached);
        let counts = easel.draw(&[(painting.layer, &source_of(&painting))], &DamageLog::default(), &[SCREEN.into()]);
        easel.assert_shows(&[&painting]);
        counts.staged
    });
    assert_eq!(staged, [0, 1]);
}

#[test]
fn the_gpu_is_not_given_a_stride_over_256_kib() {
    let painting = Painting::new(layer(1, Format::XRGB8888, [20, 20, 64, 4]));
    let memory = Buffer::in_shared_memory(Extent::new(1024, 512), Format::XRGB8888).unwrap();
    let fd = std::sync::Arc::new(memory.planes().next().unwrap().0.try_clone_to_owned().unwrap());
    let staged = [256 << 10, (256 << 10) + 4].map(|stride| {
        let planes = [(fd.clone(), PlaneLayout { offset: 0, stride })];
        let buffer = Buffer::new(painting.layer.extent, Format::XRGB8888, Modifier::LINEAR, planes).unwrap();
        painting.write_to(&buffer);
        let mut easel = Easel::new(Validation::On, true);
        let counts = easel.draw(&[(painting.layer, &Source::new(buffer))], &DamageLog::default(), &[SCREEN.into()]);
        easel.assert_shows(&[&painting]);
        counts.staged
    });
    assert_eq!(staged, [0, 1]);
}

#[test]
fn what_neither_gpu_nor_cpu_can_read_is_flat_grey_and_is_not_blamed_on_its_client() {
    let below = Painting::new(wallpaper());
    let mut easel = Easel::new(Validation::On, true);
    for (format, modifier) in [(Format::NV15, "LINEAR"), (Format::NV12, "SAND128_96"), (Format::ARGB8888, "UIF")] {
        let video = layer(1, format, [20, 30, 128, 64]);
        let memory = Buffer::in_shared_memory(video.extent, format).unwrap();
        let planes = memory.planes().map(|(fd, layout)| (fd.try_clone_to_owned().unwrap().into(), layout));
        let source = Source::new(Buffer::new(video.extent, format, modifier.parse().unwrap(), planes).unwrap());
        easel.draw(&[(below.layer, &source_of(&below)), (video, &source)], &DamageLog::default(), &[SCREEN.into()]);
        assert!(source.is_display_only() && source.error().is_none(), "{format}");

        let mut expected = reference::screen([&below], SCREEN);
        for row in expected.chunks_mut(SCREEN.width as usize).skip(30).take(64) {
            row[20..148].fill(([64.0 / 255.0; 3], true));
        }
        reference::compare(&easel.picture(), &expected, SCREEN.width).unwrap();
    }
}

#[test]
#[ignore = "needs the lab"]
fn the_gpu_copies_from_a_dma_buf_that_it_cannot_sample_but_for_the_last_page() {
    let (device, _kernel) = super::kernel::Kernel::open(super::kernel::vkms());
    let painting = Painting::new(layer(1, Format::XRGB8888, [20, 20, 128, 63]));
    let image = device.allocate(painting.layer.extent, Format::XRGB8888).unwrap();
    painting.write_to(image.buffer());
    let (mut easel, source) = (Easel::new(Validation::AsIfGpu, true), Source::new(image.buffer().clone()));
    easel.renderer.inject(GpuFault::calls(0, 1, ash::vk::Result::ERROR_INVALID_DRM_FORMAT_MODIFIER_PLANE_LAYOUT_EXT));
    easel.renderer.try_import(&source).unwrap();
    let counts = easel.draw(&[(painting.layer, &source)], &DamageLog::default(), &[SCREEN.into()]);
    // One copy from the dma-buf, one of its last rows, and the download of the target.
    assert_eq!((counts.copies, counts.staged), (3, 2));
    easel.assert_shows(&[&painting]);
}

#[test]
#[ignore = "needs the lab"]
fn yuv_is_right_on_the_kernels_planes_and_imported_as_a_gpu_does() {
    for (validation, policy) in [(Validation::On, PLANES), (Validation::AsIfGpu, NO_PLANES)] {
        let mut fixture = Fixture::kms_under(validation, policy);
        for formats in [[Format::YUV420, Format::NV21, Format::NV16], [Format::YVU420, Format::NV24, Format::UYVY]] {
            let tile = |(id, format): (i32, Format)| (layer(id as u64, format, [id * 100, 20, 95, 63]), false);
            let app = fixture.open((0..).zip(formats).map(tile));
            fixture.assert_shows(&app);
            assert_eq!(fixture.places()[0], if policy.no_planes.is_none() { "plane" } else { "planes_off" });
        }
    }
}
