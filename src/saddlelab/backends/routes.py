"""The back ends, fastest first. A batch takes the first that will have it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from saddlelab.backends import batched, reference, torch_step
from saddlelab.backends.batch import Batch, Position
from saddlelab.backends.c import step as in_c

UNCOMPILED, ONE_BY_ONE = "in torch, uncompiled", "its seeds and settings one by one"


class Backend(NamedTuple):
    name: str
    # None if it is not for this batch, or would not repay its set-up. It may raise `Refusal`.
    prepare: Callable[[Batch, Position], reference.Stepper | None]
    loss: str = ""  # how a batch runs without it; nothing where the next one does nearly as well
    compiles: bool = False


REFERENCE = Backend("reference", lambda batch, _: reference.Stepper(batch))


def _backends(*, compile: bool) -> tuple[Backend, ...]:
    whole_step = partial(torch_step.prepare, compile=compile)
    field = partial(batched.with_compiled_field, compile=compile)
    return (
        Backend("c", in_c.closed_form, UNCOMPILED, compiles=True),
        Backend("c", in_c.formula, compiles=True),
        Backend("compiled step", whole_step, compiles=True),
        Backend("compiled field", field, UNCOMPILED, compiles=True),
        Backend("batched", batched.closed_form, ONE_BY_ONE),
        Backend("batched", batched.with_vmap),
        Backend("traced", batched.with_trace, ONE_BY_ONE),
    )


BACKENDS = _backends(compile=True)
REHEARSALS = _backends(compile=False)  # the graphs for torch's compiler run as they are
