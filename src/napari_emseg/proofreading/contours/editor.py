"""A stack's contours with a filter, a selection and a history."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from psygnal import Signal

from napari_emseg.errors import EmsegError
from napari_emseg.geometry.contours import UNSORTED, Contour, Drawing, Filter

Section: TypeAlias = tuple[Contour, ...]


@dataclass(frozen=True)
class _Change:
    """What some sections are to hold, and some objects are to be called. "" is no name."""

    title: str
    sections: Mapping[int, Section]
    names: Mapping[int, str]


class ContourEditor:
    """Every edit is one undo step. Contours never change: an edit swaps them for others.

    Attributes
    ----------
    edited
        The contours or the names are different.
    changed
        The same, or the filter or the selection is.
    """

    edited = Signal()
    changed = Signal()

    def __init__(self, drawing: Drawing) -> None:
        self.shape = drawing.shape
        self.names = dict(drawing.names)
        sections = defaultdict(list)
        for contour in drawing.contours:
            if len(contour.points):
                sections[contour.z].append(contour)
        self._sections = {z: tuple(contours) for z, contours in sections.items()}
        self._shown: dict[int, Section] = {}
        self._filter = Filter()
        self._undo: list[_Change] = []
        self._redo: list[_Change] = []
        self.selection: frozenset[Contour] = frozenset()
        self._first_groups = {contour.group for contour in drawing.contours}
        if self._first_groups <= {1} and not self.names:
            self.names[1] = UNSORTED

    def shown_on(self, z: int) -> Section:
        """Return the contours of a section that pass the filter."""
        shown = self._shown  # napari may be drawing on a thread while this is replaced
        if z not in shown:
            shown[z] = tuple(filter(self._filter.passes, self._sections.get(z, ())))
        return shown[z]

    def contours(self, hidden_too: bool = False) -> list[Contour]:
        """Return the contours of all sections."""
        held = self._sections.__getitem__ if hidden_too else self.shown_on
        return [contour for z in sorted(self._sections) for contour in held(z)]

    def shown(self) -> dict[int, Section]:
        """Return the same by section. Later edits leave it alone, so a thread may read it."""
        return {z: self.shown_on(z) for z in self._sections}

    def count(self) -> tuple[int, int]:
        """Return how many contours are shown, and how many there are."""
        return sum(map(len, self.shown().values())), sum(map(len, self._sections.values()))

    @property
    def filter(self) -> Filter:
        """Which contours are shown. The others are kept, but cannot be selected."""
        return self._filter

    @filter.setter
    def filter(self, value: Filter) -> None:
        self._filter, self._shown = value, {}
        self.select(filter(value.passes, self.selection))

    def select(self, contours: Iterable[Contour]) -> None:
        """Replace the selection."""
        self.selection = frozenset(contours)
        self.changed.emit()

    def selected(self) -> list[Contour]:
        """Return the selection in a fixed order, or say that there is none."""
        if not self.selection:
            raise EmsegError("No contour is selected. Click one, or draw a lasso round some.")
        sections = sorted({contour.z for contour in self.selection})
        return [c for z in sections for c in self._sections[z] if c in self.selection]

    @property
    def last_group(self) -> int:
        """The highest object number that has been in use."""
        return max([*self._first_groups, *self.names], default=0)

    def objects(self) -> dict[int, str]:
        """Return what to call each object."""
        return {
            g: self.names.get(g, f"object {g}") for g in sorted({*self._first_groups, *self.names})
        }

    def group_named(self, name: str) -> int:
        """Return an object's number, or say that there is no such object."""
        group = self._groups_by_name().get(_tidied(name).casefold())
        if group is None:
            raise EmsegError(f"There is no object '{name}' yet. Assign contours to it first.")
        return group

    def is_unsorted(self, contour: Contour) -> bool:
        """Return whether a contour has yet to be assigned."""
        return self.names.get(contour.group) == UNSORTED

    def swap(
        self,
        title: str,
        swaps: Mapping[Contour, Contour | None],
        names: Mapping[int, str] | None = None,
    ) -> None:
        """Put contours in the place of others, where None deletes. The selection follows."""
        if not swaps and not names:
            return
        sections = {
            z: tuple(new for old in self._sections[z] if (new := swaps.get(old, old)))
            for z in {contour.z for contour in swaps}
        }
        kept = [new for old in self.selection if (new := swaps.get(old, old))]
        self._redo.clear()
        self._apply(_Change(title, sections, names or {}), self._undo, kept)

    def delete(self, contours: Iterable[Contour]) -> None:
        """Remove contours."""
        self.swap("delete", dict.fromkeys(contours))

    def assign(self, members: Mapping[str, Iterable[Contour]]) -> None:
        """Move contours into the objects of these names, which are made if they are new."""
        known = self._groups_by_name()
        names: dict[int, str] = {}
        swaps: dict[Contour, Contour | None] = {}
        for typed, contours in members.items():
            name = _tidied(typed)
            group = known.get(name.casefold(), max([self.last_group, *names]) + 1)
            moved = {c: replace(c, group=group) for c in contours if c.group != group}
            if moved and name.casefold() not in known:
                names[group] = name
            swaps |= moved
        self.swap("assign", swaps, names)

    def rename(self, group: int, name: str) -> None:
        """Give an object another name."""
        name = _tidied(name)
        if self._groups_by_name().get(name.casefold(), group) != group:
            raise EmsegError(f"There is already an object '{name}'. Choose another name.")
        self.swap("rename", {}, {group: name})

    @property
    def undoable(self) -> str:
        """What `undo` would take back, or ""."""
        return self._undo[-1].title if self._undo else ""

    @property
    def redoable(self) -> str:
        """What `redo` would do again, or ""."""
        return self._redo[-1].title if self._redo else ""

    def undo(self) -> None:
        """Take back the last edit, if there is one."""
        if self._undo:
            self._apply(self._undo.pop(), self._redo)

    def redo(self) -> None:
        """Make the last undone edit again, if there is one."""
        if self._redo:
            self._apply(self._redo.pop(), self._undo)

    def _groups_by_name(self) -> dict[str, int]:
        return {name.casefold(): group for group, name in self.objects().items()}

    def _apply(
        self, change: _Change, way_back: list[_Change], keep: Iterable[Contour] = ()
    ) -> None:
        sections = {z: self._sections[z] for z in change.sections}
        names = {group: self.names.get(group, "") for group in change.names}
        way_back.append(_Change(change.title, sections, names))
        self._sections |= change.sections
        self._shown = {z: shown for z, shown in self._shown.copy().items() if z not in sections}
        for group, name in change.names.items():
            self.names[group] = name
            if not name:
                del self.names[group]
        self.select(filter(self._filter.passes, keep))
        self.edited.emit()


def _tidied(name: str) -> str:
    if not name.split():
        raise EmsegError("Type a name for the object, such as 'outer membrane'.")
    return " ".join(name.split())
