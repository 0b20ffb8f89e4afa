//! Shows a trial, and judges it.
//!
//! The planes under test lie in a band at the top of the screen. Beneath that, the primary plane shows what the CPU
//! renderer makes of the same layers. So whoever watches sees two bands that must look alike.

use std::time::Duration;

use anyhow::{Context as _, Result, ensure};
use glam::{Vec2, Vec3, Vec4};

use super::reference::{Outcome, TIMEOUT, Tolerance, draw, placed, rgb_of};
use super::trials::{Planes, Trial};
use super::witness::Witness;
use crate::bench::client::fill;
use crate::display::{self, Buffer, Device, Error, Event, Extent, Flip, Format, Image, Mode, PlaneKind, Present, Rect};
use crate::frame::{planes_for, present_of};
use crate::plan::{Layer, Slot};
use crate::render::{CpuRenderer, Renderer};

const SMALLEST_MODE: Extent = Extent::new(240, 160);
const PROGRESS_HEIGHT: u32 = 8;

pub struct Stage {
    pub device: Device,
    pub mode: Mode,
    pub witness: Witness,
    pub(super) planes: Planes,
    /// From 0 to 1.
    pub(super) progress: f32,
    /// How long a trial stays on screen if nothing can judge it.
    pub(super) viewing_time: Duration,
    /// The formats that a plane lists and has refused, each with the index of that plane.
    pub(super) refused_formats: Vec<(u32, Format)>,
    /// The layer of the primary plane, and its two images, of which the first is on screen.
    pub(super) backdrop: Layer,
    backdrops: [Image; 2],
    can_reorder: bool,
    /// One grey pixel and one white one.
    swatches: [Buffer; 2],
}

impl Stage {
    /// Turns the display on. There is no witness until one is set.
    pub fn new(device: &Device, mode: Mode) -> Result<Self> {
        let screen = mode.extent();
        ensure!(SMALLEST_MODE.fits_in(screen), "the patterns need a mode of {SMALLEST_MODE} or more");
        device.acquire_display(mode.display())?;
        let mut all = planes_for(device, mode)?;
        all.retain(|plane| device.is_plane_available(plane.plane_index, mode.display()));
        all.sort_by_key(|plane| {
            (plane.features.kind != PlaneKind::Primary, *plane.features.zpos.start(), plane.features.kind)
        });
        // A primary plane of another CRTC is no use as an overlay here.
        let primary =
            all.first().filter(|plane| plane.features.kind == PlaneKind::Primary).map(|plane| plane.plane_index);
        all.retain(|plane| plane.features.kind != PlaneKind::Primary || Some(plane.plane_index) == primary);
        let planes = Planes { all, screen, band: Extent::new(screen.width, (screen.height / 3).min(96) & !1) };
        let backdrop = primary.and_then(|_| planes.plain_layer(&planes.all[0])).context("there is no primary plane")?;
        let swatch = |color: u32| {
            let buffer = Buffer::in_shared_memory(Extent::new(1, 1), Format::XRGB8888)?;
            buffer.paint(|_, _| color).map(|()| buffer)
        };
        let mut stage = Self {
            can_reorder: device
                .displays()
                .iter()
                .any(|own| own.display == mode.display() && own.plane_reorder_possible),
            backdrops: [device.allocate(screen, backdrop.format)?, device.allocate(screen, backdrop.format)?],
            swatches: [swatch(0x60_6060)?, swatch(0xff_ffff)?],
            device: device.clone(),
            mode,
            witness: Witness::Eye,
            planes,
            progress: 0.0,
            viewing_time: Duration::ZERO,
            refused_formats: Vec::new(),
            backdrop,
        };
        stage.flip_backdrop().context("cannot turn the display on")?;
        Ok(stage)
    }

