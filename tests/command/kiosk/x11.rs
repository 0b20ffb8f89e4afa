//! X11 programs.

use std::fs;

use super::dialogs::open_both;
use super::{BLUE, GTK3, QT, kiosk};
use crate::harness::{Running, eventually};

const XTERM: &str = "xterm -bg '#204060' -e sh -c 'head -n1 >typed; sleep 1000'";

fn xwayland_of(running: &Running) -> String {
    running.client(&["sh", "-c", &format!("pgrep -x -P {} Xwayland; true", running.compositor.id())]).trim().to_owned()
}

#[test]
#[ignore = "needs the lab's programs"]
fn xwayland_starts_with_xterm_and_again_after_a_crash() {
    let running = kiosk(&["echo $DISPLAY >display; sleep 1000"]);
    eventually("DISPLAY", || {
        fs::read_to_string(running.home.path("display")).ok().filter(|name| name.starts_with(':'))
    });
    assert_eq!(xwayland_of(&running), "");

    fs::write(running.home.path("overplane/config.toml"), super::config(&[XTERM])).unwrap();
    for word in ["before", "after"] {
        running.await_pixel([790, 470], BLUE);
        running.client(&["wtype", "-s", "200", word, "-k", "Return"]);
        running.await_file("typed", &format!("{word}\n"));
        running.keep_still("xterm");
        let old = xwayland_of(&running);
        running.client(&["kill", "-KILL", &old]);
        eventually("a new Xwayland", || Some(xwayland_of(&running)).filter(|new| !new.is_empty() && *new != old));
    }
    fs::write(running.home.path("overplane/config.toml"), "x11 = false").unwrap();
    eventually("Xwayland end", || xwayland_of(&running).is_empty().then_some(()));
}

#[test]
#[ignore = "needs the lab's programs"]
fn xeyes_keeps_its_size_on_a_desktop_follows_the_pointer_and_closes() {
    let config = "pointer.visible = false\nbackground = '#204060'\n[[program]]\ncommand = 'xeyes -geometry 200x100'";
    let running = Running::with_config(config, &["--backend", "virtual", "--mode", "800x480"]);
    assert_eq!(running.await_windows(2)[1], [300, 190, 200, 100]);
    // The left eye's pupil goes to the side that the pointer is on.
    for (x, pupil, white) in [(302, 325, 372), (498, 372, 325)] {
        running.click(x, 240);
        running.await_pixel([pupil, 240], [0; 3]);
        running.await_pixel([white, 240], [255; 3]);
    }
    running.keep_still("xeyes");
}

#[test]
#[ignore = "needs the lab's programs"]
fn toolkits_on_x11_have_their_menus_and_dialogs() {
    for (name, command) in
        [("x11-gtk", format!("GDK_BACKEND=x11 {GTK3}")), ("x11-qt", format!("QT_QPA_PLATFORM=xcb {QT}"))]
    {
        let running = kiosk(&[&command]);
        open_both(&running, name);
        assert_ne!(xwayland_of(&running), "");
        running.await_windows(1);
        running.press("F4");
        let [x, y, width, height] = running.await_windows(2)[1];
        running.keep_still(&format!("{name}-menu"));
        assert!(x < 10 && (10..50).contains(&y), "{name}: {x}, {y}");
        // GTK takes a click right after a menu has opened for the end of the one that opened it.
        eventually("the choice", || {
            running.click(x + width / 2, y + height / 2);
            running.home.path("answer").exists().then_some(())
        });
        running.take_answer("menu");
    }
}

#[test]
#[ignore = "needs the lab's programs"]
fn an_x11_program_that_stops_answering_is_restarted() {
    let config = super::config(&[&format!("GDK_BACKEND=x11 exec env {GTK3}")]) + "hang_seconds = 2";
    let running = kiosk(&[]);
    fs::write(running.home.path("overplane/config.toml"), config).unwrap();
    running.await_pixel([790, 470], BLUE);
    let program = || running.home.json(&["status"])["programs"][0].take();
    std::thread::sleep(std::time::Duration::from_secs(3));
    let restarts = program()["restarts"].as_u64().unwrap();
    running.client(&["kill", "-STOP", &program()["pid"].to_string()]);
    eventually("a restart", || (program()["restarts"] == restarts + 1 && program()["hung"] == true).then_some(()));
}
