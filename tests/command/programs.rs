//! Unmodified programs from Debian. The lab runs the same on the kernel.

use serde_json::Value;

use super::harness::{Picture, Running, eventually};

pub struct Program {
    pub name: &'static str,
    pub command: &'static [&'static str],
    /// Colours that it shows, at shares of its width and height.
    colors: &'static [(f64, f64, [u8; 3])],
}

/// It paints its first row red, and then counts for ever.
pub const FOOT: Program = Program {
    name: "foot",
    command: &[
        "foot",
        "-o",
        "colors.background=204060",
        "-w",
        "400x240",
        "bash",
        "-c",
        r"printf '\e[48;2;200;0;0m\e[K\e[m\n'; while printf '\r%s' $((n++)); do read -rt 0.004; done",
    ],
    colors: &[(0.5, 0.03, [200, 0, 0]), (0.7, 0.7, [0x20, 0x40, 0x60])],
};
pub const SIMPLE_SHM: Program = Program {
    name: "simple-shm",
    command: &["weston-simple-shm"],
    colors: &[(0.03, 0.5, [255; 3]), (0.5, 0.97, [255; 3])],
};
pub const MPV: Program = Program {
    name: "mpv",
    command: &[
        "mpv",
        "--no-config",
        "--load-scripts=no",
        "--osc=no",
        "--vo=wlshm",
        "av://lavfi:color=c=0x3060c0:s=160x120:r=60,format=rgb24,drawbox=w=80:h=60:c=0xe0c020:t=fill",
    ],
    colors: &[(0.2, 0.2, [0xe0, 0xc0, 0x20]), (0.8, 0.2, [0x30, 0x60, 0xc0]), (0.2, 0.8, [0x30, 0x60, 0xc0])],
};

impl Program {
    pub fn is_shown(&self, picture: &Picture, layer: &Value) -> bool {
        self.colors.iter().all(|&(across, down, color)| picture.has(layer, (across, down), color))
    }
}

fn counts(running: &Running) -> [u64; 2] {
    let output = running.output();
    ["vblanks", "flips"].map(|key| output[key].as_u64().unwrap())
}

#[test]
fn each_program_shows_correctly_at_the_refresh_rate() {
    for (planes, placement) in [("auto", "plane"), ("off", "composited")] {
        let mut running = Running::start(&["--backend", "virtual", "--mode", "640x480", "--planes", planes]);
        for program in [FOOT, SIMPLE_SHM, MPV] {
            running.spawn(program.command);
            eventually(program.name, || {
                program.is_shown(&running.screenshot(), &running.layer(program.name)).then_some(())
            });
            eventually(placement, || (running.layer(program.name)["placement"] == placement).then_some(()));

            // A busy machine can spoil any one stretch, but not every one.
            eventually("a flip on nine vblanks in ten", || {
                let before = counts(&running);
                let [vblanks, flips] = eventually("30 vblanks", || {
                    let after = counts(&running);
                    Some([after[0] - before[0], after[1] - before[1]]).filter(|[vblanks, _]| *vblanks >= 30)
                });
                assert!(flips <= vblanks + 1, "{flips} flips in {vblanks} vblanks");
                (10 * flips >= 9 * vblanks).then_some(())
            });
            running.stop_clients();
            eventually("a black screen", || {
                running.screenshot().pixels.iter().all(|&pixel| pixel == [0; 3]).then_some(())
            });
        }
    }
}
