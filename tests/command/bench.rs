//! `overplane bench`. Times vary, so these hold it to counts.

use std::fs;

use serde_json::Value;

use super::harness::{Home, Running, binary};

pub const SCENE: &str = "mode = '320x200'\nlayer = [\n\
    { name = 'back', format = 'XRGB8888', size = [320, 200], dst = [0, 0, 320, 200], buffer = 'shm' },\n\
    { name = 'busy', format = 'XRGB8888', size = [100, 50], dst = [8, 8, 100, 50], buffer = 'shm', fps = 60 }]";

pub fn median(result: &Value, figure: &str) -> f64 {
    result[figure]["median"].as_f64().unwrap_or_else(|| panic!("no {figure} in {result}"))
}

#[test]
fn it_counts_what_each_way_moves_and_names_a_compositor_that_fails() {
    let home = Home::new();
    fs::write(home.path("small.toml"), SCENE).unwrap();
    let copy = format!("copy=exec {} --backend virtual --mode $BENCH_MODE --shm copy", binary().display());
    let report = home.json(&[
        "bench",
        "small.toml",
        "--backend",
        "virtual",
        "--renderer",
        "vulkan",
        "--seconds",
        "0.5",
        "--runs",
        "2",
        "--svg",
        "chart.svg",
        "--against",
        &copy,
        "--against",
        "<broken>=echo no seat; exit 3",
    ]);
    let [on, off, copy, broken] = &report["scenes"][0]["results"].as_array().unwrap()[..] else { panic!("{report}") };
    let figures = ["zero_copy_share", "composited_bytes_per_frame", "copied_bytes_per_frame"];
    for (result, expected) in [(on, [1.0, 0.0, 0.0]), (off, [0.0, 20_000.0, 0.0]), (copy, [0.0, 0.0, 20_000.0])] {
        assert_eq!(figures.map(|figure| median(result, figure)), expected, "{result}");
        assert!(median(result, "frames_per_second") < 60.5);
        let others = [
            "cpu_ms_per_frame",
            "latency_mean_ms",
            "latency_p99_ms",
            "wakeups_per_second",
            "resident_bytes",
            "first_frame_ms",
        ];
        assert!(others.iter().all(|figure| median(result, figure) > 0.0), "{result}");
    }
    assert_eq!(median(on, "gpu_ms_per_frame"), 0.0);
    assert_eq!(broken["error"], "it ended with exit status: 3: no seat");
    let chart = fs::read_to_string(home.path("chart.svg")).unwrap();
    assert_eq!((chart.matches("height=\"13\"").count(), chart.contains("&lt;broken&gt;")), (6, true));
}

#[test]
fn a_running_compositor_with_a_still_screen_never_wakes() {
    let running = Running::start(&["--backend", "virtual", "--mode", "320x200"]);
    fs::write(running.home.path("still.toml"), SCENE.replace(", fps = 60", "")).unwrap();
    let program = binary();
    let table = running.client(&[
        program.to_str().unwrap(),
        "bench",
        "still.toml",
        "--running",
        "--backend",
        "virtual",
        "--seconds",
        "0.5",
        "--runs",
        "5",
    ]);
    let row: Vec<&str> = table.lines().nth(2).unwrap().split_whitespace().collect();
    assert_eq!((row[0], row[row.len() - 2]), ("test", "0"), "{table}");
}
