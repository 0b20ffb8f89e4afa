//! The shell's rules, with names for surfaces and no socket.

use smithay::utils::Size;
use smithay::wayland::shell::wlr_layer::{
    Anchor, ExclusiveZone, KeyboardInteractivity, Layer, LayerSurfaceCachedState,
};

use super::*;
use crate::display::simulated::{Profile, VirtualController};
use crate::display::{Clock, Extent};

type Name = &'static str;

/// A shell with one monitor of 320x200.
fn shell(config: &str) -> Shell<Name> {
    let (device, _) = VirtualController::open(&Profile::load("generic").unwrap(), Clock::manual()).unwrap();
    let config = Config::parse(config).unwrap();
    let monitors = Monitors::new([(&device.displays()[0], Extent::new(320, 200))].into_iter(), &config);
    let mut shell = Shell::default();
    shell.configure(monitors, Rc::new(config));
    shell
}

fn buffer(width: i32, height: i32) -> WindowCommit {
    WindowCommit { has_buffer: true, geometry: Rectangle::from_size((width, height).into()), ..Default::default() }
}

/// Maps a window of 80x40.
fn open(shell: &mut Shell<Name>, name: Name, parent: Option<Name>) {
    shell.add_window(&name, None);
    shell.rename_window(&name, name.to_owned(), String::new());
    shell.set_window_parent(&name, parent);
    shell.commit_window(&name, WindowCommit::default());
    shell.commit_window(&name, buffer(80, 40));
    shell.arrange();
}

/// Maps a bar of 20 pixels along the top edge.
fn open_bar(shell: &mut Shell<Name>, keyboard_interactivity: KeyboardInteractivity) {
    let state = LayerSurfaceCachedState {
        size: (0, 20).into(),
        anchor: Anchor::TOP | Anchor::LEFT | Anchor::RIGHT,
        exclusive_zone: ExclusiveZone::Exclusive(20),
        keyboard_interactivity,
        layer: Layer::Top,
        ..Default::default()
    };
    shell.add_layer_surface(&"bar", shell.monitors().desktop[0].display(), "bar");
    shell.commit_layer_surface(&"bar", true, state);
    shell.arrange();
}

fn stack(shell: &Shell<Name>) -> Vec<Name> {
    shell.trees().iter().map(|tree| tree.root).collect()
}

fn position(shell: &Shell<Name>, name: Name) -> (i32, i32) {
    shell.trees().iter().find(|tree| tree.root == name).unwrap().position.into()
}

fn last_state(shell: &Shell<Name>, name: Name) -> WindowState {
    let state = |event: &Event<Name>| match event {
        Event::ConfigureWindow { surface, state, .. } if *surface == name => Some(*state),
        _ => None,
    };
    shell.events.iter().rev().find_map(state).unwrap()
}

#[test]
fn opening_a_window_costs_the_same_however_many_there_are() {
    let mut shell = shell("");
    open(&mut shell, "first", None);
    for number in 0..1000 {
        shell.events.clear();
        open(&mut shell, number.to_string().leak(), None);
        // An arrangement makes an event for each window that it looks at.
        assert_eq!(shell.events.len(), 3, "the initial configure, and one each for the new and the last active window");
    }
}

#[test]
fn windows_cascade_and_a_place_is_free_again_when_its_window_goes() {
    let mut shell = shell("");
    for name in ["a", "b", "c"] {
        open(&mut shell, name, None);
    }
    assert_eq!(["a", "b", "c"].map(|name| position(&shell, name)), [(120, 80), (152, 112), (184, 144)]);
    assert_eq!(["b", "c"].map(|name| last_state(&shell, name).is_activated), [false, true]);
    shell.remove(&"b");
    open(&mut shell, "d", None);
    assert_eq!((position(&shell, "d"), stack(&shell)), ((152, 112), vec!["a", "c", "d"]));
}

#[test]
fn a_window_is_raised_with_its_dialogs_and_a_modal_one_gets_the_keyboard() {
    let mut shell = shell("");
    for (name, parent) in [("app", None), ("dialog", Some("app")), ("find", Some("app")), ("other", None)] {
        open(&mut shell, name, parent);
    }
    shell.set_modal(&"dialog", true);
    shell.activate(&"app");
    assert_eq!((stack(&shell), shell.keyboard_focus()), (vec!["other", "app", "dialog", "find"], Some(&"dialog")));
    shell.cycle_windows();
    assert_eq!(shell.keyboard_focus(), Some(&"find"));
}

#[test]
fn a_loop_of_parents_ends() {
    let mut shell = shell("");
    open(&mut shell, "a", Some("b"));
    open(&mut shell, "b", Some("a"));
    open(&mut shell, "c", None);
    shell.activate(&"a");
    assert_eq!((stack(&shell).len(), stack(&shell)[0], shell.keyboard_focus()), (3, "c", Some(&"a")));
}

#[test]
fn an_exclusive_zone_shrinks_a_maximized_window_until_its_bar_goes() {
    let mut shell = shell("");
    open(&mut shell, "maximized", None);
    shell.change_window(&"maximized", |window| window.wants_maximized = true);
    open(&mut shell, "active", None);
    open_bar(&mut shell, KeyboardInteractivity::None);
    assert_eq!(last_state(&shell, "maximized").size, Some(Size::from((320, 180))));
    shell.remove(&"bar");
    shell.arrange();
    assert_eq!(last_state(&shell, "maximized").size, Some(Size::from((320, 200))));
}

