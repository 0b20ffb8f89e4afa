//! `overplane vulkan-run`: starts a Vulkan program with our `VK_KHR_display` layer enabled.

use std::ffi::OsString;
use std::os::unix::process::CommandExt as _;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context as _, Result, bail, ensure};

use super::backend::{Backend, DeviceArgs, Purpose};
use crate::config::env_var;
use crate::server::control::runtime_dir;

const MANIFEST: &str = include_str!("../../packaging/layer.json");
const LIBRARY: &str = "liboverplane_layer.so";

#[derive(Debug, clap::Args)]
pub struct VulkanRunArgs {
    #[command(flatten)]
    device: DeviceArgs,
    /// On the virtual backend, save each new picture in this folder
    #[arg(long, value_name = "DIR")]
    capture: Option<PathBuf>,
    /// The program
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// Finds the layer's library: beside the executable in a build tree, or under the same prefix when installed.
fn library() -> Result<PathBuf> {
    let own = std::env::current_exe()?;
    let dir = own.parent().unwrap_or(&own);
    let places = [dir.to_owned(), dir.with_file_name("lib/overplane"), dir.with_file_name("lib")];
    places.iter().map(|place| place.join(LIBRARY)).find(|path| path.is_file()).with_context(|| {
        let places = places.iter().map(|place| place.display().to_string()).collect::<Vec<_>>().join(", ");
        format!("the layer's library, {LIBRARY}, is in none of {places}. `cargo build --release --package overplane-layer` makes it")
    })
}

/// Writes the manifest, and returns the data folder in which the Vulkan loader will find it.
fn install_manifest() -> Result<PathBuf> {
    let library = library()?;
    let mut manifest = serde_json::from_str::<serde_json::Value>(MANIFEST)?;
    manifest["layer"]["library_path"] =
        library.to_str().context("the path of the layer's library is not UTF-8")?.into();
    // Each library has its own folder, so that two builds do not overwrite each other's manifest.
    let data = runtime_dir()?.join("overplane-layer").join(library.strip_prefix("/").unwrap_or(&library));
    let dir = data.join("vulkan/implicit_layer.d");
    let write = || -> Result<()> {
        std::fs::create_dir_all(&dir)?;
        let file = tempfile::NamedTempFile::new_in(&dir)?;
        serde_json::to_writer_pretty(&file, &manifest)?;
        Ok(file.persist(dir.join("VkLayer_OVERPLANE_display.json")).map(drop)?)
    };
    write().with_context(|| format!("cannot write the layer's manifest in {}", dir.display())).map(|()| data)
}

/// Replaces this process with the program, and so returns only on an error.
pub fn vulkan_run(args: &VulkanRunArgs) -> Result<u8> {
    let is_supported = !matches!(args.device.backend, Backend::Window | Backend::Vulkan);
    ensure!(is_supported, "vulkan-run takes the backend kms or virtual");
    ensure!(args.device.mode.is_none(), "--mode is not for vulkan-run, as the program chooses its own");
    let Some((program, arguments)) = args.command.split_first() else { bail!("there is no program to run") };
    let data_dirs = env_var("XDG_DATA_DIRS").unwrap_or_else(|| "/usr/local/share:/usr/share".into());
    let mut command = Command::new(program);
    command.args(arguments).env("OVERPLANE_LAYER", "1").env_remove("OVERPLANE_PROFILE").env_remove("OVERPLANE_DEVICE");
    let data_dirs = [install_manifest()?].into_iter().chain(std::env::split_paths(&data_dirs));
    command.env("XDG_DATA_DIRS", std::env::join_paths(data_dirs)?);

    // The device is opened here only to be found and checked, and is closed again before the program starts.
    match args.device.open(Purpose::Query)?.path {
        Some(card) => {
            ensure!(args.capture.is_none(), "--capture is for the virtual backend");
            command.env("OVERPLANE_DEVICE", card);
        }
        None => {
            let profile = args.device.profile().to_owned();
            command
                .env("OVERPLANE_PROFILE", profile.canonicalize().ok().filter(|path| path.is_file()).unwrap_or(profile));
        }
    }
    if let Some(dir) = &args.capture {
        std::fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        command.env("OVERPLANE_CAPTURE", dir.canonicalize()?);
    }
    Err(command.exec()).with_context(|| format!("cannot run {}", program.display()))
}
