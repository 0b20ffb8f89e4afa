//! Moving, sizing, stacking and focusing windows; rules, the kiosk, and key bindings.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};
use wayland_protocols::xdg::activation::v1::client::xdg_activation_v1::XdgActivationV1;
use wayland_protocols::xdg::decoration::zv1::client::zxdg_decoration_manager_v1::ZxdgDecorationManagerV1;
use wayland_protocols::xdg::dialog::v1::client::xdg_wm_dialog_v1::XdgWmDialogV1;
use wayland_protocols::xdg::shell::client::xdg_positioner::{Anchor, Gravity};
use wayland_protocols::xdg::shell::client::xdg_toplevel::ResizeEdge;
use wayland_protocols::xdg::shell::client::xdg_wm_base::XdgWmBase;
use wayland_protocols_wlr::layer_shell::v1::client::zwlr_layer_shell_v1::{Layer, ZwlrLayerShellV1};
use wayland_protocols_wlr::layer_shell::v1::client::zwlr_layer_surface_v1 as panel;

use super::fixture::{Fixture, PLANES};
use super::test_client::{BLUE, GREEN, RED, SUPER, TestClient, TestWindow};
use crate::seat::InputEvent;
use crate::seat::{BTN_LEFT, BTN_RIGHT};

const TAB: u32 = 15;
const Q: u32 = 16;
const F: u32 = 33;
const M: u32 = 50;

fn drag(fixture: &mut Fixture, button: u32, [from, to]: [(f64, f64); 2]) {
    fixture.point(from.0, from.1);
    fixture.key(SUPER, true);
    fixture.button(button, true);
    fixture.point(to.0, to.1);
    fixture.button(button, false);
    fixture.key(SUPER, false);
}

#[test]
fn super_and_a_button_move_and_resize_and_the_far_corner_stays_put() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    drag(&mut fixture, BTN_LEFT, [(130.0, 90.0), (110.0, 120.0)]);
    assert_eq!(fixture.layout(), ["app 80x40+100+110"]);
    assert_eq!(client.names(&mut fixture, "wl_pointer.Button"), [""; 0]);

    window.toplevel.set_min_size(0, 35);
    window.surface.commit();
    client.sync(&mut fixture);
    drag(&mut fixture, BTN_RIGHT, [(105.0, 115.0), (75.0, 135.0)]);
    client.ack_and_draw(&mut fixture, &window, RED);
    assert_eq!(fixture.layout(), ["app 110x35+70+115"]);
}

#[test]
fn a_finger_drags_a_window_that_asks_but_a_stale_serial_does_not() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    let finger = Some(0).into();
    fixture.input(InputEvent::TouchDown(finger, (130.0, 90.0).into()));
    fixture.input(InputEvent::TouchFrame);
    let serial = client.serial(&mut fixture, "wl_touch.Down");
    window.toplevel._move(&client.seat, serial);
    assert_eq!(client.names(&mut fixture, "wl_touch.Cancel"), ["Cancel"]);
    fixture.input(InputEvent::TouchMotion(finger, (30.0, 20.0).into()));
    fixture.input(InputEvent::TouchUp(finger));
    assert_eq!(fixture.layout(), ["app 80x40+20+10"]);

    window.toplevel.resize(&client.seat, serial, ResizeEdge::Right);
    client.take_events(&mut fixture, "");
    fixture.point(200.0, 100.0);
    assert_eq!(client.take_events(&mut fixture, "xdg_toplevel"), [""; 0]);
}

#[test]
fn after_a_release_over_another_window_the_next_click_is_that_ones() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let _guests = ["a", "b"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED));
    fixture.point(230.0, 150.0);
    fixture.button(BTN_LEFT, true);
    fixture.point(121.0, 82.0);
    [false, true].into_iter().for_each(|is_down| fixture.button(BTN_LEFT, is_down));
    assert_eq!(fixture.focus().unwrap(), "a");
}

#[test]
fn a_touch_ends_with_its_surface() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    fixture.input(InputEvent::TouchDown(Some(0).into(), (130.0, 90.0).into()));
    fixture.input(InputEvent::TouchFrame);
    window.toplevel.destroy();
    window.xdg.destroy();
    window.surface.destroy();
    assert_eq!(client.names(&mut fixture, "wl_touch"), ["Down", "Up"]);
}

#[test]
fn two_fingers_reach_two_windows() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut clients = ["a", "b"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED).0);
    for (finger, at) in (0..).zip([(121.0, 82.0), (230.0, 150.0)]) {
        fixture.input(InputEvent::TouchDown(Some(finger).into(), at.into()));
    }
    let places = clients.each_mut().map(|client| client.fields(&mut fixture, "wl_touch.Down", ["x", "y"]));
    assert_eq!(places, [[1.0, 2.0], [78.0, 38.0]]);
}

