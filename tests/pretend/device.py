"""A pretend accelerator: its tensors hold CPU tensors, and refuse to meet real ones wherever CUDA's would.

Importing this registers a backend for the life of the process, so only the cases in `runs.CASES` do.
"""

import collections
import contextlib

import numpy as np
import torch
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

from lsketch.precision import has_float64

_setup_privateuseone_for_python_backend("pretend")
DEVICE, HOST = torch.device("pretend", 0), torch.device("cpu")
counts = collections.Counter()  # of "operation", "sync", "upload", "uploaded entries", "sort" and "collective"

_MAY_INDEX_FROM_HOST = {"index", "index_put", "index_put_", "_index_put_impl_"}
_COPIES = {"copy_", "_to_copy"}
_SORTS = {"sort", "argsort", "_unique2"}
# Their result's size, or their error check, makes the host wait.
_WAITS = {"item", "_local_scalar_dense", "is_nonzero", "equal", "nonzero", "bincount", "_unique2", "masked_select"}
_WAITS |= {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd"}
_order = np.random.default_rng()  # unseeded, so that every process sums in an order of its own
_refused_types = set()


@contextlib.contextmanager
def without_float64():
    """In this block the device is like Apple's MPS."""
    has_float64.cache_clear()
    _refused_types.update([torch.float64, torch.complex128])
    try:
        yield
    finally:
        _refused_types.clear()
        has_float64.cache_clear()


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in _refused_types:
            raise TypeError(f"this device has no {host.dtype}")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, host.shape, **layout, dtype=host.dtype, device=DEVICE)
        tensor.host = host
        return tensor

    def __repr__(self):
        return f"OnDevice({self.host})"

    def __tensor_flatten__(self):
        """With its inverse, this lets `Module.to` swap a parameter."""
        return ["host"], None

    @staticmethod
    def __tensor_unflatten__(parts, *_):
        return OnDevice(parts["host"])

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        return self.detach().clone()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        name, kwargs = operator.overloadpacket.__name__, dict(kwargs or {})
        _refuse_mixing(operator, name, args, kwargs)
        downloads = kwargs.get("device") == HOST
        counts.update(["operation", *_events(name, args, downloads)])
        if name == "copy_" and _on_host(args[1]):
            counts["uploaded entries"] += args[1].numel()
        if kwargs.get("device") is not None:
            kwargs["device"] = HOST
        plain = _mapped(_host_of, args)
        options = {key: _mapped(_host_of, value) for key, value in kwargs.items()}
        if name == "_conj":  # a wrapper cannot carry torch's lazy conjugate
            return OnDevice(plain[0].conj_physical())
        result = operator(*(_shuffled(*plain) if name.startswith("index_add") else plain), **options)
        return result if downloads else _back_on_device(operator, args, kwargs, result)


def _mapped(change, value):
    """With each tensor changed. torch's pytree would take half of the device's time."""
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(change, part) for part in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _leaves(values):
    return [leaf for value in values for leaf in (value if isinstance(value, (list, tuple)) else [value])]


def _host_of(tensor):
    return tensor.host if isinstance(tensor, OnDevice) else tensor


def _on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, OnDevice)


def _refuse_mixing(operator, name, args, kwargs):
    if name in _COPIES:
        return
    operands = [args[0], *args[2:3]] if name in _MAY_INDEX_FROM_HOST else _leaves([*args, *kwargs.values()])
    target_is_on_host = (name in _MAY_INDEX_FROM_HOST or operator._schema.is_mutable) and _on_host(args[0])
    if target_is_on_host or any(_on_host(operand) and operand.ndim for operand in operands):
        raise RuntimeError(f"{operator} got tensors on both the device and the host")


def _events(name, args, downloads):
    indices = list(args[1]) if name in _MAY_INDEX_FROM_HOST else []
    masks = any(index is not None and index.dtype == torch.bool for index in indices)
    if downloads or masks or name in _WAITS or (name == "copy_" and _on_host(args[0])):
        yield "sync"
    if (name == "copy_" and _on_host(args[1])) or any(map(_on_host, indices)):
        yield "upload"
    if name in _SORTS:
        yield "sort"


def _shuffled(target, axis, index, terms):
    """Atomic additions land in no fixed order."""
    turns = torch.from_numpy(_order.permutation(len(index)))
    return target, axis, index[turns], terms.index_select(axis, turns)


def _back_on_device(operator, args, kwargs, result):
    if operator._schema.is_mutable and result is not None:
        target = kwargs.get("out", args[0])
        reshaped = isinstance(target, OnDevice) and (target.shape, target.stride()) != (result.shape, result.stride())
        return return_and_correct_aliasing(operator, args, kwargs, OnDevice(result)) if reshaped else target
    inference = args[0].is_inference() if operator.is_view else torch.is_inference_mode_enabled()
    with torch.inference_mode(inference):
        return _mapped(OnDevice, result)


def _made_on_host(operator):
    def create(*args, **options):
        with torch._C._DisableTorchDispatch():
            return OnDevice(operator(*args, **options | {"device": HOST, "pin_memory": None}))

    return create


def _upload(source, target, non_blocking=False):
    """`torch.tensor(..., device=...)` comes this way."""
    counts.update({"upload": 1, "uploaded entries": source.numel()})
    getattr(target, "host", target).copy_(getattr(source, "host", source))
    return target


_library, _aten = torch.library.Library("aten", "IMPL"), torch.ops.aten
_library.impl("_copy_from", _upload, "PrivateUse1")
for _creator in (
    *(_aten.empty.memory_format, _aten.empty_strided.default, _aten.eye.default, _aten.eye.m),
    *(_aten.arange.default, _aten.arange.start, _aten.arange.start_step),
):
    _library.impl(_creator, _made_on_host(_creator), "PrivateUse1")
