"""A user at the real window: real mouse and key events, and a picture of every step."""

from pathlib import Path

from qtpy.QtCore import QMimeData, QPoint, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QApplication, QRadioButton, QScrollArea

LEFT = Qt.MouseButton.LeftButton


def _choose_our_reader():
    if dialog := QApplication.activeModalWidget():
        for choice in dialog.findChildren(QRadioButton):
            if "EM Segmentation" in choice.text():
                choice.setChecked(True)
        dialog.accept()


class Walker:
    def __init__(self, dock, qtbot, settle, pictures):
        self.dock, self._qtbot, self._settle, self._pictures = dock, qtbot, settle, pictures
        self.workspace, self.viewer = dock.workspace, dock.workspace.viewer
        self._canvas = self.viewer.window._qt_viewer.canvas
        qtbot.waitExposed(dock.window())

    def wait(self):
        """Wait for the work, and for what its result sets off."""
        self._settle(self.dock)
        self._settle(self.dock)

    def drop(self, path):
        dropped = QMimeData()
        dropped.setUrls([QUrl.fromLocalFile(str(path))])
        copy, plain = Qt.DropAction.CopyAction, Qt.KeyboardModifier.NoModifier
        event = QDropEvent(QPointF(99, 99), copy, dropped, LEFT, plain)
        watcher = QTimer()
        watcher.timeout.connect(_choose_our_reader)
        watcher.start(20)
        self.viewer.window._qt_viewer.dropEvent(event)
        watcher.stop()
        self.wait()
        return self.viewer.layers.selection.active

    def reach(self, control):
        """Scroll to a control, and check that a user could press it."""
        self._qtbot.wait(1)
        assert control.isVisible()
        assert control.isEnabled()
        for area in self.dock.findChildren(QScrollArea):
            if area.isAncestorOf(control):
                area.ensureWidgetVisible(control)
                assert area.widget().width() <= area.viewport().width()
        return control

    def click(self, control):
        self._qtbot.mouseClick(self.reach(control), LEFT, pos=QPoint(8, control.height() // 2))
        self.wait()

    def tab(self, title):
        bar = self.dock.tabs.tabBar()
        index = [bar.tabText(k) for k in range(bar.count())].index(title)
        self._qtbot.mouseClick(bar, LEFT, pos=bar.tabRect(index).center())
        self.wait()

    def choose(self, box, text):
        self.reach(box).setCurrentIndex(box.findText(text, Qt.MatchFlag.MatchStartsWith))
        assert box.currentText().startswith(text)
        box.activated.emit(box.currentIndex())
        self.wait()

    def menu(self, button, text):
        next(a for a in self.reach(button).menu().actions() if a.text() == text).trigger()
        self.wait()

    def type(self, field, text):
        self.reach(field).selectAll()
        self._qtbot.keyClicks(field, text)
        self._qtbot.keyClick(field, Qt.Key.Key_Return)
        self.wait()

    def drag(self, control, start, stop):
        """Drag across a control, between two shares of its width."""
        self.reach(control)
        ends = [QPoint(round(control.width() * x), control.height() // 2) for x in (start, stop)]
        self._drag(control, ends)

    def key(self, letter, modifier=Qt.KeyboardModifier.NoModifier):
        self._qtbot.keyClick(self._canvas.native, Qt.Key(ord(letter)), modifier)
        self.wait()

    def go_to(self, z):
        self.viewer.dims.set_current_step(0, z)
        self.viewer.fit_to_view()
        self.wait()

    def stroke(self, layer, *points):
        """Drag through (row, column) points of a layer. A single point is a click."""
        to_canvas = self._canvas.view.transform * self._canvas.view.scene.transform
        world = [list(layer.data_to_world((0, *point))[:0:-1]) for point in points]
        self._drag(self._canvas.native, [QPointF(*to_canvas.map(at)[:2]).toPoint() for at in world])

    def _drag(self, widget, points):
        self._qtbot.mousePress(widget, LEFT, pos=points[0])
        for point in points[1:]:
            self._qtbot.wait(30)  # napari drops moves that come too fast
            self._qtbot.mouseMove(widget, point)
        self._qtbot.wait(30)
        self._qtbot.mouseRelease(widget, LEFT, pos=points[-1])
        self.wait()

    def picture(self, name):
        if self._pictures:
            self._qtbot.wait(400)
            window = self.dock.window()
            shot = QApplication.primaryScreen().grabWindow(window.winId())
            assert shot.save(str(Path(self._pictures) / f"{name}.png"))
