"""A stand-in for CuPy. Like the real one, it refuses to mix its arrays with NumPy's."""

import types

import numpy as np


def _unwrapped(value):
    if isinstance(value, ndarray):
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if isinstance(value, list | tuple):
        return type(value)(map(_unwrapped, value))
    return value


def _wrapped(value):
    if isinstance(value, np.ndarray | np.generic):  # even a sum stays on the device
        return ndarray(value)
    return tuple(map(_wrapped, value)) if isinstance(value, tuple) else value


def _on_device(function):
    def call(*arguments, **options):
        options = {name: _unwrapped(value) for name, value in options.items()}
        return _wrapped(function(*_unwrapped(arguments), **options))

    return call


def _index(index):
    """CuPy does take NumPy arrays as indices."""
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(part._values if isinstance(part, ndarray) else part for part in parts)


class ndarray(np.lib.mixins.NDArrayOperatorsMixin):
    __cuda_array_interface__ = None
    __array_priority__ = 100
    _FACTS = "shape", "ndim", "dtype", "size", "nbytes", "itemsize", "flags", "strides", "item"
    _METHODS = "all any argmax argmin astype clip copy max mean min ravel reshape sum view"

    def __init__(self, values):
        self._values = np.asarray(values)
        if self.dtype.kind not in "biufc":
            raise ValueError(f"Unsupported dtype {self.dtype}")

    def __getattr__(self, name):
        if name in self._FACTS:
            return getattr(self._values, name)
        if name in self._METHODS.split():
            return _on_device(getattr(self._values, name))
        raise AttributeError(name)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed. Use `.get()`.")

    def __array_ufunc__(self, ufunc, method, *arguments, **options):
        return _on_device(getattr(ufunc, method))(*arguments, **options)

    def __array_function__(self, function, kinds, arguments, options):
        return _on_device(function)(*arguments, **options)

    def __getitem__(self, index):
        return ndarray(self._values[_index(index)])

    def __setitem__(self, index, value):
        self._values[_index(index)] = _unwrapped(value)

    def __len__(self):
        return len(self._values)

    def __bool__(self):
        return bool(self._values)

    def __int__(self):
        return int(self._values)

    def __float__(self):
        return float(self._values)

    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()

    @property
    def T(self):
        return ndarray(self._values.T)

    def get(self):
        return self._values.copy()


class _Module(types.ModuleType):
    ndarray = ndarray

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return _on_device(getattr(np, name))

    @staticmethod
    def asarray(values, dtype=None):
        """Copies host values. Those on the device keep their memory and their strides."""
        if isinstance(values, ndarray):
            return ndarray(np.asarray(values._values, dtype))
        return ndarray(np.array(values, dtype))


cupy = _Module("cupy")
