"""The settings of a stage: their ranges, their rules, and the check of a value."""

from __future__ import annotations

import math
import numbers
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from napari_emseg.errors import RecipeError, suggest

Value: TypeAlias = bool | int | float | str

_TRUTH = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}


@dataclass(frozen=True)
class Slider:
    """The range of a number. `on_probability` replaces it where a probability map comes in."""

    low: float
    high: float
    step: float = 1
    unit: str = ""
    log: bool = False
    on_probability: Slider | None = None


@dataclass(frozen=True)
class About:
    """A setting in the user's words. An advanced one is folded away."""

    text: str
    label: str = ""
    advanced: bool = False
    tunable: bool = True
    histogram: bool = False


@dataclass(frozen=True)
class Rules:
    """Named ways to find a number from the whole stack: `rule(sample, ...)`. See `stages.rules`."""

    by_name: Mapping[str, Callable[..., Any]] = field(hash=False)


@dataclass(frozen=True)
class File:
    """A setting that is a path, or one of the names of files that come with the package."""

    patterns: str
    built_in: tuple[str, ...] = ()


@dataclass(frozen=True)
class Parameter:
    """One setting of a stage."""

    name: str
    type: type
    default: Value
    about: About
    slider: Slider | None = None
    choices: tuple[str, ...] = ()
    rules: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    file: File | None = None

    @classmethod
    def declared(cls, name: str, hint: Any, default: Value) -> Parameter:
        """Read a parameter from its annotation."""
        marks = {type(mark): mark for mark in getattr(hint, "__metadata__", ())}
        base = hint.__origin__ if marks else hint
        choices = typing.get_args(base) if typing.get_origin(base) is typing.Literal else ()
        kind = str if choices else (typing.get_args(base) or (base,))[0]
        if kind in (int, float) and Slider not in marks:
            raise TypeError(f"the number '{name}' needs a Slider")
        rules = marks[Rules].by_name if Rules in marks else {}
        about = marks.get(About, About(""))
        return cls(name, kind, default, about, marks.get(Slider), choices, rules, marks.get(File))

    @property
    def label(self) -> str:
        """The name that users see."""
        return self.about.label or self.name.replace("_", " ").capitalize()

    def range(self, on_probability: bool = False) -> Slider:
        """Return the range of a number, which may depend on what comes in."""
        assert self.slider is not None
        return (on_probability and self.slider.on_probability) or self.slider

    def check(self, value: object, where: str, on_probability: bool = False) -> Value:
        """Return a value, which may be typed text, as this setting's type, or say why it is not."""
        word = value.strip().lower() if isinstance(value, str) else None
        if self.type is bool:
            if isinstance(value, bool) or word in _TRUTH:
                return _TRUTH[word] if word else bool(value)
            raise RecipeError(f"{where} is true or false, not {value!r}.")
        if self.choices:
            if (choice := word or str(value)) in self.choices:
                return choice
            raise RecipeError(f"{where} cannot be {value!r}. {suggest(str(value), self.choices)}")
        if self.type is str:
            if isinstance(value, str):
                return value
            raise RecipeError(f"{where} is text in quotes, not {value!r}.")
        if word is not None and word in self.rules:
            return word
        return self._check_number(value, where, self.range(on_probability))

    def _check_number(self, value: object, where: str, slider: Slider) -> Value:
        wanted = f"a number from {slider.low:g} to {slider.high:g}"
        number = math.nan
        if isinstance(value, str | numbers.Real) and not isinstance(value, bool):
            try:
                number = float(value)
            except (ValueError, OverflowError):
                if self.rules:
                    hint = suggest(str(value), self.rules)
                    raise RecipeError(
                        f"{where} is {wanted} or a rule, not {value!r}. {hint}"
                    ) from None
        if not slider.low <= number <= slider.high:
            raise RecipeError(f"{where} is {wanted}, not {value!r}.")
        if self.type is float:
            return number
        if (number - slider.low) % slider.step:
            raise RecipeError(f"{where} is {wanted} in steps of {slider.step:g}, not {value!r}.")
        return int(number)
