"""Every name that saddlelab uses and that its library does not make public.

A new version of the library may drop one. `find` then gives None, and `require` says what to do.
"""

import pkgutil
from types import SimpleNamespace
from typing import Any

from saddlelab.core.errors import InputError

_FOREACH = ("add", "add_", "addcmul_", "copy_", "div", "div_", "mul_", "neg_", "sqrt_")
_PYTREE = ("tree_flatten", "tree_leaves", "tree_map", "tree_map_only", "tree_unflatten")

# Each with its purpose, and what happens without it.
NAMES = {
    **{f"torch:_foreach_{name}": "the torch optimizers; they stop" for name in _FOREACH},
    **{f"torch.utils._pytree:{name}": "nested batches; games stop" for name in _PYTREE},
    "ray._private.node:Node.start_api_server": "keeping Ray to this machine; it does not start",
    "ray._private.node:Node": "keeping Ray to this machine; it does not start",
    "mlflow.store.tracking.sqlalchemy_store:SqlAlchemyStore": "a new store; it takes longer",
    "mlflow.store.tracking.dbmodels.models:SqlExperiment": "following a moved store; a warning",
    "mlflow.store.tracking.dbmodels.models:SqlRun": "following a moved store; a warning",
}


def find(name: str) -> Any:
    assert name in NAMES, name
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        return None


def require(name: str) -> Any:
    if (found := find(name)) is None:
        library = name.partition(":")[0].partition(".")[0]
        raise InputError(
            f"This version of {library} has no {name.replace(':', '.')}, which saddlelab needs for "
            f"{NAMES[name].partition(';')[0]}. Install the version in saddlelab's requirements.lock"
        )
    return found


def torch_foreach() -> Any:
    return SimpleNamespace(**{name: require(f"torch:_foreach_{name}") for name in _FOREACH})


def torch_pytree() -> Any:
    return SimpleNamespace(**{name: require(f"torch.utils._pytree:{name}") for name in _PYTREE})
