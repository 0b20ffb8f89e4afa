//! A kiosk's dialogs, background and cursor, text input, and key bindings in other layouts.

use std::time::Duration;

use wayland_protocols::wp::text_input::zv3::client::zwp_text_input_manager_v3::ZwpTextInputManagerV3;
use wayland_protocols::xdg::foreign::zv2::client::zxdg_exported_v2::ZxdgExportedV2;
use wayland_protocols::xdg::foreign::zv2::client::zxdg_exporter_v2::ZxdgExporterV2;
use wayland_protocols::xdg::foreign::zv2::client::zxdg_importer_v2::ZxdgImporterV2;
use wayland_protocols_misc::zwp_input_method_v2::client::zwp_input_method_manager_v2::ZwpInputMethodManagerV2;

use super::fixture::{Fixture, PLANES};
use super::test_client::{BLUE, GREEN, RED, SUPER, TestClient, TestWindow};
use crate::seat::InputEvent;

fn kiosk(more: &str) -> Fixture {
    let mut fixture = Fixture::simulated("generic", PLANES);
    fixture.configure(&format!("kiosk = true\n{more}"));
    fixture
}

fn export(fixture: &mut Fixture, client: &mut TestClient, window: &TestWindow) -> (ZxdgExportedV2, String) {
    let exported = client.bind::<ZxdgExporterV2>().export_toplevel(&window.surface, &client.handle, client.log.clone());
    (exported, client.take_events(fixture, "zxdg_exported_v2").remove(0).split('"').nth(1).unwrap().to_owned())
}

#[test]
fn another_clients_window_becomes_a_dialog_and_is_made_to_fit() {
    let mut fixture = kiosk("");
    let (mut app, window) = TestClient::with_window(&mut fixture, "app", [320, 200], BLUE);
    let (exported, handle) = export(&mut fixture, &mut app, &window);
    let (mut portal, dialog) = TestClient::with_window(&mut fixture, "chooser", [320, 200], RED);
    let parent = portal.bind::<ZxdgImporterV2>().import_toplevel(handle, &portal.handle, portal.log.clone());
    parent.set_parent_of(&dialog.surface);
    portal.fill(&mut fixture, &dialog.surface, [100, 50], RED);
    assert_eq!(fixture.layout(), ["app 320x200+0+0", "chooser 100x50+110+75"]);
    assert_eq!([fixture.pixel(109, 75), fixture.pixel(110, 75)], [BLUE, RED]);
    portal.fill(&mut fixture, &dialog.surface, [500, 50], RED);
    portal.ack_and_draw(&mut fixture, &dialog, RED);
    assert_eq!(fixture.layout()[1], "chooser 320x50+0+75");

    exported.destroy();
    app.sync(&mut fixture);
    assert_eq!(portal.names(&mut fixture, "zxdg_imported_v2"), ["Destroyed"]);
    portal.ack_and_draw(&mut fixture, &dialog, RED);
    assert_eq!(fixture.layout().last().unwrap(), "chooser 320x200+0+0");
}

#[test]
fn a_cycle_of_imported_parents_is_a_protocol_error() {
    let mut fixture = kiosk("");
    for length in 1..=3 {
        let mut client = TestClient::new(&mut fixture);
        let windows: Vec<_> = (0..length).map(|_| client.open(&mut fixture, "app", [32, 32], BLUE, |_| ())).collect();
        for (index, parent) in windows.iter().enumerate() {
            let (_, handle) = export(&mut fixture, &mut client, parent);
            let imported = client.bind::<ZxdgImporterV2>().import_toplevel(handle, &client.handle, client.log.clone());
            imported.set_parent_of(&windows[(index + 1) % length].surface);
        }
        assert!(client.disconnect_reason(&mut fixture).contains("its own ancestor"));
    }
}

#[test]
fn the_background_shows_where_no_window_does_and_black_is_no_layer() {
    for profile in ["generic", "primary-only"] {
        let mut fixture = Fixture::simulated(profile, PLANES);
        let _client = TestClient::with_window(&mut fixture, "app", [80, 40], RED);
        for (color, layers) in [(0x20_4060, 2), (GREEN, 2), (0, 1)] {
            fixture.configure(&format!("background = '#{color:06X}'"));
            assert_eq!([(0, 0), (319, 199), (160, 100)].map(|(x, y)| fixture.pixel(x, y)), [color, color, RED]);
            assert_eq!(fixture.layout().len(), layers);
        }
    }
}

#[test]
fn the_cursor_goes_at_a_touch_after_a_rest_and_with_the_mouse_and_can_be_turned_off() {
    let is_shown = |fixture: &mut Fixture| {
        fixture.settle();
        fixture.status().layers.iter().any(|layer| layer.name == "cursor")
    };
    let mut fixture = kiosk("pointer.hide_after_seconds = 2");
    let hiders: [fn(&mut Fixture); 4] = [
        |fixture| fixture.input(InputEvent::TouchDown(Some(0).into(), (5.0, 5.0).into())),
        |fixture| fixture.input(InputEvent::HideCursor),
        |fixture| fixture.run_for(Duration::from_millis(600)),
        |fixture| fixture.configure("pointer.visible = false"),
    ];
    for hide in hiders {
        assert!(!is_shown(&mut fixture));
        assert_eq!(fixture.server.timeout(), None);
        fixture.point(50.0, 50.0);
        fixture.run_for(Duration::from_millis(1500));
        assert!(is_shown(&mut fixture));
        hide(&mut fixture);
    }
    fixture.point(60.0, 60.0);
    assert!(!is_shown(&mut fixture));
}

