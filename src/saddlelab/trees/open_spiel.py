"""From OpenSpiel's games, and back to its policies. Only this module imports it."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from saddlelab.core.errors import InputError, first_line, printable, suggest
from saddlelab.trees.tree import Tree, read_tree

FORMAT = 1  # of a result's note `game_tree`, and of the order of its coordinates
_held: dict[str, Any] = {}  # this process's games, since a game's name may not load it again


def _pyspiel(needed_for: str) -> Any:
    try:
        import pyspiel
    except ImportError:
        raise InputError(
            f"{needed_for} needs OpenSpiel, which is not installed: "
            "pip install 'saddlelab[openspiel]'"
        ) from None
    return pyspiel


def load_game(given: Any) -> Any:
    """With the players moving in turn."""
    pyspiel, game = _pyspiel("problem.game: any game but kuhn_poker and leduc_poker"), given
    if isinstance(given, str):
        if (name := given.partition("(")[0]) not in (names := pyspiel.registered_names()):
            advice = suggest(name, names).partition("The choices")[0]
            raise InputError(
                f"problem.game: OpenSpiel has no game {name[:40]!r}. {advice}"
                "pyspiel.registered_names() lists them, and efg_game(filename=…) reads a file"
            )
        try:
            game = pyspiel.load_game(given)
        except (RuntimeError, ValueError, IndexError) as error:
            raise InputError(f"problem.game: {printable(first_line(error))}") from None
    if not isinstance(game, pyspiel.Game):
        raise InputError(f"problem.game: must be an OpenSpiel game or its name, not {given!r}")
    kind, kinds = game.get_type(), pyspiel.GameType
    for fails, need in (
        (game.num_players() != 2, f"two players, and has {game.num_players()}"),
        (kind.utility.name not in ("ZERO_SUM", "CONSTANT_SUM"), "to be zero-sum, and is not"),
        (kind.chance_mode == kinds.ChanceMode.SAMPLED_STOCHASTIC, "to list its chance outcomes"),
        (not kind.provides_information_state_string, "information states, and has none"),
    ):
        if fails:
            raise InputError(f"problem.game: {kind.short_name} needs {need}")
    simultaneous = kind.dynamics == kinds.Dynamics.SIMULTANEOUS
    return pyspiel.convert_to_turn_based(game) if simultaneous else game


def note_on(game: Any, tree: Tree) -> dict[str, Any]:
    """What `policy` needs beside a point. `game` is OpenSpiel's, or a built-in one's name."""
    note = {"format": FORMAT, "game": str(game), "nodes": len(tree.nodes), "tree": tree.digest()}
    note["checksum"] = tree.checksum()
    if not isinstance(game, str):
        labels = repr([note, *(own.known for own in tree.decisions)]).encode()
        note["key"] = key = hashlib.sha256(labels + tree.numbers.tobytes()).hexdigest()[:16]
        _held[key] = game
    return note


def policy(note: Mapping[str, Any], point: np.ndarray, game: Any = None) -> Any:
    _pyspiel("policy: it")
    from open_spiel.python.policy import TabularPolicy

    if note["format"] > FORMAT:
        raise InputError("policy: this result is from a newer saddlelab; upgrade to read it")
    try:
        game = load_game(game or _held.get(note.get("key", ""), note["game"]))
    except InputError as error:
        if game:
            raise
        raise InputError(f"policy: {note['game']} does not load, so give it as `game`") from error
    tree = read_tree(game, 10 * note["nodes"] + 10**6)
    if tree.digest() != note["tree"] or not math.isclose(tree.checksum(), note["checksum"]):
        raise InputError(f"policy: the tree of {game} is not the one that this run was made on")
    table = TabularPolicy(game)
    plans = torch.from_numpy(point).double().split([own.size for own in tree.decisions])
    for decisions, plan in zip(tree.decisions, plans, strict=True):
        chances = decisions.treeplex().behaviour(plan).numpy()
        for name, (first, _, actions) in decisions.known.items():
            table.policy_for_key(name)[actions] = chances[first : first + len(actions)]
    return table
