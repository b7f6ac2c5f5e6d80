"""The MPI ranks that share one reconstruction, and each rank's part of the scan."""

from .communicator import Communicator, MpiCommunicator
from .local_scan import LocalScan, local_views

__all__ = ["Communicator", "LocalScan", "MpiCommunicator", "local_views"]
