"""The same as gtk.py, in Qt."""

from pathlib import Path

from PyQt6.QtGui import QShortcut
from PyQt6.QtWidgets import QApplication, QFileDialog, QLineEdit, QMenu, QMessageBox, QPushButton, QVBoxLayout, QWidget

app = QApplication(["app"])
app.setDesktopFileName("app")
window = QWidget()
field = QLineEdit()
field.textChanged.connect(lambda text: Path("typed").write_text(text))
blue = QPushButton()
blue.setStyleSheet("background: #204060; border: none")
blue.setSizePolicy(blue.sizePolicy().Policy.Expanding, blue.sizePolicy().Policy.Expanding)
box = QVBoxLayout(window)
box.setContentsMargins(0, 0, 0, 0)
box.addWidget(field)
box.addWidget(blue)
menu = QMenu(window)
menu.addAction("Choose me", lambda: Path("answer").write_text("menu"))


def ask():
    QMessageBox.information(window, "Question", "Is this whole?")
    Path("answer").write_text("yes")


def choose():
    name, _ = QFileDialog.getOpenFileName(window, "Open")
    Path("answer").write_text("yes" if name else "no")


for key, action in [("F2", ask), ("F3", choose), ("F4", lambda: menu.popup(field.mapToGlobal(field.rect().bottomLeft())))]:
    QShortcut(key, window).activated.connect(action)
window.show()
blue.setFocus()
app.exec()