    pub(super) fn try_trial(&mut self, trial: &Trial) -> Result<Outcome> {
        let prepare = |&(plane, layer): &(u32, Layer)| {
            let image = match trial.is_shm {
                true => self.device.import(&Buffer::in_shared_memory(layer.extent, layer.format)?)?,
                false => self.device.allocate(layer.extent, layer.format)?,
            };
            Ok((plane, layer, image))
        };
        let Ok(shown) = trial.layers.iter().map(prepare).collect::<display::Result<Vec<_>>>() else {
            return Ok(Outcome::Refused);
        };
        if trial.is_shm {
            // The controller has scanned the buffer out before the CPU draws in it, as when a client reuses one.
            let _ = self.present_of(&shown).and_then(|present| self.flip(present));
        }
        for (_, layer, image) in &shown {
            self.paint(image.buffer(), layer)?;
        }
        let truth: Vec<_> = shown.iter().map(|(_, layer, image)| (*layer, image.buffer())).collect();
        let outcome = self.judge(&shown, &truth)?;
        if let (Outcome::Refused, [(plane, layer)]) = (&outcome, &trial.layers[..])
            && self.planes.all.iter().any(|own| self.planes.layer(own, layer.format) == Some(*layer))
            && !trial.is_shm
        {
            self.refused_formats.push((*plane, layer.format));
        }
        let is_expected = trial.is_shm && !self.device.info().is_coherent && matches!(outcome, Outcome::Wrong(_));
        Ok(if is_expected { Outcome::Stale } else { outcome })
    }

    /// Draws two rows of colour bars of which the lower is offset, so that any turn or mirroring shows. If the layer
    /// has alpha, the lower row is half transparent.
    pub(super) fn paint(&self, buffer: &Buffer, layer: &Layer) -> Result<()> {
        let is_fullscreen = layer.extent == self.planes.screen;
        let extent =
            if is_fullscreen { Extent::new(SMALLEST_MODE.width, 2 * self.planes.band.height) } else { layer.extent };
        let size =
            Vec2::new(extent.width as f32, (if is_fullscreen { self.planes.band } else { extent }).height as f32);
        fill(buffer, &Layer { extent, ..*layer }, |at| {
            let is_lower = at.y % size.y >= size.y / 2.0;
            let column = (at.x / size.x * 8.0) as usize % 8;
            let bar = [7, 6, 3, 2, 5, 4, 1, 0][if is_lower { (column + 3) % 8 } else { column }];
            let color = Vec3::from([4, 2, 1].map(|bit| if bar & bit == 0 { 0.1 } else { 0.8 }));
            Vec4::from((color, if is_lower && layer.alpha_mode().is_per_pixel() { 0.5 } else { 1.0 }))
        })
    }

    /// Shows these images on their planes, and compares the band with what the layers of `truth` should look like.
    pub(super) fn judge(&mut self, shown: &[(u32, Layer, Image)], truth: &[(Layer, &Buffer)]) -> Result<Outcome> {
        let expected = self.reference(&mut CpuRenderer::default(), truth)?;
        self.draw_backdrop(None, &expected)?;
        let tested = self.present_of(shown).and_then(|present| self.device.test(&present).map(|()| present));
        let present = match tested {
            Ok(present) => present,
            Err(error @ (Error::NotMaster | Error::DeviceLost | Error::OutOfDate)) => return Err(error.into()),
            Err(_) => {
                self.backdrops.swap(0, 1);
                return Ok(Outcome::Refused);
            }
        };
        if let Err(error) = self.flip(present) {
            return Ok(Outcome::Wrong(format!("it passed its test commit, and then {error}")));
        }
        let layers = || truth.iter().map(|(layer, _)| layer).chain([&self.backdrop]);
        let tolerance = Tolerance::of(layers());
        if let Some(picture) = self.witness.picture(self.mode, self.planes.band)? {
            return Ok(tolerance.compare(&picture, &rgb_of(&expected)?, self.planes.band));
        }
        let is_backdrop_shown = shown.iter().all(|&(plane, ..)| plane != self.planes.all[0].plane_index);
        if is_backdrop_shown && let Some(checksum) = self.witness.checksum()? {
            self.draw_backdrop(Some(&expected), &expected)?;
            self.flip_backdrop()?;
            match self.witness.checksum()? == Some(checksum) {
                true => return Ok(Outcome::Right),
                false if tolerance.is_exact() => {
                    return Ok(Outcome::Wrong("its checksum is not the reference's".to_owned()));
                }
                // A checksum cannot tell rounding from a fault.
                false => self.flip(self.present_of(shown)?).map(drop)?,
            }
        }
        self.device.wait(self.viewing_time)?;
        Ok(Outcome::Unseen)
    }

