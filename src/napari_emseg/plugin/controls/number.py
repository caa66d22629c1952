"""A slider with a number box."""

from __future__ import annotations

import math
from decimal import Decimal

from qtpy.QtCore import QSignalBlocker, Qt
from qtpy.QtWidgets import QAbstractSpinBox, QDoubleSpinBox, QSlider, QWidget

from napari_emseg.plugin.controls.basics import ignore_wheel, row
from napari_emseg.plugin.signals import Signal
from napari_emseg.stages.parameters import Slider

_LOG_TICKS = 200


class NumberSlider(QWidget):
    """`edited` carries a value that the user chose. `show_value` emits nothing."""

    edited = Signal(float)

    def __init__(self, span: Slider, value: float | None = None) -> None:
        super().__init__()
        self.span = span
        self.slider = QSlider(Qt.Orientation.Horizontal)
        ticks = _LOG_TICKS if span.log else round((span.high - span.low) / span.step)
        self.slider.setRange(0, ticks)
        self.slider.setPageStep(max(ticks // 20, 1))
        self.box = QDoubleSpinBox()
        self.box.setDecimals(max(-int(Decimal(str(span.step)).normalize().as_tuple().exponent), 0))
        self.box.setRange(span.low, span.high)
        self.box.setSingleStep(span.step)
        self.box.setSuffix(f" {span.unit}" if span.unit else "")
        self.box.setKeyboardTracking(False)
        self.box.setButtonSymbols(QAbstractSpinBox.ButtonSymbols.NoButtons)
        self.box.setAlignment(Qt.AlignmentFlag.AlignRight)
        self.box.setObjectName("number")
        for control in self.slider, self.box:
            ignore_wheel(control)
        row(self.slider, self.box, on=self)
        self.show_value(span.low if value is None else value)
        self.slider.valueChanged.connect(self._slid)
        self.box.valueChanged.connect(self.choose)

    @property
    def value(self) -> float:
        """The number that is shown."""
        return self.box.value()

    def show_value(self, value: float) -> None:
        """Move the slider and the box."""
        with QSignalBlocker(self.slider), QSignalBlocker(self.box):
            self.box.setValue(value)
            if self._value_at(self.slider.value()) != value:
                self.slider.setValue(round(self._share(value) * self.slider.maximum()))

    def choose(self, value: float) -> None:
        """Take the nearest allowed value as the user's choice."""
        value = self._snapped(value)
        self.show_value(value)
        self.edited.emit(value)

    def _slid(self, tick: int) -> None:
        self.choose(self._value_at(tick))

    def _snapped(self, value: float) -> float:
        span = self.span
        stepped = span.low + round((value - span.low) / span.step) * span.step
        return min(max(round(stepped, 10), span.low), span.high)

    def _value_at(self, tick: int) -> float:
        low, high, share = self.span.low, self.span.high, tick / self.slider.maximum()
        if self.span.log:
            return self._snapped(low * (high / low) ** share)
        return self._snapped(low + share * (high - low))

    def _share(self, value: float) -> float:
        low, high = self.span.low, self.span.high
        if self.span.log:
            return math.log(max(value, low) / low) / math.log(high / low)
        return (value - low) / (high - low)
