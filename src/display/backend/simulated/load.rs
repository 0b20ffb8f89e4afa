//! Finds a profile by its name or path, and reads it in whichever format it has.

use std::path::Path;

use super::profile::Profile;
use super::{drm_info, profile_file};
use crate::display::error::{Error, Result};
use crate::text;

macro_rules! built_in {
    ($($name:literal)+) => { [$(($name, include_str!(concat!("../../../../config/profiles/", $name, ".toml")))),+] };
}
const BUILT_IN: &[(&str, &str)] = &built_in!(
    "generic" "intel-gen9" "intel-gen12" "amd-dcn" "rpi3" "rpi4" "rpi5" "rk3568" "rk3588" "am62" "imx8mp" "a64" "sdm845"
    "virtio-gpu" "primary-only" "vkms"
);

impl Profile {
    /// The names of the profiles that are built in.
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        BUILT_IN.iter().map(|&(name, _)| name)
    }

    /// Loads a TOML profile or the output of `drm_info -j` by its path or, if there is no such file, a built-in profile
    /// by its name.
    pub fn load(name_or_path: impl AsRef<Path>) -> Result<Self> {
        let path = name_or_path.as_ref();
        if let Some((_, text)) = BUILT_IN.iter().find(|(name, _)| path.as_os_str().eq_ignore_ascii_case(name))
            && !path.is_file()
        {
            return text.parse();
        }
        if !path.exists() {
            let names = Self::built_in_names().collect::<Vec<_>>().join(", ");
            return Err(Error::Parse(format!("{} is neither a file nor a built-in profile ({names})", path.display())));
        }
        text::read(path)
            .map_err(Error::Parse)?
            .parse()
            .map_err(|error| Error::Parse(format!("{}: {error}", path.display())))
    }
}

impl std::str::FromStr for Profile {
    type Err = Error;

    /// Reads a TOML profile, or the output of `drm_info -j`.
    fn from_str(text: &str) -> Result<Self> {
        let profile =
            if text.trim_start().starts_with('{') { drm_info::parse(text) } else { profile_file::parse(text) };
        profile.and_then(|profile| profile.check().map(|()| profile)).map_err(Error::Parse)
    }
}
