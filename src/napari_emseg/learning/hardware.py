"""What this computer is fast at."""

from __future__ import annotations

import functools

import torch


@functools.cache
def has_fast_bfloat16() -> bool:
    """Return whether the CPU computes in bfloat16. Where it is emulated, it is far slower."""
    return bool(torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported())
