//! The dialogs of toolkits and browsers.

use super::{BLUE, CHROMIUM, FIREFOX, GREEN, GTK3, GTK4, QT, RED, kiosk};
use crate::harness::{Running, eventually};

/// Waits until the second window lies in the middle of the screen, and is no larger than that.
pub fn await_dialog(running: &Running) -> [i64; 4] {
    eventually("a dialog in the middle", || {
        let [x, y, width, height] = *running.windows().get(1)?;
        // The rectangle includes the shadow, which is larger below than above.
        let is_centred = (2 * x + width).abs_diff(800) <= 2 && (2 * y + height).abs_diff(480) <= 16;
        (is_centred && width <= 830 && height <= 480).then_some([x, y, width, height])
    })
}

/// Opens and answers the message box and the file chooser of one of our toolkit scripts.
pub fn open_both(running: &Running, name: &str) {
    running.await_pixel([790, 470], BLUE);
    running.press("F2");
    await_dialog(running);
    running.keep_still(&format!("{name}-message"));
    let [x, y, width, height] = await_dialog(running);
    assert!(width < 500 && height < 300, "{name}: {width}x{height}");
    let [red, _, blue] = running.screenshot().pixels[470 * 800 + 790];
    assert!(u32::from(blue) > u32::from(red) + 20, "the parent shows around it");
    running.click(
        if name.contains("gtk") { x + width / 2 } else { x + width - 50 },
        y + height - if name.starts_with("gtk") { 50 } else { 24 },
    );
    running.take_answer("yes");
    running.await_windows(1);

    running.press("F3");
    await_dialog(running);
    running.keep_still(&format!("{name}-chooser"));
    let [x, y, width, height] = await_dialog(running);
    // GTK has Cancel in its title bar, and Qt in its last row.
    if name.contains("gtk") {
        running.click(x + 40, y + 24)
    } else {
        running.click(x + width - 50, y + height - 28)
    }
    running.take_answer("no");
}

#[test]
#[ignore = "needs the lab's programs"]
fn message_boxes_and_file_choosers_lie_over_their_window_with_their_buttons() {
    for (name, command) in [("gtk3", GTK3), ("gtk4", GTK4), ("qt", QT)] {
        open_both(&kiosk(&[command]), name);
    }
}

#[test]
#[ignore = "needs the lab's programs"]
fn a_browser_opens_a_select_an_alert_a_print_dialog_and_a_file_chooser() {
    for (name, command) in [("chromium", CHROMIUM), ("firefox", FIREFOX)] {
        let running = kiosk(&[command]);
        running.await_pixel([790, 470], BLUE);
        running.keep_still(name);
        running.click(290, 20);
        eventually("the list", || (running.screenshot().pixels[102 * 800 + 340][0] > 200).then_some(()));
        running.keep_still(&format!("{name}-select"));
        running.click(290, 80);
        running.await_pixel([790, 470], GREEN);

        // Both browsers draw these two within their window.
        let await_change = |what: &str, before: [u8; 3]| {
            let is_light = |pixel: &&[u8; 3]| pixel.iter().all(|&channel| channel > 220);
            eventually(what, || {
                (running.screenshot().pixels[100 * 800..].iter().filter(is_light).count() > 5000).then_some(())
            });
            running.keep_still(&format!("{name}-{what}"));
            eventually("it close", || {
                running.press("Escape");
                running.screenshot().pixels[100 * 800..].iter().all(|&pixel| pixel == before).then_some(())
            });
        };
        running.click(490, 20);
        await_change("alert", RED);
        running.click(690, 20);
        await_change("print", RED);

        running.click(40, 62);
        await_dialog(&running);
        running.keep_still(&format!("{name}-chooser"));
        let [x, y, ..] = await_dialog(&running);
        running.click(x + 40, y + 24);
        running.await_windows(1);
    }
}
