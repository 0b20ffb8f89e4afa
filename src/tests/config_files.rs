//! The config as people write it.

use std::fs;

use crate::config::{Config, ConfigFile};

const DEFAULT: &str = include_str!("../../config/default.toml");

fn printed(text: &str) -> String {
    toml::to_string(&Config::parse(text).unwrap()).unwrap()
}

#[test]
fn the_documented_defaults_are_the_real_ones_and_name_every_key() {
    assert_eq!(printed(DEFAULT), printed(""));
    let uncomment = |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    let full = DEFAULT.lines().map(uncomment).collect::<Vec<_>>().join("\n");
    assert!(!format!("{:?}", Config::parse(&full).unwrap()).contains("None"), "an output's or a rule's key is missing");
    let effective = printed(&full);
    let count = |text: &str| text.lines().filter(|line| line.contains(" = ") && !line.starts_with('#')).count();
    assert_eq!((count(&effective), printed(&effective)), (count(&full), effective.clone()));
}

#[test]
fn names_mean_the_same_in_any_case() {
    let spelled = |key: &str, action: &str, mode: &str, transform: &str| {
        printed(&format!(
            "keys = {{ '{key}' = '{action}' }}\noutput = [{{ name = 'a', mode = '{mode}', transform = '{transform}' }}]"
        ))
    };
    assert_eq!(
        spelled("shift + WIN+enter", "RUN Foo", "800X600@59.94Hz", "Mirror"),
        spelled("Super+Shift+Return", "run Foo", "800x600@59.94", "mirror")
    );
}

#[test]
fn a_mistake_is_named_with_its_line_and_column() {
    for (text, expected) in [
        ("\nkiosc = true", "line 2, column 1: unknown key `kiosc`; the nearest known key is `kiosk`"),
        ("version = 2", "line 1, column 11: this release reads only version 1"),
        ("[[rule]]\nopacity = 50", "line 2, column 11: 50 is not from 0 to 1"),
        ("[[rule]]\nrectangle = [0, 0, 9, 9, 9]", "line 2, column 13: a rectangle is [x, y, width, height]"),
        ("[[output]]\nname = 'a'\nscale = nan", "line 3, column 9: NaN is not from 0.25 to 8"),
        ("idle_seconds = '5'", "line 1, column 16: invalid type: string \"5\", expected a whole number, zero or more"),
        (
            "[keyboard]\nlayout = “de”",
            "line 2, column 10: string values must be quoted, expected literal string; the line has a U+201C",
        ),
        ("[[output]]\nscale = 2", "line 1, column 1: missing field `name`"),
        ("[keys]\n'Supper+q' = 'quit'", "line 2, column 1: unknown modifier \"Supper\""),
        ("[keys]\n'Super+Retrun' = 'quit'", "line 2, column 1: unknown key \"Retrun\""),
        ("[keys]\n'Super+x' = 'run'", "line 2, column 13: unknown action \"run\""),
        ("[keys]\n'Super+x' = 'quit'\n'super+X' = 'tint'", "line 3, column 1: Super+x is bound twice"),
        ("\n[keyboard]\nlayout = 'klingon'", "line 2, column 1: there is no keyboard with this layout"),
        ("keyboard.layout = \"\\u0000\"", "line 1, column 19: this cannot hold a zero byte"),
    ] {
        let error = Config::parse(text).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn every_way_of_saving_is_noticed_and_other_files_are_not() {
    let dir = tempfile::tempdir().unwrap();
    let [path, spare, target] =
        ["new/overplane/config.toml", "new/overplane/spare", "dotfile"].map(|name| dir.path().join(name));
    let mut watch = ConfigFile::new(Some(&path)).watch().unwrap();
    let steps: [(&dyn Fn() -> std::io::Result<()>, bool); 7] = [
        (&|| fs::write(&target, ""), false),
        (&|| fs::create_dir_all(path.parent().unwrap()), true),
        (&|| fs::write(&path, ""), true),
        (&|| fs::write(&path, "kiosk = true"), true),
        (&|| std::os::unix::fs::symlink(&target, &spare), false),
        (&|| fs::rename(&spare, &path), true),
        (&|| fs::write(&target, "kiosk = true"), true),
    ];
    for (number, (step, is_noticed)) in steps.into_iter().enumerate() {
        step().unwrap();
        assert_eq!(watch.has_changed(), is_noticed, "step {number}");
    }
}
