//! Puts a config into effect, at the start and whenever its file changes.

use std::rc::Rc;
use std::time::Duration;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::timer::{TimeoutAction, Timer};
use calloop::{Interest, Mode, PostAction, RegistrationToken};

use crate::compositor::Compositor;
use crate::config::{Config, ConfigFile};
use crate::frame::Wish;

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
        self.input.cursor.reload();
        // Whoever has changed it wants to see what that did.
        self.note_input();
        let arranged = self.outputs.arrange(move |display| match config.output(display) {
            entry if entry.enabled == Some(false) => None,
            entry => Some(Wish {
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
        let source = Generic::new(std::os::fd::AsFd::as_fd(&watch).try_clone_to_owned()?, Interest::READ, Mode::Level);
        let (file, mut timer): (_, Option<RegistrationToken>) = (Rc::new(file), None);
        let on_event = move |_, _: &mut _, compositor: &mut Self| {
            if watch.has_changed() {
                let file = file.clone();
                let reload = move |_, _: &mut (), compositor: &mut Self| {
                    compositor.reload(&file);
                    TimeoutAction::Drop
                };
                timer.take().into_iter().for_each(|earlier| compositor.event_loop.remove(earlier));
                timer = compositor.event_loop.insert_source(Timer::from_duration(QUIET_TIME), reload).ok();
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
