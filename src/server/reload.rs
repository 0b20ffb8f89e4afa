//! Puts a config into effect, at the start and whenever its file changes.

use std::cell::Cell;
use std::os::fd::AsFd as _;
use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;

use calloop::{Interest, Mode, PostAction};

use crate::config::{Config, ConfigFile};
use crate::frame::OutputSettings;
use crate::server::Compositor;

/// Editors save in several steps, between which the file is missing or half written.
const QUIET_TIME: Duration = Duration::from_millis(100);

impl Compositor {
    /// Fails if it leaves no display that works. The rest is in effect all the same.
    pub fn configure(&mut self, config: Config) -> Result<()> {
        let config = Rc::new(config);
        let former = std::mem::replace(&mut self.config, config.clone());
        // A new keymap would lose Caps Lock and the choice of layout.
        if config.keyboard != former.keyboard {
            self.configure_keyboard()?;
        }
        self.configure_devices();
        self.outputs.policy.allows_inexact_colors = !config.exact_colors;
        self.input.cursor.reload();
        // Whoever has changed it wants to see what that did.
        self.note_input();
        let arranged = self.outputs.configure(move |display| match config.output(display) {
            entry if entry.enabled == Some(false) => None,
            entry => Some(OutputSettings {
                mode: entry.mode.map(|mode| mode.0),
                variable_refresh: entry.variable_refresh == Some(true),
            }),
        });
        self.follow_outputs();
        arranged
    }

    /// Reads `file` again after each change. One that is wrong leaves the settings as they are.
    pub fn reload_on_change(&self, file: ConfigFile) -> Result<()> {
        let mut watch = file.watch()?;
        let source = Generic::new(watch.as_fd().try_clone_to_owned()?, Interest::READ, Mode::Level);
        let (file, changes) = (Rc::new(file), Rc::new(Cell::new(0_u64)));
        let on_event = move |_, _: &mut _, compositor: &mut Self| {
            if watch.has_changed() {
                let (file, changes, number) = (file.clone(), changes.clone(), changes.get() + 1);
                changes.set(number);
                compositor.after(QUIET_TIME, move |compositor| {
                    if changes.get() == number {
                        compositor.reload(&file)
                    }
                });
            }
            Ok(PostAction::Continue)
        };
        Ok(self.event_loop.insert_source(source, on_event).map(drop).map_err(|error| error.error)?)
    }

    fn reload(&mut self, file: &ConfigFile) {
        let loaded = file.load().map_err(|error| error.context("the settings stay as they were"));
        self.config_error = loaded.and_then(|config| self.configure(config)).err().map(|error| format!("{error:#}"));
        match &self.config_error {
            Some(error) => tracing::warn!("{error}"),
            None => tracing::info!("the config was read again"),
        }
    }
}
