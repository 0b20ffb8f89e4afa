//! Finds and loads the config file, and watches it with inotify.

use std::cell::Cell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::env::env_var;
use super::settings::Config;
use crate::text;

pub struct ConfigFile {
    /// The paths to try, in order of precedence.
    paths: Vec<PathBuf>,
    /// A missing file is an error, because the user gave its path or it has been loaded before.
    must_exist: Cell<bool>,
}

/// An inotify watch on the config file. Its descriptor becomes readable when the file may have changed.
pub struct Watch {
    inotify: OwnedFd,
    paths: Vec<PathBuf>,
    /// For each watch descriptor, the names in its folder that lead to the file.
    names: HashMap<i32, Vec<OsString>>,
}

impl ConfigFile {
    /// The file at `path`, or else at the XDG paths.
    pub fn new(path: Option<&Path>) -> Self {
        let own =
            env_var("XDG_CONFIG_HOME").map(PathBuf::from).or(std::env::home_dir().map(|home| home.join(".config")));
        let shared = env_var("XDG_CONFIG_DIRS").unwrap_or_else(|| "/etc/xdg".into());
        let xdg_paths =
            own.into_iter().chain(std::env::split_paths(&shared)).map(|dir| dir.join("overplane/config.toml"));
        Self {
            paths: path.map_or_else(|| xdg_paths.collect(), |path| vec![path.to_owned()]),
            must_exist: path.is_some().into(),
        }
    }

    pub fn load(&self) -> Result<Config> {
        let found = self.paths.iter().find(|path| path.symlink_metadata().is_ok());
        let Some(path) = found.or(self.paths.first().filter(|_| self.must_exist.get())) else {
            return Config::parse("").map_err(|cause| anyhow!(cause));
        };
        self.must_exist.set(true);
        let source = text::read(path).map_err(|cause| anyhow!(cause))?;
        Config::parse(&source).map_err(|cause| anyhow!("{}: {cause}", path.display()))
    }

    pub fn watch(&self) -> Result<Watch> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).context("cannot watch the config")?;
        let paths = self.paths.iter().filter_map(|path| std::path::absolute(path).ok()).collect();
        let mut watch = Watch { inotify, paths, names: HashMap::new() };
        watch.add_watches();
        Ok(watch)
    }
}

impl Watch {
    /// Reads the pending inotify events, and returns whether any concerned the file.
    pub fn has_changed(&mut self) -> bool {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut has_changed = false;
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            let names = self.names.get(&event.wd()).into_iter().flatten();
            // An event without a name is about a folder itself, or is `IN_Q_OVERFLOW`: others were lost.
            has_changed |=
                event.file_name().is_none_or(|name| names.into_iter().any(|own| own.as_bytes() == name.to_bytes()));
        }
        if has_changed {
            self.add_watches();
        }
        has_changed
    }

    /// Watches folders and not the file, because editors save by renaming. For a folder that does not exist yet,
    /// its nearest existing ancestor is watched. For a symlink, both the link and its target are.
    fn add_watches(&mut self) {
        self.names.clear();
        let targets: Vec<PathBuf> = self.paths.iter().filter_map(|path| path.canonicalize().ok()).collect();
        for path in self.paths.iter().chain(&targets) {
            let watched = path.ancestors().find_map(|step| {
                let mut flags = WatchFlags::CREATE | WatchFlags::MOVED_TO | WatchFlags::MASK_ADD;
                flags.set(WatchFlags::CLOSE_WRITE | WatchFlags::DELETE, step == path);
                Some((inotify::add_watch(&self.inotify, step.parent()?, flags).ok()?, step.file_name()?))
            });
            if let Some((folder, name)) = watched {
                self.names.entry(folder).or_default().push(name.to_owned());
            }
        }
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}
