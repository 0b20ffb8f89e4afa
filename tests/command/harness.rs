//! Starts the real binary, in a folder of its own.

use std::fs::{self, File};
use std::io::BufReader;
use std::os::unix::fs::{MetadataExt as _, PermissionsExt as _};
use std::os::unix::process::CommandExt as _;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit};
use serde_json::Value;

/// Only ever spent by a test that fails. The lab's CPU is emulated. The variable `PATIENCE` sets other seconds.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub const NOBODY: u32 = 65534;

pub struct Home(tempfile::TempDir);

pub struct Running {
    pub home: Home,
    pub compositor: Child,
    pub may_end_badly: bool,
    clients: Vec<Child>,
}

pub struct Picture {
    pub width: usize,
    pub pixels: Vec<[u8; 3]>,
}

/// Found from the test's own place, which also holds in the lab.
pub fn binary() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().with_file_name("overplane")
}

#[track_caller]
pub fn eventually<T>(what: &str, attempt: impl FnMut() -> Option<T>) -> T {
    let chosen = std::env::var("PATIENCE").ok().map(|seconds| Duration::from_secs(seconds.parse().unwrap()));
    eventually_within(chosen.unwrap_or(PATIENCE), what, attempt)
}

#[track_caller]
pub fn eventually_within<T>(patience: Duration, what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(start.elapsed() < patience, "never saw {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Lets a compositor open nothing during `action`.
pub fn without_descriptors<T>(compositor: &Child, action: impl FnOnce() -> T) -> T {
    let set = |limit| prlimit(Some(Pid::from_child(compositor)), Resource::Nofile, limit).unwrap();
    // `poll` refuses more descriptors than the limit.
    let before = set(Rlimit { current: Some(3), ..getrlimit(Resource::Nofile) });
    let result = action();
    set(before);
    result
}

impl Home {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn open_to_all(self) -> Self {
        fs::set_permissions(self.0.path(), fs::Permissions::from_mode(0o777)).unwrap();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.0.path()).stdin(Stdio::null()).env_remove("DISPLAY").env_remove("WAYLAND_DISPLAY");
        command.envs(["HOME", "XDG_RUNTIME_DIR", "XDG_CONFIG_HOME"].map(|name| (name, self.0.path())));
        command.env("OVERPLANE_VALIDATE", "1").env("LANG", "C.UTF-8").env("LC_ALL", "C.UTF-8");
        command
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        self.command(binary()).args(arguments).output().unwrap()
    }

    /// The standard output of a run that succeeds without an error in its log.
    #[track_caller]
    pub fn text(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && !log.contains("ERROR"), "{arguments:?}: {log}");
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.text(&[arguments, &["--json"]].concat())).unwrap()
    }

    pub fn picture(&self, name: &str) -> Picture {
        let mut reader = png::Decoder::new(BufReader::new(File::open(self.path(name)).unwrap())).read_info().unwrap();
        let mut bytes = vec![0; reader.output_buffer_size().unwrap()];
        let frame = reader.next_frame(&mut bytes).unwrap();
        let pixels = bytes.chunks(frame.color_type.samples()).map(|pixel| [pixel[0], pixel[1], pixel[2]]);
        Picture { width: frame.width as usize, pixels: pixels.collect() }
    }
}

impl Running {
    pub fn start(arguments: &[&str]) -> Self {
        Self::with_config("", arguments)
    }

    pub fn with_config(config: &str, arguments: &[&str]) -> Self {
        Self::launch(Home::new(), config, |command| command.args(arguments))
    }

    /// For the boards, where the emulated CPU has too little time for Vulkan's validation layer.
    pub fn without_validation(arguments: &[&str]) -> Self {
        Self::launch(Home::new(), "", |command| command.args(arguments).env_remove("OVERPLANE_VALIDATE"))
    }

    /// On the desktop that this variable names.
    pub fn within((variable, desktop): (&str, &str), config: &str, arguments: &[&str]) -> Self {
        Self::launch(Home::new(), config, |command| command.args(arguments).env(variable, desktop))
    }

    /// As a program of the Vulkan layer, which saves what it shows in `pictures`.
    pub fn on_the_layer(arguments: &[&str]) -> Self {
        let mut outer = vec!["vulkan-run", "--backend", "virtual", "--capture", "pictures", "--"];
        let inner = binary();
        outer.extend(inner.to_str());
        Self::start(&[&outer, arguments].concat())
    }

    /// As a user whose only privilege is the group that seatd serves.
    pub fn as_nobody(config: &str, arguments: &[&str]) -> Self {
        let group = fs::metadata("/run/seatd.sock").unwrap().gid();
        Self::launch(Home::new().open_to_all(), config, |command| command.args(arguments).uid(NOBODY).gid(group))
    }

    fn launch(home: Home, config: &str, prepare: impl FnOnce(&mut Command) -> &mut Command) -> Self {
        let mut command = home.command(binary());
        prepare(&mut command);
        Self::of(home, config, command)
    }