#[test]
fn the_default_keys_cycle_maximize_fill_the_screen_and_close() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let [(mut first, window), _second] =
        ["a", "b"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED));
    fixture.chord(&[SUPER, TAB]);
    assert_eq!(
        (fixture.focus().unwrap(), fixture.layout().join(", ")),
        ("a".into(), "b 80x40+152+112, a 80x40+120+80".into())
    );
    fixture.chord(&[SUPER, M]);
    first.ack_and_draw(&mut fixture, &window, RED);
    assert_eq!(fixture.layout(), ["b 80x40+152+112", "a 320x200+0+0"]);
    fixture.chord(&[SUPER, F]);
    first.ack_and_draw(&mut fixture, &window, RED);
    assert_eq!(fixture.layout(), ["a 320x200+0+0"]);
    fixture.chord(&[SUPER, F]);
    fixture.chord(&[SUPER, M]);
    first.fill(&mut fixture, &window.surface, [80, 40], RED);
    assert_eq!(fixture.layout()[1], "a 80x40+120+80");

    fixture.chord(&[SUPER, Q]);
    assert_eq!(first.names(&mut fixture, "xdg_toplevel.Close"), ["Close"]);
    let keys = first.take_events(&mut fixture, "wl_keyboard.Key {");
    assert!(
        !keys.is_empty() && keys.iter().all(|key| key.contains("key: 125")),
        "only Super reaches the client: {keys:?}"
    );
}

#[test]
fn a_binding_can_be_moved_and_follows_the_layout() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, _window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    fixture
        .configure("keyboard = { layout = 'fr', repeat_rate = 7 }\nkeys = { 'super+Q' = 'none', 'Super+A' = 'close' }");
    assert_eq!(client.fields(&mut fixture, "wl_keyboard.RepeatInfo", ["rate", "delay"]), [7.0, 400.0]);
    // A French keyboard has its A where an American one has its Q, and the other way round.
    let closes = [30, Q].map(|key| {
        fixture.chord(&[SUPER, key]);
        client.take_events(&mut fixture, "xdg_toplevel.Close").len()
    });
    assert_eq!(closes, [0, 1]);
}

#[test]
fn a_kiosk_fills_the_screen_with_every_window_and_has_no_keys() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure("kiosk = true");
    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    client.bind::<ZxdgDecorationManagerV1>().get_toplevel_decoration(
        &window.toplevel,
        &client.handle,
        client.log.clone(),
    );
    window.toplevel.unset_fullscreen();
    client.ack_and_draw(&mut fixture, &window, RED);
    assert_eq!(fixture.layout(), ["app 320x200+0+0"]);
    assert!(client.take_events(&mut fixture, "zxdg_toplevel_decoration_v1").pop().unwrap().contains("ServerSide"));
    fixture.chord(&[SUPER, Q]);
    assert_eq!(client.take_events(&mut fixture, "xdg_toplevel.Close").len(), 0);

    fixture.configure("");
    assert!(client.take_events(&mut fixture, "zxdg_toplevel_decoration_v1").pop().unwrap().contains("ClientSide"));
}

#[test]
fn rules_lay_out_a_panel_whatever_the_order_of_its_programs() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure(
        "kiosk = true\nrule = [
            { app_id = 'map', rectangle = [0, 0, 200, 200] },
            { app_id = 'CAM*', rectangle = [200, 0, 120, 100] },
            { title = 'Gauges', rectangle = [100, 150, 220, 50], stacking = 1, opacity = 0.5 }]",
    );
    let (mut gauges, window) = TestClient::with_window(&mut fixture, "qt", [10, 10], BLUE);
    window.toplevel.set_title("Gauges".to_owned());
    gauges.ack_and_draw(&mut fixture, &window, BLUE);
    let (mut map, window) = TestClient::with_window(&mut fixture, "map", [10, 10], GREEN);
    map.ack_and_draw(&mut fixture, &window, GREEN);
    // This one ignores the size that it is given.
    let (mut camera, window) = TestClient::with_window(&mut fixture, "camera", [10, 10], RED);
    camera.paint(&mut fixture, &window.surface, [300, 300], |x, y| x << 8 & 0xff00 | y & 0xff);
    drag(&mut fixture, BTN_LEFT, [(50.0, 50.0), (90.0, 90.0)]);

    assert_eq!(fixture.layout(), ["camera 120x100+200+0", "map 200x200+0+0", "qt 220x50+100+150"]);
    let pixels = [(319, 99), (319, 100), (150, 175)].map(|(x, y)| fixture.pixel(x, y));
    assert!(matches!(pixels, [0x7763, 0, 0x7f80 | 0x807f | 0x8080 | 0x7f7f]), "{pixels:x?}");
    fixture.click(250.0, 120.0);
    assert_eq!(camera.names(&mut fixture, "wl_pointer"), [""; 0], "what is cut off takes no input");
}

