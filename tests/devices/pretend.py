"""An accelerator for a machine that has none: `pytest -p devices.pretend tests/devices`.

It has its own generator, keeps its tensors apart from the CPU's, and counts transfers. It says
nothing about speed or a vendor's kernels. torch cannot forget a device, so import this only in a
process that is meant to have one.
"""

import ctypes
import hashlib
import os
import subprocess
from pathlib import Path

import torch
from torch.utils import backend_registration

_SOURCE, _TORCH = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent


class Panel(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("reads", "uploads", "has_float64")]


def _built():
    version = hashlib.sha256(repr((_SOURCE.read_text(), _TORCH, torch.__version__)).encode())
    library = _SOURCE.parent / "__pycache__" / f"pretend-{version.hexdigest()[:16]}.so"
    if not library.exists():
        library.parent.mkdir(exist_ok=True)
        partial = library.with_suffix(f".{os.getpid()}")
        command = ["g++", "-std=c++20", "-fPIC", "-shared", _SOURCE, "-o", partial]
        command += ["-I", _TORCH / "include", "-L", _TORCH / "lib", "-ltorch_cpu", "-lc10"]
        subprocess.run(command, check=True)
        partial.replace(library)
    return library


backend_registration._setup_privateuseone_for_python_backend("pretend")
panel = Panel.in_dll(ctypes.CDLL(_built()), "panel")
torch.autograd.set_multithreading_enabled(False)  # it has no streams

_generator = torch.Generator()
_generator.seed()
torch.ops.pretend.draw_from(_generator)
vars(torch.pretend).update(
    panel=panel,
    manual_seed=_generator.manual_seed,
    manual_seed_all=_generator.manual_seed,
    get_rng_state=lambda device=0: _generator.get_state(),
    set_rng_state=lambda state, device=0: _generator.set_state(state),
)
