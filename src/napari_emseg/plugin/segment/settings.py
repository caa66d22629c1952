"""A control for each kind of setting, made from its declaration."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from qtpy.QtWidgets import QCheckBox, QWidget

from napari_emseg.engine.preview import Preview
from napari_emseg.learning.drafts import is_draft
from napari_emseg.plugin.controls import dialogs
from napari_emseg.plugin.controls.basics import Note, column, combo_box, labelled
from napari_emseg.plugin.controls.number import NumberSlider
from napari_emseg.plugin.controls.plots import Histogram, Plot
from napari_emseg.plugin.signals import Signal
from napari_emseg.stages.parameters import Parameter

_BY_HAND = "by hand"


class Setting(QWidget):
    """`edited` carries a value that the user chose."""

    edited = Signal(object)

    def __init__(self, parameter: Parameter) -> None:
        super().__init__()
        self.parameter = parameter
        self.setToolTip(parameter.about.text)

    def show_value(self, value: Any) -> None:
        """Show what the recipe says."""
        raise NotImplementedError

    def show_preview(self, preview: Preview, index: int) -> None:
        """Show what the engine found for the step at `index`."""


class NumberSetting(Setting):
    """A slider. With rules, it shows the number that the rule found, and dragging overrides it."""

    def __init__(self, parameter: Parameter, on_probability: bool) -> None:
        super().__init__(parameter)
        self.number = NumberSlider(parameter.range(on_probability))
        self.number.edited.connect(self.edited.emit)
        self.histogram, self.evidence, self.caption = Histogram(), Plot(), Note()
        self.histogram.picked.connect(self.number.choose)
        self.rule = combo_box()
        self.rule.addItems([_BY_HAND, *parameter.rules])
        self.rule.textActivated.connect(self._choose_rule)
        rule_row = labelled("Found", self.rule, tooltip="A rule finds the number from the stack.")
        number_row = labelled(parameter.label, self.number)
        column(self.histogram, number_row, rule_row, self.evidence, self.caption, on=self)
        self.histogram.setVisible(parameter.about.histogram)
        rule_row.setVisible(bool(parameter.rules))
        self.evidence.hide()

    def show_value(self, value: Any) -> None:
        self.rule.setCurrentText(value if isinstance(value, str) else _BY_HAND)
        if not isinstance(value, str):
            self._show_number(value)

    def show_preview(self, preview: Preview, index: int) -> None:
        name, span = self.parameter.name, self.number.span
        value = preview.plan.recipe.steps[index].settings[name]
        if self.rule.currentText() != _BY_HAND and not isinstance(value, str):
            self._show_number(value)
        if index in preview.histograms:
            self.histogram.show_counts(preview.histograms[index], span.low, span.high)
        evidence = preview.plan.evidence.get((index, name))
        # It stays while the user drags, or the slider would jump away under the pointer.
        if evidence or self.rule.currentText() != _BY_HAND:
            self.evidence.setVisible(evidence is not None)
            self.caption.say(evidence.caption if evidence else "")
        if evidence:
            self.evidence.show_curve(evidence.x, evidence.y)

    def _show_number(self, value: float) -> None:
        self.number.show_value(value)
        self.histogram.show_mark(value)
        self.evidence.show_mark(value)

    def _choose_rule(self, name: str) -> None:
        self.edited.emit(self.number.value if name == _BY_HAND else name)


class SwitchSetting(Setting):
    """A tick box."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.box = QCheckBox(parameter.label)
        self.box.clicked.connect(lambda: self.edited.emit(self.box.isChecked()))
        column(self.box, on=self)

    def show_value(self, value: Any) -> None:
        self.box.setChecked(value)


class ChoiceSetting(Setting):
    """A drop-down list. For a file, it holds those that come with the package, and any other."""

    def __init__(self, parameter: Parameter) -> None:
        super().__init__(parameter)
        self.box, self._value = combo_box(), ""
        for choice in parameter.file.built_in if parameter.file else parameter.choices:
            self.box.addItem(choice, choice)
        if parameter.file:
            self.box.addItem("From a file…", None)
        self.box.activated.connect(self._choose)
        column(labelled(parameter.label, self.box), on=self)

    def show_value(self, value: Any) -> None:
        self._value = value
        if self.box.findData(value) < 0:
            if self.box.count() and is_draft(Path(self.box.itemData(0) or "")):
                self.box.removeItem(0)  # each brush stroke makes a new one
            self.box.insertItem(0, Path(value).name or "none", value)
        self.box.setCurrentIndex(self.box.findData(value))

    def _choose(self, index: int) -> None:
        value, file = self.box.itemData(index), self.parameter.file
        if value is None and file:
            path = dialogs.ask_to_open(self, self.parameter.label, file.patterns)
            value = str(path) if path else self._value
            self.show_value(value)
        self.edited.emit(value)


def setting_for(parameter: Parameter, on_probability: bool = False) -> Setting:
    """Return the control that suits a parameter."""
    if parameter.slider:
        return NumberSetting(parameter, on_probability)
    return SwitchSetting(parameter) if parameter.type is bool else ChoiceSetting(parameter)
