"""Arrays and devices for tailsum. Nothing here knows about insurance, and none of it is public."""

from tailsum_backends.base import Backend
from tailsum_backends.library import Array, BackendError
from tailsum_backends.selection import backend_of, get_backend, host, is_traced, survey

__all__ = [
    "Array",
    "Backend",
    "BackendError",
    "backend_of",
    "get_backend",
    "host",
    "is_traced",
    "survey",
]
