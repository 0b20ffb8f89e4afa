//! A kiosk with the lab's Debian programs, at full speed on the virtual controller: `scripts/test programs`.

mod dialogs;
mod remote;
mod typing;
mod x11;

use std::fs;

use serde_json::Value;

use super::harness::{Running, eventually};

const BLUE: [u8; 3] = [0x20, 0x40, 0x60];
const GREEN: [u8; 3] = [0, 0x80, 0];
const RED: [u8; 3] = [200, 0, 0];
const GTK3: &str = "python3 gtk.py 3";
const GTK4: &str = "GSK_RENDERER=cairo python3 gtk.py 4";
const QT: &str = "python3 qt.py";
/// The lab runs as root, and has no network.
const CHROMIUM: &str = "chromium --kiosk --ozone-platform=wayland --no-first-run --no-sandbox --disable-gpu \
    --disable-background-networking --disable-component-update --disable-sync --user-data-dir=profile page.html";
const FIREFOX: &str = "firefox-esr --kiosk --offline --profile profile page.html";

/// A kiosk of 800x480 that runs these commands.
fn kiosk(commands: &[&str]) -> Running {
    let running = Running::with_config(&config(&[]), &["--backend", "virtual"]);
    fs::create_dir(running.home.path("profile")).unwrap();
    let first_run = r#"user_pref("browser.preonboarding.enabled", false); user_pref("termsofuse.bypassNotification", true);
        user_pref("datareporting.policy.dataSubmissionEnabled", false);"#;
    for (name, text) in [
        ("gtk.py", include_str!("gtk.py")),
        ("qt.py", include_str!("qt.py")),
        ("page.html", include_str!("page.html")),
        ("profile/user.js", first_run),
        ("overplane/config.toml", &config(commands)),
    ] {
        fs::write(running.home.path(name), text).unwrap();
    }
    running
}

fn config(commands: &[&str]) -> String {
    let program = |command: &&str| {
        format!("[[program]]\ncommand = \'\'\'export GTK_A11Y=none NO_AT_BRIDGE=1; {command} \'\'\'\n")
    };
    let programs: String = commands.iter().map(program).collect();
    format!("kiosk = true\npointer.visible = false\n[[output]]\nname = '*'\nmode = '800x480'\n{programs}")
}

impl Running {
    /// The rectangles of the windows, popups and layer surfaces, bottom first.
    fn windows(&self) -> Vec<[i64; 4]> {
        let output = self.output();
        let is_root = |layer: &&Value| !layer["name"].as_str().unwrap().contains('/');
        let roots = output["layers"].as_array().unwrap().iter().filter(is_root);
        roots.map(|layer| [0, 1, 2, 3].map(|at| layer["dst"][at].as_i64().unwrap())).collect()
    }

    #[track_caller]
    fn await_windows(&self, count: usize) -> Vec<[i64; 4]> {
        eventually(&format!("{count} windows"), || Some(self.windows()).filter(|windows| windows.len() == count))
    }

    #[track_caller]
    fn await_pixel(&self, [x, y]: [usize; 2], color: [u8; 3]) {
        eventually(&format!("{color:?} at {x}, {y}"), || {
            let picture = self.screenshot();
            (picture.pixels[y * picture.width + x] == color).then_some(())
        });
    }

    /// Waits until the screen has been the same for half a second, and saves it for a person to look at.
    fn keep_still(&self, name: &str) {
        let picture = eventually("a still screen", || {
            let before = self.screenshot();
            std::thread::sleep(std::time::Duration::from_millis(400));
            Some(self.screenshot()).filter(|after| after.pixels == before.pixels)
        });
        picture.keep(&format!("{name}.png"));
    }

    /// The last step is within the surface, as toolkits' menus want a motion before a click.
    fn click(&self, x: i64, y: i64) {
        for words in ["move -9999 -9999", &format!("move {} {y}", x - 1), "move 1 0", "click"] {
            self.client(&["sh", "-c", &format!("wlrctl pointer {words}")]);
        }
    }

    fn press(&self, key: &str) {
        self.client(&["wtype", "-s", "100", "-k", key]);
    }

    #[track_caller]
    fn take_answer(&self, expected: &str) {
        self.await_file("answer", expected);
        fs::remove_file(self.home.path("answer")).unwrap();
    }
}
