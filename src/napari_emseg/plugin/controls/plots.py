"""Small plots that take their colours from the theme."""

from __future__ import annotations

import numpy as np
from qtpy.QtCore import QPointF, Qt
from qtpy.QtGui import QColor, QMouseEvent, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from napari_emseg.plugin.signals import Signal
from napari_emseg.volume import Array

ACCENT = "#e69f00"  # orange stands out on grey, in both themes, also for colour-blind eyes


class Plot(QWidget):
    """A curve from edge to edge, with a mark on its x axis."""

    def __init__(self, height: int = 48) -> None:
        super().__init__()
        self.setFixedHeight(height)
        self.x_values: Array = np.zeros(0)
        self.y_values: Array = np.zeros(0)
        self.mark: float | None = None

    def show_curve(self, x: Array, y: Array) -> None:
        """Replace the curve."""
        finite = np.isfinite(y)
        self.x_values, self.y_values = np.asarray(x)[finite], np.asarray(y)[finite]
        self.update()

    def show_mark(self, mark: float | None) -> None:
        """Move the mark."""
        self.mark = mark
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if len(self.x_values) < 2:
            return
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        heights = (self.y_values - self.y_values.min()) / (np.ptp(self.y_values) or 1)
        rows = (self.height() - 2) * (1 - heights) + 1
        points = [QPointF(self._column(x), y) for x, y in zip(self.x_values, rows, strict=True)]
        self._draw(painter, points, self.palette().windowText().color())
        if self.mark is not None:
            painter.setPen(QPen(QColor(ACCENT), 2))
            at = self._column(self.mark)
            painter.drawLine(QPointF(at, 0), QPointF(at, self.height()))
        painter.end()

    def _column(self, x: float) -> float:
        return float((x - self.x_values[0]) / (np.ptp(self.x_values) or 1) * self.width())

    def _draw(self, painter: QPainter, points: list[QPointF], ink: QColor) -> None:
        painter.setPen(QPen(ink, 1.5))
        painter.drawPolyline(QPolygonF(points))


class Histogram(Plot):
    """Counts as a filled shape. A click or a drag emits `picked` with the value under it."""

    picked = Signal(float)

    def show_counts(self, counts: Array, low: float, high: float) -> None:
        """Show the counts of evenly spaced values. Their root keeps a small peak in sight."""
        self.show_curve(np.linspace(low, high, len(counts)), np.sqrt(counts))

    def mousePressEvent(self, event: QMouseEvent | None) -> None:
        self.mouseMoveEvent(event)

    def mouseMoveEvent(self, event: QMouseEvent | None) -> None:
        if event and len(self.x_values):
            share = event.position().x() / self.width()
            self.picked.emit(float(self.x_values[0] + share * np.ptp(self.x_values)))

    def _draw(self, painter: QPainter, points: list[QPointF], ink: QColor) -> None:
        ink.setAlpha(110)
        painter.setPen(Qt.PenStyle.NoPen)
        painter.setBrush(ink)
        corners = [QPointF(self.width(), self.height()), QPointF(0, self.height())]
        painter.drawPolygon(QPolygonF(points + corners))