#[test]
fn a_fullscreen_window_hides_the_top_layer_but_a_kiosks_does_not() {
    for (config, expected) in [("", vec!["app"]), ("kiosk = true", vec!["app", "bar"])] {
        let mut shell = shell(config);
        open_bar(&mut shell, KeyboardInteractivity::None);
        open(&mut shell, "hidden", None);
        open(&mut shell, "app", None);
        shell.commit_window(&"app", WindowCommit { is_fullscreen: true, ..buffer(320, 200) });
        assert_eq!(stack(&shell), expected);
    }
}

#[test]
fn popups_with_a_grab_have_the_keyboard_and_go_from_the_top_down() {
    let mut shell = shell("");
    open(&mut shell, "other", None);
    open(&mut shell, "app", None);
    for (popup, parent) in [("menu", "app"), ("submenu", "menu")] {
        shell.add_popup(&popup, Some(parent));
        shell.grab_popup(&popup, true);
        shell.move_popup(&popup, (10, 5).into());
        shell.commit_popup(&popup, true);
    }
    assert_eq!((shell.keyboard_focus(), position(&shell, "submenu")), (Some(&"submenu"), (172, 122)));
    shell.events.clear();
    shell.activate(&"other");
    assert_eq!(shell.events, [Event::Close("submenu"), Event::Close("menu")]);
    assert_eq!(shell.keyboard_focus(), Some(&"other"));
}

#[test]
fn the_lock_hides_everything_and_nothing_else_gets_the_keyboard() {
    let mut shell = shell("");
    shell.lock();
    open_bar(&mut shell, KeyboardInteractivity::Exclusive);
    open(&mut shell, "app", None);
    shell.activate(&"app");
    assert_eq!((stack(&shell), shell.keyboard_focus()), (vec![], None));
    shell.add_lock_surface(&"lock", shell.monitors().desktop[0].display());
    assert_eq!((stack(&shell), shell.keyboard_focus()), (vec!["lock"], Some(&"lock")));
    shell.unlock();
    assert_eq!((stack(&shell), shell.keyboard_focus()), (vec!["app", "bar"], Some(&"bar")));
}

#[test]
fn a_resize_from_the_left_keeps_the_right_edge_and_the_minimum_size() {
    let mut shell = shell("");
    open(&mut shell, "app", None);
    shell.commit_window(&"app", WindowCommit { min_size: (50, 0).into(), ..buffer(80, 40) });
    assert!(shell.start_move_resize(&"app", GrabDevice::Pointer, (120.0, 90.0).into(), Some(Edges([-1, 0]))));
    shell.update_move_resize((190.0, 150.0).into());
    shell.arrange();
    assert_eq!(last_state(&shell, "app").size, Some(Size::from((50, 40))));
    shell.commit_window(&"app", buffer(50, 40));
    assert_eq!(position(&shell, "app"), (150, 80));
}

#[test]
fn a_kiosks_program_and_its_dialog_make_room_for_an_exclusive_zone_and_get_it_back() {
    let mut shell = shell("kiosk = true");
    open(&mut shell, "app", None);
    open(&mut shell, "dialog", Some("app"));
    shell.commit_window(&"dialog", buffer(100, 190));
    let sizes = |shell: &mut Shell<Name>| {
        shell.arrange();
        ["app", "dialog"].map(|name| last_state(shell, name).size.map(<(i32, i32)>::from))
    };
    assert_eq!((sizes(&mut shell), position(&shell, "dialog")), ([Some((320, 200)), None], (110, 5)));
    let WindowState { is_fullscreen, is_maximized, is_undecorated, .. } = last_state(&shell, "dialog");
    assert_eq!([is_fullscreen, is_maximized, is_undecorated], [false; 3]);

    open_bar(&mut shell, KeyboardInteractivity::None);
    assert_eq!(sizes(&mut shell), [Some((320, 180)), Some((100, 180))]);
    shell.commit_window(&"app", WindowCommit { is_fullscreen: true, ..buffer(320, 180) });
    shell.commit_window(&"dialog", WindowCommit { is_maximized: true, ..buffer(100, 180) });
    assert_eq!(["app", "dialog"].map(|name| position(&shell, name)), [(0, 20), (110, 20)]);
    shell.remove(&"bar");
    assert_eq!(sizes(&mut shell), [Some((320, 200)), None]);
}

#[test]
fn a_kiosks_dialog_is_centred_in_its_parents_rectangle_as_far_as_the_screen_allows() {
    let mut shell = shell("kiosk = true\nrule = [{ app_id = 'map*', rectangle = [280, 0, 40, 100] }]");
    open(&mut shell, "map", None);
    open(&mut shell, "map's dialog", Some("map"));
    open(&mut shell, "question", Some("map's dialog"));
    assert_eq!(["map's dialog", "question"].map(|name| position(&shell, name)), [(240, 30); 2]);
}

#[test]
fn a_window_that_is_below_its_own_minimum_size_is_told_to_grow() {
    let mut shell = shell("");
    open(&mut shell, "box", None);
    for (height, expected) in [(41, Some(Size::from((80, 70)))), (70, None)] {
        shell.commit_window(&"box", WindowCommit { min_size: (50, 70).into(), ..buffer(80, height) });
        assert!(shell.needs_arrange());
        shell.arrange();
        assert_eq!(last_state(&shell, "box").size, expected);
    }
}
