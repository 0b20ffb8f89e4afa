//! The window backend, under Xvfb and within itself.

use std::fs;
use std::io::{BufRead as _, BufReader};
use std::process::{Child, Stdio};

use super::harness::{Home, Picture, Running, eventually};

struct Xvfb {
    server: Child,
    display: String,
    home: Home,
}

impl Xvfb {
    fn start() -> Self {
        let (home, arguments) =
            (Home::new(), "-displayfd 1 -screen 0 800x600x24 -fbdir . -nocursor -nolisten tcp -noreset");
        let mut server = home.command("Xvfb").args(arguments.split(' ')).stdout(Stdio::piped()).spawn().unwrap();
        let number = BufReader::new(server.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { server, display: format!(":{number}"), home }
    }

    fn xdotool(&self, line: &str) {
        assert!(
            self.home
                .command("xdotool")
                .args(line.split(' '))
                .env("DISPLAY", &self.display)
                .status()
                .unwrap()
                .success()
        );
    }

    /// The top-left corner of its screen, from the dump file that ends with its pixels.
    fn picture(&self, width: usize, height: usize) -> Picture {
        let dump = fs::read(self.home.path("Xvfb_screen0")).unwrap();
        let rows = dump[dump.len() - 800 * 600 * 4..].chunks(800 * 4).take(height);
        Picture {
            width,
            pixels: rows.flat_map(|row| row.chunks(4).take(width).map(|bgr| [bgr[2], bgr[1], bgr[0]])).collect(),
        }
    }
}

impl Drop for Xvfb {
    fn drop(&mut self) {
        let _ = rustix::process::kill_process(
            rustix::process::Pid::from_child(&self.server),
            rustix::process::Signal::TERM,
        );
        let _ = self.server.wait();
    }
}

/// `inner` fills the corner of the X screen, through however many windows.
fn work_in(xvfb: &Xvfb, inner: &mut Running, picture_name: &str) {
    inner.spawn(&[
        "foot",
        "-w",
        "300x200",
        "-o",
        "colors.background=204060",
        "sh",
        "-c",
        "head -n1 >typed; sleep 1000",
    ]);
    inner.await_color("foot", (0.7, 0.7), [0x20, 0x40, 0x60]);
    // Keys reach `inner` only once its own window is up.
    eventually("foot on the X server", || {
        (xvfb.picture(640, 480).pixels[260 * 640 + 320] == [0x20, 0x40, 0x60]).then_some(())
    });
    let before = inner.layer("foot")["dst"].take();
    xvfb.xdotool("mousemove 320 260 type Hello");
    xvfb.xdotool("key Return");
    inner.await_file("typed", "Hello\n");

    xvfb.xdotool("keydown alt key w keyup alt");
    inner.await_file("bound", "");
    let [x, y] = [0, 1].map(|axis| before[axis].as_i64().unwrap());
    // By the title bar that foot has drawn above itself.
    xvfb.xdotool(&format!("mousemove {} {} mousedown 1", x + 100, y - 10));
    let mut wiggle = [1, 0].into_iter().cycle();
    eventually("the window move", || {
        xvfb.xdotool(&format!("mousemove {} {}", x + 40 + wiggle.next()?, y + 20));
        let after = inner.layer("foot")["dst"].take();
        (after[0] == x - 60 && after[1] == y + 30).then_some(())
    });
    xvfb.xdotool("mouseup 1");
    eventually("the same picture on the X server", || {
        (xvfb.picture(640, 480).pixels == inner.screenshot().pixels).then_some(())
    });
    xvfb.picture(800, 600).keep(picture_name);
}

/// On a busy machine a key's release can come so late that foot would repeat the key.
const CONFIG: &str = "keys = { 'Alt+w' = 'run touch bound' }\nkeyboard.repeat_rate = 0";

#[test]
fn on_x11_it_is_chosen_by_itself_shows_the_picture_and_takes_input() {
    let xvfb = Xvfb::start();
    let mut running = Running::within(("DISPLAY", &xvfb.display), CONFIG, &["--mode", "640x480"]);
    assert!(fs::read_to_string(running.home.path("log")).unwrap().contains("backend window"));
    work_in(&xvfb, &mut running, "nested-x11.png");
}

#[test]
fn on_wayland_it_shows_the_picture_takes_input_and_ends_when_closed() {
    let (xvfb, arguments) = (Xvfb::start(), ["--backend", "window", "--mode", "640x480"]);
    let outer = Running::within(("DISPLAY", &xvfb.display), "kiosk = true\nkeys = { F4 = 'close' }", &arguments);
    let mut inner = Running::within(("WAYLAND_DISPLAY", outer.home.path("test").to_str().unwrap()), CONFIG, &arguments);
    work_in(&xvfb, &mut inner, "nested-wayland.png");
    xvfb.xdotool("key F4");
    eventually("it end", || inner.compositor.try_wait().unwrap());
}
