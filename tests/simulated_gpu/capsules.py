"""Cython modules call each other through pointers in capsules, which can be read and changed."""

import ctypes
import re

_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
_set_pointer = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p)(
    ("PyCapsule_SetPointer", ctypes.pythonapi)
)
_TYPES = {
    "PyObject *": ctypes.py_object,
    "int": ctypes.c_int,
    "intptr_t": ctypes.c_ssize_t,
    "size_t": ctypes.c_size_t,
    "unsigned int": ctypes.c_uint,
}


def replace(module, name, function):
    """Put `function` in place of a `cpdef` function, for Python and for modules imported later."""
    capsule = module.__pyx_capi__[name]
    result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", _name(capsule).decode()).groups()
    declared = [] if listed == "void" else listed.split(", ")
    # Cython adds a flag of its own after the real arguments.
    real = [kind for kind in declared if "__pyx_" not in kind]
    kinds = [_TYPES.get(kind, ctypes.c_void_p) for kind in real]
    callback = ctypes.CFUNCTYPE(_TYPES[result], *kinds)(function)
    # It must outlive Python's shutdown, during which CuPy frees its memory.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(callback))
    _set_pointer(capsule, ctypes.cast(callback, ctypes.c_void_p))
    setattr(module, name, function)


def real_function(module, name):
    """The address of the version of a function that takes a double and gives one."""
    for key, capsule in module.__pyx_capi__.items():
        signature = _name(capsule)
        if re.fullmatch(rf"(__pyx_fuse_\d)?{name}", key) and signature.startswith(
            b"double (double"
        ):
            return _pointer(capsule, signature)
    raise LookupError(f"{module.__name__} has no {name} for doubles")