#[test]
fn an_input_method_types_into_the_field_and_its_popup_follows_the_text_cursor() {
    let mut fixture = kiosk("");
    let (mut app, _window) = TestClient::with_window(&mut fixture, "app", [320, 200], BLUE);
    let field = app.bind::<ZwpTextInputManagerV3>().get_text_input(&app.seat, &app.handle, app.log.clone());
    app.sync(&mut fixture);
    let [(mut keyboard, method), (mut second, _)] = [(); 2].map(|()| {
        let mut client = TestClient::new(&mut fixture);
        let method =
            client.bind::<ZwpInputMethodManagerV2>().get_input_method(&client.seat, &client.handle, client.log.clone());
        client.sync(&mut fixture);
        (client, method)
    });
    assert_eq!(second.names(&mut fixture, "zwp_input_method_v2"), ["Unavailable"]);
    second.bind::<ZwpTextInputManagerV3>().get_text_input(&second.seat, &second.handle, second.log.clone());
    second.sync(&mut fixture);
    assert_eq!(app.names(&mut fixture, "zwp_text_input_v3"), ["Enter"]);
    drop(second);
    let popup = keyboard.surface();
    method.get_input_popup_surface(&popup, &keyboard.handle, keyboard.log.clone());

    field.enable();
    for (x, y, expected) in [(10, 20, "60x30+10+35"), (300, 170, "60x30+260+140"), (300, 180, "60x30+260+150")] {
        field.set_cursor_rectangle(x, y, 2, 15);
        field.commit();
        app.sync(&mut fixture);
        keyboard.fill(&mut fixture, &popup, [60, 30], RED);
        assert_eq!(fixture.layout()[1], format!("input method {expected}"));
    }
    assert_eq!(keyboard.fields(&mut fixture, "zwp_input_popup_surface_v2", ["x", "y", "height"]), [40.0, 30.0, 15.0]);
    assert_eq!(keyboard.names(&mut fixture, "zwp_input_method_v2"), ["Activate", "Done", "Done", "Done"]);
    method.commit_string("é".to_owned());
    method.commit(3);
    keyboard.sync(&mut fixture);
    assert!(app.take_events(&mut fixture, "zwp_text_input_v3.CommitString")[0].contains("é"));

    field.disable();
    field.commit();
    app.sync(&mut fixture);
    assert_eq!(
        (fixture.layout().len(), keyboard.names(&mut fixture, "zwp_input_method_v2")),
        (1, vec!["Deactivate".into(), "Done".into()])
    );
}

#[test]
fn a_late_input_method_finds_a_clients_second_field_enabled_and_is_told_of_its_end() {
    let mut fixture = kiosk("");
    let (mut app, _window) = TestClient::with_window(&mut fixture, "app", [320, 200], BLUE);
    let manager = app.bind::<ZwpTextInputManagerV3>();
    let [_first, second] = [(); 2].map(|()| manager.get_text_input(&app.seat, &app.handle, app.log.clone()));
    assert_eq!(app.names(&mut fixture, "zwp_text_input_v3"), ["Enter"; 2]);
    second.enable();
    second.set_surrounding_text("a".to_owned(), 1, 1);
    second.commit();
    app.sync(&mut fixture);
    let mut keyboard = TestClient::new(&mut fixture);
    keyboard.bind::<ZwpInputMethodManagerV2>().get_input_method(&keyboard.seat, &keyboard.handle, keyboard.log.clone());
    assert_eq!(keyboard.names(&mut fixture, "zwp_input_method_v2"), ["Activate", "SurroundingText", "Done"]);
    second.destroy();
    app.sync(&mut fixture);
    assert_eq!(keyboard.names(&mut fixture, "zwp_input_method_v2"), ["Deactivate", "Done"]);
}

#[test]
fn a_client_that_is_its_own_input_method_can_die() {
    let mut fixture = kiosk("");
    let mut client = TestClient::new(&mut fixture);
    client.bind::<ZwpInputMethodManagerV2>().get_input_method(&client.seat, &client.handle, client.log.clone());
    client.open(&mut fixture, "app", [320, 200], BLUE, |_| ());
    client.bind::<ZwpTextInputManagerV3>().get_text_input(&client.seat, &client.handle, client.log.clone());
    assert_eq!(client.names(&mut fixture, "zwp_text_input_v3"), ["Enter"]);
    drop(client);
    assert!(fixture.layout().is_empty());
}

#[test]
fn a_binding_is_on_the_key_with_its_letter_or_else_where_a_us_keyboard_has_that() {
    const CAPS_LOCK: u32 = 58;
    let [one, q, a] = [2, 16, 30];
    // Greek has a semicolon and Hebrew a slash where Q would be. French has its own Q, and no unshifted digits.
    for (layout, bound, unbound) in
        [("us,gr", q, a), ("us,il", q, a), ("us,ru", q, a), ("ru", q, a), ("us,fr", a, q), ("fr", one, q)]
    {
        let keyboard = format!("keyboard = {{ layout = '{layout}', options = 'grp:caps_toggle' }}");
        let mut fixture = kiosk(&format!("{keyboard}\nkeys = {{ 'Super+q' = 'quit', 'Super+1' = 'quit' }}"));
        fixture.chord(&[CAPS_LOCK]);
        let statuses = [unbound, bound].map(|key| {
            fixture.chord(&[SUPER, key]);
            fixture.server.compositor.exit_status
        });
        assert_eq!(statuses, [None, Some(0)], "{layout}");
    }
}