    /// The band as `renderer` draws it, with these layers over the backdrop's grey.
    pub(super) fn reference(&self, renderer: &mut dyn Renderer, layers: &[(Layer, &Buffer)]) -> Result<Buffer> {
        let band = self.planes.band;
        let buffer = Buffer::in_shared_memory(band, Format::XRGB8888)?;
        let has_backdrop = layers.iter().all(|(layer, _)| layer.dst.extent() != self.planes.screen);
        let grey = has_backdrop.then(|| placed(&self.swatches[0], band.into()));
        draw(renderer, &buffer, band.into(), &grey.into_iter().chain(layers.iter().copied()).collect::<Vec<_>>())?;
        Ok(buffer)
    }

    /// Draws the backdrop that is not on screen, and makes it the first. Its upper band is grey, unless one is given.
    fn draw_backdrop(&mut self, upper: Option<&Buffer>, lower: &Buffer) -> Result<()> {
        let Extent { width, height } = self.planes.band;
        let row = |number: i32, width: u32, rows: u32| Rect::new(0, number * height.cast_signed(), width, rows);
        let done = (self.progress * width as f32) as u32;
        let layers = [
            placed(upper.unwrap_or(&self.swatches[0]), row(0, width, height)),
            placed(lower, row(1, width, height)),
            placed(&self.swatches[1], row(2, done.max(1), PROGRESS_HEIGHT)),
        ];
        self.backdrops.swap(0, 1);
        draw(
            &mut CpuRenderer::default(),
            self.backdrops[0].buffer(),
            row(0, width, 2 * height + PROGRESS_HEIGHT),
            &layers,
        )
    }

    /// These images on their planes, over the backdrop unless one of them takes its plane.
    pub(super) fn present_of(&self, shown: &[(u32, Layer, Image)]) -> display::Result<Present> {
        let primary = self.planes.all[0].plane_index;
        let backdrop = (primary, self.backdrop, self.backdrops[0].clone());
        let stack = shown.iter().all(|&(plane, ..)| plane != primary).then_some(&backdrop).into_iter().chain(shown);
        let slot = |(height, &(plane, layer, _)): (u32, &(u32, Layer, Image))| Slot {
            plane,
            stack_index: self.can_reorder.then_some(height),
            index: None,
            layer,
        };
        let slots: Vec<Slot> = (0..).zip(stack.clone()).map(slot).collect();
        present_of(&self.device, self.mode, &slots, stack.map(|(.., image)| image.clone()))
    }

    pub(super) fn flip_backdrop(&mut self) -> display::Result<Flip> {
        self.flip(self.present_of(&[])?)
    }

    /// Presents, and waits for the page flip.
    fn flip(&self, present: Present) -> display::Result<Flip> {
        let wanted = self.device.present(present)?.id;
        loop {
            let events = self.device.wait(TIMEOUT)?;
            if events.is_empty() {
                return Err(Error::Timeout);
            }
            for event in events {
                match event {
                    Event::Presented { id, flip } if id == wanted => return Ok(flip),
                    Event::Failed { id, error } if id == wanted => return Err(error),
                    Event::Discarded { id } if id == wanted => return Err(Error::OutOfDate),
                    _ => {}
                }
            }
        }
    }
}
