//! The config's programs, the command after `--`, and systemd's notifications.

use std::fs;
use std::os::unix::net::UnixDatagram;

use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::{Value, json};

use super::harness::{Home, PATIENCE, Running, binary, eventually, without_descriptors};

const VIRTUAL: [&str; 4] = ["--backend", "virtual", "--mode", "320x240"];

fn programs(running: &Running) -> Value {
    running.home.json(&["status"])["programs"].take()
}

fn pid_in(home: &Home, file: &str) -> Pid {
    eventually(file, || Pid::from_raw(fs::read_to_string(home.path(file)).ok()?.trim().parse().ok()?))
}

/// An orphan stays a zombie where the first process reaps none, as in a container.
fn is_running(pid: Pid) -> bool {
    fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_pid())).is_ok_and(|stat| !stat.contains(") Z"))
}

#[test]
fn a_failing_program_is_restarted_ever_more_slowly_and_one_that_may_not_is_not() {
    let config =
        "program = [{ command = 'date +%s.%N >>starts; exit 3' }, { command = 'kill -SEGV $$', restart = false }]";
    let running = Running::with_config(config, &VIRTUAL);
    let status = eventually("four restarts", || {
        Some(programs(&running))
            .filter(|status| status[0]["restarts"].as_u64() >= Some(4) && status[0]["pid"].is_null())
    });
    assert_eq!(status[0]["last_exit"], 3);
    assert_eq!(
        status[1],
        json!({"command": "kill -SEGV $$", "pid": null, "restarts": 0, "last_exit": 139, "hung": false, "held": false})
    );
    let starts = fs::read_to_string(running.home.path("starts")).unwrap();
    let starts: Vec<f64> = starts.lines().map(|line| line.parse().unwrap()).collect();
    for (pair, least) in starts.windows(2).zip([0.25, 0.5, 1.0, 2.0]) {
        assert!(pair[1] - pair[0] >= least, "{starts:?}");
    }
    let table = running.home.text(&["status"]);
    assert_eq!(
        table.lines().last().unwrap().split_whitespace().take(4).collect::<Vec<_>>(),
        ["stopped", "0", "139", "kill"]
    );
}

#[test]
fn a_program_that_stops_answering_pings_is_killed_with_its_children_and_restarted() {
    let command = "setsid sleep 1000 & echo $! >helper; weston-simple-shm & echo $! >client; wait";
    let running = Running::with_config(&format!("program = [{{ command = '{command}', hang_seconds = 3 }}]"), &VIRTUAL);
    running.layer("simple-shm");
    let [helper, client] = ["helper", "client"].map(|file| pid_in(&running.home, file));
    std::thread::sleep(std::time::Duration::from_secs(5));
    assert_eq!(programs(&running)[0]["restarts"], 0, "one that answers is left alone");
    kill_process(client, Signal::STOP).unwrap();
    let status =
        eventually("a restart", || Some(programs(&running)[0].take()).filter(|status| status["restarts"] == 1));
    assert_eq!((&status["hung"], &status["last_exit"]), (&json!(true), &json!(137)));
    eventually("both end", || (!is_running(helper) && !is_running(client)).then_some(()));
    running.layer("simple-shm");
}

#[test]
fn a_reload_starts_and_stops_only_what_changed_and_the_end_stops_all() {
    let entry = |name: &str, more: &str| format!("[[program]]\ncommand = 'echo $$ >{name}; {more} exec sleep 1000'\n");
    let [kept, stubborn, new] = [entry("kept", ""), entry("stubborn", "trap \"\" TERM;"), entry("new", "")];
    let mut running = Running::with_config(&format!("{stubborn}{kept}"), &VIRTUAL);
    let pids = ["kept", "stubborn"].map(|file| pid_in(&running.home, file));
    fs::write(running.home.path("overplane/config.toml"), format!("{kept}hang_seconds = 9\n{new}")).unwrap();
    let new = pid_in(&running.home, "new");
    assert!(test_kill_process(pids[1]).is_err(), "the removed one is killed and reaped before the new one starts");
    let listed = programs(&running).as_array().unwrap().iter().map(|each| each["pid"].clone()).collect::<Vec<_>>();
    assert_eq!(listed, [pids[0].as_raw_pid(), new.as_raw_pid()]);
    running.terminate();
    eventually("the others end", || (!is_running(pids[0]) && !is_running(new)).then_some(()));
}

