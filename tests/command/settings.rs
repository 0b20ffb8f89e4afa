//! The config, as the command reads and rereads it.

use std::fs;

use super::harness::{Home, Running, eventually};

#[test]
fn a_saved_change_takes_effect_and_a_bad_one_keeps_the_settings() {
    let running = Running::with_config("output = [{ name = '*', mode = '640x480' }]", &["--backend", "virtual"]);
    let save = |text: &str| fs::write(running.home.path("overplane/config.toml"), text).unwrap();
    let await_status = |mode: &str, error: Option<&str>| {
        eventually(mode, || {
            let status = running.home.json(&["status"]);
            let cause = status["config_error"].as_str().map(|text| text.split_once("config.toml: ").unwrap().1);
            (status["outputs"][0]["mode"].as_str()?.starts_with(mode) && cause == error).then_some(())
        });
    };
    await_status("640x480", None);
    save("[[output]]\nname = '*'\nmdoe = '800x600'");
    await_status("640x480", Some("line 3, column 1: unknown key `mdoe`; the nearest known key is `mode`"));
    assert!(running.home.text(&["status"]).starts_with("Config: the settings stay as they were: "));
    save("[[output]]\nname = '*'\nmode = '800x600'");
    await_status("800x600", None);
}

#[test]
fn check_config_prints_the_effective_settings_and_a_bad_file_stops_the_start() {
    let home = Home::new();
    fs::write(home.path("good.toml"), "[keys]\n'super+enter' = 'run xterm'\n[[rule]]\napp_id = 'map'\nopacity = 0.5")
        .unwrap();
    insta::assert_snapshot!(home.text(&["check-config", "good.toml"]));
    fs::write(home.path("bad.toml"), "kiosk = 'yes'").unwrap();
    for arguments in [&["check-config", "bad.toml"][..], &["--config", "bad.toml", "--", "true"]] {
        let output = home.run(arguments);
        let expected = "overplane: bad.toml: line 1, column 9: invalid type: string \"yes\", expected a boolean\n";
        assert_eq!((output.status.code(), &*String::from_utf8_lossy(&output.stderr)), (Some(1), expected));
    }
}

#[test]
fn a_config_behind_symbolic_links_is_read_again_when_any_of_them_is_swapped() {
    let home = Home::new();
    for width in [400, 500, 600, 700, 800] {
        fs::create_dir(home.path(&width.to_string())).unwrap();
        let text = format!("output = [{{ name = '*', mode = '{width}x300' }}]");
        fs::write(home.path(&format!("{width}/file.toml")), text).unwrap();
    }
    fs::create_dir(home.path("etc")).unwrap();
    for (target, name) in [("400", "static"), ("../static/file.toml", "etc/config.toml"), ("etc", "current")] {
        std::os::unix::fs::symlink(target, home.path(name)).unwrap();
    }
    let mut command = home.command(super::harness::binary());
    command.args(["--backend", "virtual", "--config", "current/config.toml"]);
    let running = Running::of(home, "", command);
    let home = &running.home;
    std::os::unix::fs::symlink("file.toml", home.path("700/config.toml")).unwrap();
    // A link in the middle, the last link, a folder's link, a loop of links, and the link that it leads to now.
    for (target, name, width) in [
        ("500", "static", 500),
        ("../600/file.toml", "etc/config.toml", 600),
        ("700", "current", 700),
        ("config.toml", "700/config.toml", 700),
        ("../800/file.toml", "700/config.toml", 800),
    ] {
        std::os::unix::fs::symlink(target, home.path("new")).unwrap();
        fs::rename(home.path("new"), home.path(name)).unwrap();
        eventually(name, || {
            let status = home.json(&["status"]);
            let has_mode = status["outputs"][0]["mode"].as_str()?.starts_with(&format!("{width}x"));
            (has_mode && status["config_error"].is_null() == (target != "config.toml")).then_some(())
        });
    }
}
