"""Arrays and devices for tailsum. Nothing here knows about insurance, and none of it is public."""

from tailsum_backends.base import Backend
from tailsum_backends.library import Array, BackendError
from tailsum_backends.selection import (
    Request,
    backend_of,
    get_backend,
    home_for,
    host,
    is_traced,
    requested,
    survey,
    worker_for,
)

__all__ = [
    "Array",
    "Backend",
    "BackendError",
    "Request",
    "backend_of",
    "get_backend",
    "home_for",
    "host",
    "is_traced",
    "requested",
    "survey",
    "worker_for",
]