#[test]
fn a_dialog_opens_over_its_parent_and_stays_there_and_a_modal_one_keeps_the_keyboard() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let (mut client, parent) = TestClient::with_window(&mut fixture, "parent", [100, 80], RED);
    drag(&mut fixture, BTN_LEFT, [(120.0, 70.0), (20.0, 20.0)]);
    let dialog = client.open(&mut fixture, "dialog", [40, 20], BLUE, |own| own.set_parent(Some(&parent.toplevel)));
    let _other = TestClient::with_window(&mut fixture, "other", [10, 10], GREEN);
    fixture.click(12.0, 12.0);
    assert_eq!(fixture.layout(), ["other 10x10+155+95", "parent 100x80+10+10", "dialog 40x20+40+40"]);
    assert_eq!(fixture.focus().unwrap(), "parent");
    let round = [(); 3].map(|()| {
        fixture.chord(&[SUPER, TAB]);
        fixture.focus().unwrap()
    });
    assert_eq!(round, ["dialog", "other", "parent"]);

    client.bind::<XdgWmDialogV1>().get_xdg_dialog(&dialog.toplevel, &client.handle, client.log.clone()).set_modal();
    client.sync(&mut fixture);
    fixture.click(12.0, 12.0);
    assert_eq!(fixture.focus().unwrap(), "dialog");
}

fn open_menu(fixture: &mut Fixture, client: &mut TestClient, parent: &TestWindow) {
    let positioner =
        client.wayland.global::<XdgWmBase>().unwrap().create_positioner(&client.handle, client.log.clone());
    positioner.set_size(30, 20);
    positioner.set_anchor_rect(5, 5, 1, 1);
    positioner.set_anchor(Anchor::TopLeft);
    positioner.set_gravity(Gravity::BottomRight);
    let (surface, xdg) = client.xdg_surface();
    xdg.get_popup(Some(&parent.xdg), &positioner, &client.handle, client.log.clone()).grab(&client.seat, 0);
    surface.commit();
    client.fill(fixture, &surface, [30, 20], BLUE);
}

#[test]
fn a_menu_has_the_keyboard_until_a_touch_elsewhere_and_a_window_behind_gets_none() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let [(mut behind, its_pane), (mut front, window)] =
        ["a", "b"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED));
    open_menu(&mut fixture, &mut behind, &its_pane);
    assert_eq!(
        (behind.names(&mut fixture, "xdg_popup"), fixture.focus().unwrap()),
        (vec!["PopupDone".to_owned()], "b".into())
    );

    open_menu(&mut fixture, &mut front, &window);
    assert_eq!(
        (fixture.layout().pop().unwrap(), fixture.focus().unwrap()),
        ("b popup 30x20+157+117".into(), "b popup".into())
    );
    fixture.input(InputEvent::TouchDown(Some(0).into(), (1.0, 1.0).into()));
    assert_eq!(front.names(&mut fixture, "xdg_popup"), ["Configure", "PopupDone"]);
    assert_eq!((fixture.layout().len(), fixture.focus().unwrap()), (2, "b".into()));
}

#[test]
fn only_the_client_in_use_can_hand_the_focus_on() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let [(mut behind, window), (mut front, _)] =
        ["a", "b"].map(|name| TestClient::with_window(&mut fixture, name, [80, 40], RED));
    let tokens = [&mut behind, &mut front].map(|client| {
        client.bind::<XdgActivationV1>().get_activation_token(&client.handle, client.log.clone()).commit();
        client.take_events(&mut fixture, "xdg_activation_token_v1")[0].split('"').nth(1).unwrap().to_owned()
    });
    let focus = tokens.map(|token| {
        behind.bind::<XdgActivationV1>().activate(token, &window.surface);
        behind.sync(&mut fixture);
        fixture.focus().unwrap()
    });
    assert_eq!(focus, ["b", "a"]);
}

