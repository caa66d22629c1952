"""Qt's signal class. PyQt6's stub for it demands an argument that it does not need."""

from typing import Any

from qtpy import QtCore

Signal: Any = vars(QtCore)["Signal"]
