//! Scene files.

use crate::config::Scene;
use crate::display::{AlphaMode, Format, Rect, Transform};
use crate::plan::Activity;

const GOOD: &str = "[[layer]]\nname = 'a'\nformat = 'nv12'\nsize = [64, 48]\ndst = [-1, 2, 30, 40]\n";

#[test]
fn every_key_is_read() {
    let more = "src = [1, 2.5, 3, 4]\nfps = 24\ndamage = 0.5\nmotion = [0, -7]\nalpha = 0.25\nblend = 'Straight'\ntransform = '90'\nbuffer = 'SHM'\ncursor = true\ncolor = '#00Ff10'\nmodifier = 'x_tiled'\ncolor_encoding = 'BT2020-full'";
    let scene = Scene::parse(&format!("mode = '640X480@59.94Hz'\n{GOOD}{more}")).unwrap();
    let (entry, layer) = (&scene.layers[0], scene.layers[0].layer);
    assert_eq!(scene.mode.unwrap().parameters.refresh_rate, 59_940);
    assert_eq!(
        (layer.format, layer.dst, layer.src.y, layer.activity),
        (Format::NV12, Rect::new(-1, 2, 30, 40), 2.5, Activity::new(24.0, 0.5, 7.0))
    );
    assert_eq!(
        (layer.alpha, layer.pixel_alpha, layer.transform, layer.is_cursor),
        (0.25, AlphaMode::PerPixel, Transform::Rotate90, true)
    );
    assert_eq!(
        (entry.is_shm, entry.color, format!("{} {}", layer.modifier, layer.color_encoding)),
        (true, Some([0, 255, 16]), "X_TILED bt2020-full".into())
    );
}

#[test]
fn mistakes_are_located() {
    for (text, expected) in [
        (format!("{GOOD}fsp = 3"), "line 6, column 1: unknown key `fsp`; the nearest known key is `fps`"),
        (GOOD.repeat(4001), "line 20001, column 1: a scene has at most 4000 layers"),
        (String::new(), "the scene has no layers; each begins with a `[[layer]]` line"),
        (
            format!("{GOOD}opaque = [0, 0, 0, 5]"),
            "line 6, column 10: `opaque` is [x, y, width, height], with a width and height above zero",
        ),
        (
            format!("{GOOD}plane = 'last'"),
            "line 6, column 9: unknown value of `plane` \"last\"; expected one of auto, first",
        ),
        (format!("{GOOD}alpha = nan"), "line 6, column 9: `alpha` is from 0 to 1"),
        (
            format!("{GOOD}src = [60, 0, 5, 5]"),
            "line 6, column 7: `src` is [x, y, width, height] within the 64x48 buffer",
        ),
        (
            format!("{GOOD}blend = 'add'"),
            "line 6, column 9: unknown blend \"add\"; expected one of opaque, premultiplied, straight",
        ),
        (format!("version = 2\n{GOOD}"), "line 1, column 11: this release reads only version 1 of the scene format"),
        (GOOD.replace("48]", "48, 3]"), "line 4, column 8: `size` is [width, height], each from 1 to 16384"),
        (
            GOOD.replace("30, 40", "0, 40"),
            "line 5, column 7: `dst` is [x, y, width, height], with a width and height above zero",
        ),
    ] {
        assert_eq!(Scene::parse(&text).unwrap_err(), expected);
    }
}
