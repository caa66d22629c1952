from .errors import EmsegError, EmsegWarning
from .formats.files import read, write
from .recipes.recipe import Recipe
from .volume import Volume

__all__ = ["EmsegError", "EmsegWarning", "Recipe", "Volume", "read", "write"]