#[test]
fn what_a_program_leaves_behind_is_stopped_even_if_it_is_not_restarted() {
    let config = "program = [{ command = 'sleep 1000 & echo $! >helper; kill $$', restart = false }]";
    let running = Running::with_config(config, &VIRTUAL);
    let helper = pid_in(&running.home, "helper");
    eventually("the helper end", || (!is_running(helper)).then_some(()));
}

#[test]
fn the_compositor_outlives_a_launcher_while_its_child_is_a_client_and_a_daemon_does_not_keep_it() {
    let home = Home::new();
    // The child detaches in every way that it can, and connects only after the launcher has gone.
    let child = "sleep 0.5; echo $$ >child; exec env -i XDG_RUNTIME_DIR=$HOME WAYLAND_DISPLAY=$WAYLAND_DISPLAY weston-simple-shm";
    let launcher = format!("sleep 1000 & echo $! >daemon; setsid sh -c '{child}' & exit 7");
    let mut compositor = home.command(binary()).args(VIRTUAL).args(["--", "sh", "-c", &launcher]).spawn().unwrap();
    let [child, daemon] = ["child", "daemon"].map(|file| pid_in(&home, file));
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!(home.json(&["status"])["outputs"][0]["layers"].as_array().unwrap().len(), 1);
    kill_process(child, Signal::KILL).unwrap();
    assert_eq!(eventually("its end", || compositor.try_wait().unwrap()).code(), Some(7));
    kill_process(daemon, Signal::KILL).expect("the daemon was left alone");
}

#[test]
fn a_hand_over_outlasts_a_shortage_of_descriptors() {
    let command = "echo $$ >first; until [ -e go ]; do sleep 0.1; done; while :; do :; done & exit";
    let running = Running::with_config(&format!("program = [{{ command = '{command}' }}]"), &VIRTUAL);
    let first = pid_in(&running.home, "first");
    eventually("a frame", || (running.output()["flips"].as_u64() > Some(0)).then_some(()));
    // A screenshot waits for Vulkan, which needs descriptors to start.
    running.screenshot();
    without_descriptors(&running.compositor, || {
        fs::write(running.home.path("go"), "").unwrap();
        eventually("the launcher be reaped", || test_kill_process(first).err());
        std::thread::sleep(std::time::Duration::from_millis(300));
    });
    assert_eq!(programs(&running)[0]["last_exit"], Value::Null);
}

#[test]
fn systemd_hears_of_the_first_frame_and_of_the_event_loop_and_programs_hear_nothing_of_it() {
    let home = Home::new();
    let socket = UnixDatagram::bind(home.path("notify")).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = home.command(binary());
    command.args(VIRTUAL).env("NOTIFY_SOCKET", home.path("notify")).env("WATCHDOG_USEC", "400000");
    let running = Running::of(home, "autostart = ['echo ${NOTIFY_SOCKET-none} ${WATCHDOG_USEC-none} >seen']", command);
    let mut messages = std::iter::repeat_with(|| {
        let mut bytes = [0; 64];
        let length = socket.recv(&mut bytes).unwrap();
        String::from_utf8_lossy(&bytes[..length]).into_owned()
    });
    assert_eq!(messages.find(|message| message != "WATCHDOG=1").unwrap(), "READY=1");
    assert!(running.output()["flips"].as_u64() > Some(0));
    assert_eq!(messages.take(5).collect::<Vec<_>>(), ["WATCHDOG=1"; 5]);
    running.await_file("seen", "none none\n");
}