#[test]
fn a_bar_keeps_its_zone_gives_way_to_fullscreen_and_can_commit_after_its_end() {
    let mut fixture = Fixture::simulated("generic", PLANES);
    let mut bar = TestClient::new(&mut fixture);
    let surface = bar.surface();
    let role = bar.bind::<ZwlrLayerShellV1>().get_layer_surface(
        &surface,
        None,
        Layer::Top,
        "bar".into(),
        &bar.handle,
        bar.log.clone(),
    );
    role.set_anchor(panel::Anchor::all() - panel::Anchor::Bottom);
    role.set_size(0, 20);
    role.set_exclusive_zone(20);
    surface.commit();
    role.ack_configure(bar.serial(&mut fixture, "zwlr_layer_surface_v1.Configure"));
    bar.fill(&mut fixture, &surface, [320, 20], GREEN);

    let (mut client, window) = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
    for (key, layout) in [(M, "app 320x180+0+20, bar 320x20+0+0"), (F, "app 320x200+0+0")] {
        fixture.chord(&[SUPER, key]);
        client.ack_and_draw(&mut fixture, &window, RED);
        assert_eq!(fixture.layout().join(", "), layout);
    }
    role.destroy();
    surface.attach(None, 0, 0);
    surface.commit();
    bar.sync(&mut fixture);
}

#[derive(Clone, Copy, Debug)]
enum Op {
    Open,
    Close(usize),
    Unmap(usize),
    Redraw(usize),
    Adopt(usize, usize),
    Menu(usize),
    Click(u16, u8),
    Drag(bool, u16, u8),
    Chord(u32),
    Plug(bool),
    Kiosk(bool),
}

fn op() -> impl Strategy<Value = Op> {
    let (window, keys) = (|| 0..8_usize, prop::sample::select(vec![TAB, F, M]));
    prop_oneof![
        3 => Just(Op::Open),
        1 => window().prop_map(Op::Close),
        1 => window().prop_map(Op::Unmap),
        2 => window().prop_map(Op::Redraw),
        1 => (window(), window()).prop_map(|(a, b)| Op::Adopt(a, b)),
        1 => window().prop_map(Op::Menu),
        2 => (0..320_u16, 0..200_u8).prop_map(|(x, y)| Op::Click(x, y)),
        1 => (any::<bool>(), 0..320_u16, 0..200_u8).prop_map(|(moves, x, y)| Op::Drag(moves, x, y)),
        2 => keys.prop_map(Op::Chord),
        1 => prop::bool::weighted(0.7).prop_map(Op::Plug),
        1 => prop::bool::weighted(0.3).prop_map(Op::Kiosk),
    ]
}

/// Each window, with whether it is mapped.
fn apply(op: Op, fixture: &mut Fixture, client: &mut TestClient, windows: &mut Vec<(TestWindow, bool)>) {
    match op {
        Op::Open => windows.push((client.open(fixture, "app", [90, 70], RED, |_| ()), true)),
        Op::Close(index) if index < windows.len() => windows.remove(index).0.toplevel.destroy(),
        Op::Unmap(index) if index < windows.len() => {
            windows[index].0.surface.attach(None, 0, 0);
            windows[index].0.surface.commit();
            windows[index].1 = false;
        }
        Op::Redraw(index) if index < windows.len() => {
            windows[index].0.surface.commit();
            client.fill(fixture, &windows[index].0.surface, [120, 50], GREEN);
            windows[index].1 = true;
        }
        Op::Adopt(parent, child) if parent < child && child < windows.len() => {
            windows[child].0.toplevel.set_parent(Some(&windows[parent].0.toplevel));
        }
        Op::Menu(index) if index < windows.len() && windows[index].1 => open_menu(fixture, client, &windows[index].0),
        Op::Click(x, y) => fixture.click(x.into(), y.into()),
        Op::Drag(moves, x, y) => {
            drag(fixture, if moves { BTN_LEFT } else { BTN_RIGHT }, [(160.0, 100.0), (x.into(), y.into())])
        }
        Op::Chord(key) => fixture.chord(&[SUPER, key]),
        Op::Plug(is_connected) => fixture.controller().set_connected("Virtual-1", is_connected).unwrap(),
        Op::Kiosk(is_kiosk) => fixture.configure(&format!("kiosk = {is_kiosk}")),
        _ => {}
    }
    client.sync(fixture);
}

#[test]
fn after_any_steps_the_keyboard_is_with_something_in_view_if_there_is_a_window() {
    let fixture = std::cell::RefCell::new(Fixture::simulated("generic", PLANES));
    let config = Config { cases: 40, failure_persistence: None, ..Config::default() };
    let mut runner = TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let check = |ops: Vec<Op>| {
        let fixture = &mut *fixture.borrow_mut();
        let (mut client, mut windows) = (TestClient::new(fixture), Vec::new());
        for op in ops {
            apply(op, fixture, &mut client, &mut windows);
            let compositor = &fixture.server.compositor;
            let (trees, mapped) = (compositor.shell.trees(), windows.iter().filter(|window| window.1).count());
            prop_assert_eq!(fixture.focus().is_some(), mapped > 0);
            prop_assert!(trees.iter().filter(|tree| &*tree.name == "app").count() <= mapped);
        }
        Ok(())
    };
    runner.run(&prop::collection::vec(op(), 1..30), check).unwrap();
}
