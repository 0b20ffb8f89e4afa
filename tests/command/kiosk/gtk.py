"""A blue GTK window with a text field. The argument is GTK's major version.

F2 opens a message box, F3 a file chooser and F4 a menu. What is typed and answered goes into files.
"""

import sys
from pathlib import Path

import gi

gi.require_version("Gtk", f"{sys.argv[1]}.0")
from gi.repository import GLib, Gtk

IS_OLD = Gtk.get_major_version() == 3
GLib.set_prgname("app")
window = Gtk.Window(title="app")
box = Gtk.Box(orientation=Gtk.Orientation.VERTICAL)
field = Gtk.Entry()
field.connect("changed", lambda _: Path("typed").write_text(field.get_text()))
blue = Gtk.Button(vexpand=True)
style = Gtk.CssProvider()
style.load_from_data(b"button { background: #204060; border: none; border-radius: 0; }")
blue.get_style_context().add_provider(style, Gtk.STYLE_PROVIDER_PRIORITY_USER)


def show(dialog):
    def answer(_, response):
        Path("answer").write_text("yes" if response == Gtk.ResponseType.OK else "no")
        dialog.destroy()

    dialog.connect("response", answer)
    dialog.present()


def press(key):
    if key == 0xFFBF:
        show(Gtk.MessageDialog(transient_for=window, modal=True, text="Is this whole?", buttons=Gtk.ButtonsType.OK))
    elif key == 0xFFC0:
        chooser = Gtk.FileChooserDialog(transient_for=window, modal=True, title="Open", use_header_bar=True)
        chooser.add_buttons("Cancel", Gtk.ResponseType.CANCEL, "Open", Gtk.ResponseType.OK)
        show(chooser)
    elif key == 0xFFC1:
        menu.popup_at_widget(field, 7, 1, None)


if IS_OLD:
    menu = Gtk.Menu()
    item = Gtk.MenuItem(label="Choose me")
    item.connect("activate", lambda _: Path("answer").write_text("menu"))
    menu.add(item)
    menu.show_all()
    window.connect("key-press-event", lambda _, event: press(event.keyval))
    box.add(field)
    box.add(blue)
    window.add(box)
    window.show_all()
else:
    keys = Gtk.EventControllerKey()
    keys.connect("key-pressed", lambda _, key, *rest: press(key))
    window.add_controller(keys)
    box.append(field)
    box.append(blue)
    window.set_child(box)
    window.set_focus(blue)
    window.present()
blue.grab_focus()
GLib.MainLoop().run()
