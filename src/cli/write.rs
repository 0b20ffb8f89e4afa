//! Writes results to standard output and to files.

use std::io::Write as _;
use std::path::Path;

use anyhow::{Context as _, Result};

use crate::frame::Screenshot;
use crate::text::printing;

pub fn print<T: serde::Serialize>(as_json: bool, value: &T, describe: impl FnOnce(&T) -> String) -> Result<()> {
    write_out(&if as_json { printing::json(value)? } else { describe(value) })
}

pub fn write_out(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        // The reader has closed the pipe, as `head` does. That is no error.
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn save_png(screenshot: &Screenshot, path: &Path) -> Result<()> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, screenshot.extent.width, screenshot.extent.height);
    encoder.set_color(png::ColorType::Rgb);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&screenshot.rgb)?;
    writer.finish()?;
    write_file(path, bytes)
}

pub fn write_file(path: &Path, bytes: impl AsRef<[u8]>) -> Result<()> {
    std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}
