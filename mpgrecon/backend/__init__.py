"""Devices, and the processes and resources of a job."""

from .base import Array, Backend
from .cpu import CpuBackend

__all__ = ["Array", "Backend", "CpuBackend"]
