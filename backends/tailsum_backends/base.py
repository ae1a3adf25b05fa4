"""The Backend interface: an array library with its special functions and kernels."""

from __future__ import annotations

from tailsum_backends.library import BackendError, Library
from tailsum_backends.sampler import Job, Sampler
from tailsum_backends.special import Special
from tailsum_backends.variates import Variates


class Backend(Library):
    """An array library and one of its devices, as `get_backend` returns it.

    Users may rely on the attributes below, and on `asarray`, `to_numpy` and `wait`. The rest is for
    engines.

    Attributes
    ----------
    name : str
        The library: "numpy", "cupy" or "jax".
    device_name : str
        The processor or GPU on which its arrays live.

    Examples
    --------
    >>> ts.get_backend("cpu").name
    'numpy'
    """

    special: Special

    def device_count(self) -> int:
        """How many devices of this kind the process can use."""
        return 1

    def on_device(self, number: int) -> Backend:
        return self

    def why_not_fused(self) -> str | None:
        """Why there is no fused kernel here, or None if there is one."""
        return f"{self.name} has no fused kernel"

    def fused_sampler(self, job: Job) -> Sampler:
        raise BackendError(self.why_not_fused())

    def fused_variates(self) -> Variates:
        raise BackendError(self.why_not_fused())

    def best_variates(self) -> Variates:
        return Variates(self) if self.why_not_fused() else self.fused_variates()
