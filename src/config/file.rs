//! Finds and loads the config file, and watches it with inotify.

use std::cell::Cell;
use std::collections::HashMap;
use std::ffi::OsString;
use std::io::ErrorKind;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt as _;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, anyhow};
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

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
            has_changed |= match (self.names.get(&event.wd()), event.file_name()) {
                (Some(names), Some(name)) => names.iter().any(|own| own.as_bytes() == name.to_bytes()),
                // The folder itself has gone.
                (Some(_), None) => true,
                (None, _) => event.events().contains(ReadFlags::QUEUE_OVERFLOW),
            };
        }
        if has_changed {
            self.add_watches();
        }
        has_changed
    }

    /// Watches folders and not the file, because editors save by renaming, and deployments swap symbolic links.
    fn add_watches(&mut self) {
        let old = std::mem::take(&mut self.names);
        for step in self.paths.iter().flat_map(|path| links_and_end(path)) {
            let mut flags = WatchFlags::CREATE | WatchFlags::MOVED_TO | WatchFlags::MASK_ADD;
            // A missing step may lie in a busy folder such as the home, whose every write would wake us.
            flags.set(WatchFlags::CLOSE_WRITE | WatchFlags::DELETE, step.exists());
            if let (Some(folder), Some(name)) = (step.parent(), step.file_name())
                && let Ok(watch) = inotify::add_watch(&self.inotify, folder, flags)
            {
                self.names.entry(watch).or_default().push(name.to_owned());
            }
        }
        for watch in old.into_keys().filter(|watch| !self.names.contains_key(watch)) {
            let _ = inotify::remove_watch(&self.inotify, watch);
        }
    }
}

/// Resolves an absolute path as the kernel does. Returns each symbolic link on the way, and last the file or the first
/// step that does not exist yet.
fn links_and_end(path: &Path) -> Vec<PathBuf> {
    /// The kernel's own limit, which ends a loop of links.
    const MAX_LINKS: usize = 40;
    let mut steps = Vec::new();
    let mut resolved = PathBuf::new();
    let mut rest: Vec<OsString> = path.iter().rev().map(Into::into).collect();
    while let Some(name) = rest.pop().filter(|_| steps.len() < MAX_LINKS) {
        resolved.push(name);
        match resolved.read_link() {
            Ok(target) => {
                steps.push(resolved.clone());
                resolved.pop();
                rest.extend(target.iter().rev().map(Into::into));
            }
            Err(error) if error.kind() == ErrorKind::NotFound => break,
            Err(_) => {}
        }
    }
    steps.push(resolved);
    steps
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inotify.as_fd()
    }
}
