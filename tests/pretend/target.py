"""The device that the cases run on: the pretend one, or real CUDA if LSKETCH_TEST_CUDA is "tf32" or "ieee"."""

import collections
import contextlib
import functools
import os
from unittest import mock

import pytest
import torch
from pytorch_lightning import Trainer

CUDA = os.environ.get("LSKETCH_TEST_CUDA")
needs_pretence = pytest.mark.skipif(bool(CUDA), reason="only the pretend device counts its work, or can lack float64")

if CUDA:
    DEVICE, counts, without_float64 = torch.device("cuda", 0), collections.Counter(), None
    torch.set_float32_matmul_precision({"tf32": "high", "ieee": "highest"}[CUDA])
else:
    from tests.pretend import lightning
    from tests.pretend.device import DEVICE, counts, without_float64  # noqa: F401


@contextlib.contextmanager
def trainers_on_device():
    """In this block every Trainer uses the device, whichever accelerator it is given."""
    initialise = Trainer.__init__

    @functools.wraps(initialise)  # the train command takes its options from the signature
    def on_device(trainer, **options):
        initialise(trainer, **options | ({"accelerator": "cuda"} if CUDA else lightning.parts_for(options)))

    with mock.patch.object(Trainer, "__init__", on_device), contextlib.nullcontext() if CUDA else lightning.like_nccl():
        yield
