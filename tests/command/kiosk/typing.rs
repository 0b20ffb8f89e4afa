//! On-screen keyboards.

use super::{BLUE, CHROMIUM, FIREFOX, GREEN, GTK3, GTK4, QT, kiosk};
use crate::harness::{Running, eventually};

/// As the manual starts it.
const SQUEEKBOARD: &str = "export GSETTINGS_BACKEND=keyfile; \
    gsettings set org.gnome.desktop.a11y.applications screen-keyboard-enabled true; exec dbus-run-session squeekboard";

/// Waits until the program has made room for a keyboard, and returns that keyboard's rectangle.
#[track_caller]
fn await_keyboard(running: &Running) -> [i64; 4] {
    eventually("the keyboard under the program", || match running.windows()[..] {
        [[0, 0, 800, height], keyboard @ [0, y, 800, _], ..] if height == y && y + keyboard[3] == 480 => Some(keyboard),
        _ => None,
    })
}

#[test]
#[ignore = "needs the lab's programs"]
fn squeekboard_comes_up_for_a_field_types_into_it_and_goes() {
    for (name, command) in [
        ("gtk3", GTK3),
        ("gtk4", GTK4),
        ("qt-13", QT),
        ("qt-14", &format!("debian14 {QT}")),
        ("chromium", CHROMIUM),
        ("firefox", FIREFOX),
    ] {
        let running = kiosk(&[SQUEEKBOARD, command]);
        running.await_pixel([790, 470], BLUE);
        running.keep_still("before");
        // squeekboard can show itself for a moment as it starts.
        eventually("the program alone", || (running.windows() == [[0, 0, 800, 480]]).then_some(()));
        running.click(90, 15);
        let [_, y, _, height] = await_keyboard(&running);
        running.keep_still(&format!("squeekboard-{name}"));
        running.click(375, y + height / 8);
        if command.contains("page.html") {
            running.await_pixel([790, 100], GREEN);
        } else {
            running.await_file("typed", "t");
        }
        running.click(400, 150);
        // Qt 6.8 and 6.11 disable their text input only when the window loses the keyboard focus, as to a dialog.
        let has_dialog = name.starts_with("qt");
        if has_dialog {
            running.press("F2");
        }
        eventually("the keyboard go", || {
            let windows = running.windows();
            (windows.len() == 1 + usize::from(has_dialog) && windows[0] == [0, 0, 800, 480]).then_some(())
        });
    }
}

#[test]
#[ignore = "needs the lab's programs"]
fn wvkbd_types_and_a_dialog_moves_out_of_its_way() {
    let running = kiosk(&["wvkbd-mobintl -L 200 -l simple --landscape-layers simple", GTK3]);
    let [_, y, _, height] = await_keyboard(&running);
    running.await_pixel([790, 270], BLUE);
    running.click(90, 15);
    running.click(40, y + height / 8);
    running.await_file("typed", "q");
    running.press("F2");
    // The fourth is the popup in which wvkbd shows a pressed key.
    let [_, top, _, height] = running.await_windows(4)[1];
    running.keep_still("wvkbd");
    assert!((2 * top + height).abs_diff(280) <= 16, "{top}, {height}");
}