    /// Any command that ends in a compositor and its arguments.
    pub fn of(home: Home, config: &str, mut command: Command) -> Self {
        fs::create_dir(home.path("overplane"))
            .and_then(|()| fs::write(home.path("overplane/config.toml"), config))
            .unwrap();
        let log = File::create(home.path("log")).unwrap();
        let compositor = command.args(["--socket", "test"]).stderr(log).spawn().unwrap();
        let mut running = Self { home, compositor, may_end_badly: false, clients: Vec::new() };
        eventually("the compositor listen", || {
            assert_eq!(running.compositor.try_wait().unwrap(), None);
            running.home.run(&["status"]).status.success().then_some(())
        });
        running
    }

    pub fn spawn(&mut self, command: &[&str]) {
        let mut client = self.home.command(command[0]);
        client.args(&command[1..]);
        self.spawn_command(client);
    }

    pub fn spawn_command(&mut self, mut client: Command) {
        client.env("WAYLAND_DISPLAY", "test").stdout(Stdio::null()).stderr(Stdio::null());
        self.clients.push(client.spawn().unwrap_or_else(|error| panic!("cannot run {client:?}: {error}")));
    }

    #[track_caller]
    pub fn assert_clients_live(&mut self) {
        for client in &mut self.clients {
            assert_eq!(client.try_wait().unwrap(), None);
        }
    }

    /// Waits until all that [`Running::spawn`] has started has ended well.
    #[track_caller]
    pub fn await_clients(&mut self) {
        for mut client in self.clients.drain(..) {
            assert!(eventually("a client end", || client.try_wait().unwrap()).success());
        }
    }

    /// Runs a client to its successful end, and returns what it printed.
    #[track_caller]
    pub fn client(&self, command: &[&str]) -> String {
        let output = self.home.command(command[0]).args(&command[1..]).env("WAYLAND_DISPLAY", "test").output().unwrap();
        assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub fn await_color(&self, layer: &str, place: (f64, f64), color: [u8; 3]) {
        eventually(layer, || {
            let layer = self.layer(layer);
            self.screenshot().has(&layer, place, color).then_some(())
        });
    }

    #[track_caller]
    pub fn await_file(&self, name: &str, content: &str) {
        eventually(name, || fs::read_to_string(self.home.path(name)).ok().filter(|found| found == content));
    }

    pub fn output(&self) -> Value {
        self.home.json(&["status"])["outputs"][0].clone()
    }

    /// The layer whose name starts with `name`, once there is one.
    pub fn layer(&self, name: &str) -> Value {
        let is_it = |layer: &&Value| {
            layer["name"].as_str().unwrap().contains(name) && !layer["name"].as_str().unwrap().contains('/')
        };
        eventually(name, || self.output()["layers"].as_array().unwrap().iter().find(is_it).cloned())
    }

    pub fn screenshot(&self) -> Picture {
        // The file is hidden, or a file chooser would show its size, and so change the next screenshot.
        self.home.text(&["screenshot", ".shot.png"]);
        self.home.picture(".shot.png")
    }

    pub fn terminate(&mut self) -> ExitStatus {
        if self.compositor.try_wait().unwrap().is_none() {
            kill_process(Pid::from_child(&self.compositor), Signal::TERM).unwrap();
        }
        self.compositor.wait().unwrap()
    }

    pub fn stop_clients(&mut self) {
        for mut client in self.clients.drain(..) {
            let _ = client.kill().and_then(|()| client.wait());
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let name = format!("failed-{}.png", std::thread::current().name().unwrap_or_default().replace("::", "-"));
            self.home.run(&["screenshot", binary().with_file_name(name).to_str().unwrap()]);
            println!("{}", String::from_utf8_lossy(&self.home.run(&["status"]).stdout));
        }
        self.stop_clients();
        let (status, log) = (self.terminate(), fs::read_to_string(self.home.path("log")).unwrap());
        println!("{log}");
        // Chromium writes to the same log, and has that word within its lines.
        let has_errors = log.lines().any(|line| line.starts_with("ERROR"));
        let is_clean = status.success() && !has_errors && !self.home.path("test").exists();
        assert!(
            is_clean || self.may_end_badly || std::thread::panicking(),
            "the compositor did not end cleanly: {status}"
        );
    }
}

impl Picture {
    /// Whether a layer has a colour there. A program's own conversion through YUV may cost two steps.
    pub fn has(&self, layer: &Value, (across, down): (f64, f64), color: [u8; 3]) -> bool {
        self.within(layer, across, down).iter().zip(color).all(|(actual, expected)| actual.abs_diff(expected) <= 2)
    }

    /// Saves it beside the binary, for a person to look at.
    pub fn keep(&self, name: &str) {
        let file = File::create(binary().with_file_name(name)).unwrap();
        let mut encoder = png::Encoder::new(file, self.width as u32, (self.pixels.len() / self.width) as u32);
        encoder.set_color(png::ColorType::Rgb);
        encoder.write_header().unwrap().write_image_data(self.pixels.as_flattened()).unwrap();
    }

    /// The pixel at these shares of a layer's width and height.
    pub fn within(&self, layer: &Value, across: f64, down: f64) -> [u8; 3] {
        let [x, y, width, height] = [0, 1, 2, 3].map(|at| layer["dst"][at].as_f64().unwrap());
        self.pixels[(y + height * down) as usize * self.width + (x + width * across) as usize]
    }
}
