"""The device of a batch: the same kind on every rank, and chosen afresh after a GPU has failed."""

import logging
import platform

from ..backend import Backend, CpuBackend
from ..backend.cuda import CudaBackend
from ..distributed import Communicator
from ..reconstruction import devices

log = logging.getLogger(__name__)


class Device:
    """Gives the back end when it is called. `name` is that of `choose_backend`."""

    def __init__(self, name: str, threads: int, comm: Communicator) -> None:
        self.name, self.threads, self.comm = name, threads, comm
        self._backend: Backend | None = None
        self._news = ""

    def __call__(self) -> Backend:
        """Every rank takes part in the first call."""
        if self._backend is None:
            self._backend = self._agreed()
        return self._backend

    def reserve(self) -> None:
        """Before a job, divide each GPU's free memory among its ranks. All must call this."""
        if not isinstance(backend := self(), CudaBackend):
            return
        with backend.explained():
            backend.free_memory()  # so that no rank counts what another's pool still holds
            place = platform.node(), backend.bus if self.comm.size > 1 else ""
            backend.reserve(self.comm.allgather(place).count(place))

    def announce(self) -> None:
        """Log the choice once. It waits for a job that will run, so a refusal is one line."""
        if self._news:
            log.info("%s", self._news)
        self._news = ""

    def instead(self) -> Backend | None:
        """The CPU, if the user left the choice to us."""
        return CpuBackend(self.threads) if self.name == "auto" else None

    def doubt(self) -> None:
        """Check the GPU again before its next use: some of CUDA's errors outlast their job."""
        devices.forget_checks()
        self._backend = None

    def _agreed(self) -> Backend:
        own, reason = devices.backend_and_reason(self.name, self.threads, self.comm.node_rank)
        reasons = self.comm.allgather(None if isinstance(own, CudaBackend) else reason)
        if None in reasons and any(reasons):
            rank, reason = next((rank, why) for rank, why in enumerate(reasons) if why)
            log.warning("all ranks use the CPU, since rank %d has no working GPU: %s", rank, reason)
            own, reason = CpuBackend(self.threads), "the ranks must agree"
        self._news = f"device: {own.description}; {reason}"
        return own
