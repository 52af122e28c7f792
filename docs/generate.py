"""Writes the reference and the gallery from the code. --pictures runs the examples first."""

import ast
import inspect
import os
import re
import subprocess
import sys
import textwrap
from dataclasses import astuple, fields
from functools import cached_property
from importlib import import_module
from pathlib import Path

import saddlelab
from saddlelab.cli.parser import parsers
from saddlelab.core.registry import find_class, named_classes
from saddlelab.lab.catalogue import ROOT, read_yaml, sections_of, shipped, summary_of
from saddlelab.lab.ranking.suites import GAMES, SEEDS, TRIALS, suite_named
from saddlelab.problems.tasks.classifier import Classifier
from saddlelab.schedules import Auto, Power

DOCS = Path(__file__).parent
EXAMPLES = sorted((DOCS.parent / "examples").glob("*.py"))
SHOWN = ("to_frame", "plot", "save")
ANSWERS = ("solution", "bounds", "interval")
RESULT = ("curve", "mean", "std", "final", "slope", "slope_interval", "oracle_calls", "model")
ORACLE = [name for name in vars(saddlelab.Oracle) if name == "__call__" or name[0] != "_"]
# What this lists is public for good, so a class's members are named here and never discovered.
INTERFACE = {
    "Running": dict.fromkeys(("solve", "compare", "tune", "leaderboard", "check"), ()),
    "What you get back": {
        "Result": (*ANSWERS, *RESULT, "policy", "higher_is_better", "suits_log_axis", *SHOWN),
        "Comparison": ("reach", "plot_profile", "plot_sensitivity"),
        "Tuning": ("best_params", "best_value", "start", "winner", "to_frame"),
        "Leaderboard": ("standing", "versus"),
        "InputError": (),
    },
    "Reading and drawing": dict.fromkeys(("load", "load_result", "read_table", "portrait"), ()),
    "Your own problem": {"Game": ("load",), "Metric": (), "Loop": ()},
    "Your own method": {
        "Optimizer": ("init", "step", "outputs"),
        "State": (),
        "Stepsizes": (),
        "Oracle": ORACLE,
    },
}
MADE_FOR_YOU = ("Result", "Comparison", "Tuning", "Leaderboard", "InputError", "Classifier")
MADE_FOR_YOU += ("Optimizer", "Oracle", "Stepsizes")
HALVES = ("step", "extrapolation", "at_leading_point", "eval", "train")
TORCH_MEMBERS = {"DSEG": HALVES, "OptimisticGradient": ("step", "residual")}
TORCH_MEMBERS |= {"Lagrangian": ("multipliers", "violations")}


def fenced(text, language="text"):
    return f"```{language}\n{text.strip()}\n```"


def table(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    escaped = ([str(cell).replace("|", r"\|") for cell in cells] for cells in lines)
    return "\n".join(f"| {' | '.join(cells)} |" for cells in escaped) if rows else ""


def as_markdown(text):
    """An indented paragraph is an equation. Elsewhere, a star outside backticks is just a star."""

    def paragraph(own):
        if own.startswith("    "):
            return fenced(textwrap.dedent(own))
        return re.sub(r"(`[^`]*`)|\*", lambda found: found[1] or r"\*", own)

    return "\n\n".join(map(paragraph, text.split("\n\n")))


def described(thing):
    assert thing.__doc__, f"{thing} needs a docstring"
    return as_markdown(inspect.cleandoc(thing.__doc__))


def introduction(package):
    """The first paragraph is for those who read the source."""
    return described(import_module(f"saddlelab.{package}")).partition("\n\n")[2]


def call(name, thing):
    own = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return f"{name}{inspect.Signature([p.replace(annotation=p.empty) for p in own])}"


def entry(thing, members=()):
    name = thing.__name__
    parts = [f"### {name}"]
    if name not in MADE_FOR_YOU:
        parts += [fenced(textwrap.fill(call(name, thing), 76, subsequent_indent="    "), "python")]
    parts += [described(thing)]
    for member in members:
        found = inspect.getattr_static(thing, member)
        is_value = isinstance(found, property | cached_property)
        head = member if is_value else call(member.replace("__call__", name.lower()), found)
        parts += [f"**`{head}`**: {described(found)}"]
    return parts


def python_page():
    listed = {name for group in INTERFACE.values() for name in group}
    assert listed == set(saddlelab.__all__), listed ^ set(saddlelab.__all__)
    yield (
        "The names on this page, and the classes of the [methods](methods.md) and "
        "[problems](problems.md), keep working in later releases. So do the members that this "
        "manual names, the commands, their flags and the config keys. Everything else is "
        "internal.\n\n"
        "Names are in `saddlelab` itself, unless their section names a module. A result, a "
        "comparison, a tuning and a leaderboard each print as a table, and each has `to_frame`, "
        "`plot` and `save`."
    )
    for title, group in INTERFACE.items():
        yield f"## {title}"
        for name, members in group.items():
            yield from entry(getattr(saddlelab, name), members)
        if "Result" in group:
            yield from entry(Classifier, ("predict", "decision_function"))
    named = named_classes("saddlelab.problems").values()
    for package in ("estimators", "torch_optim", "problems", "theory"):
        module = getattr(saddlelab, package)
        yield f"## saddlelab.{package}"
        yield introduction(package) if package in ("estimators", "torch_optim") else ""
        for name in module.__all__:
            if (thing := getattr(module, name)) not in named:
                yield from entry(thing, TORCH_MEMBERS.get(name, ()))


def keys_in(path, section):
    """A table of a section's keys, each with the comment beside it."""
    text = path.read_text()
    block = re.search(rf"^{section}:\n((?:  .*\n)+)", text, re.M)
    lines = textwrap.dedent(block[1]) if block else text
    rows = []
    for key, value, comment in re.findall(r"^([a-z]\w*): (\S.*?)(?:  # (.*))?$", lines, re.M):
        assert comment or key == "name", f"{path.name}: {key} needs a comment"
        if comment:
            default = "from the environment" if value.startswith("${") else f"`{value}`"
            rows.append([f"`{section}.{key}`", default, as_markdown(comment)])
    return table(["Key", "Default", "Meaning"], rows)


def listed(keys):
    return ", ".join(f"`{key}={str(value).lower()}`" for key, value in keys.items())


def choice(group, name, heading):
    """One value of `problem=`, `optimizer=` or `schedule=`."""
    path = shipped(group)[name]
    yield heading
    if name == "custom":
        page = {"problem": "own-problem", "optimizer": "own-method"}[group]
        yield f"This stands for [one that you write](../how-to/{page}.md)."
    else:
        yield described(kind := find_class(group, name))
        yield f"In Python it is `saddlelab.{group}s.{kind.__name__}`."
    yield keys_in(path, group)
    if run := sections_of(group, name).get("run"):
        defaults = {f"run.{key}": "null" if value is None else value for key, value in run.items()}
        yield f"Its runs default to {listed(defaults)}."


def stepsize_table(schedules):
    keys = [field.name for field in fields(Power)]
    rows = [
        [label, *(f"{float(f'{v:.3g}'):g}" for v in astuple(own))]
        for label, own in schedules.items()
    ]
    return table(["For", *(f"`{key}`" for key in keys)], rows)


def overview(group):
    rows = [[f"[`{n}`](#{n})", summary_of(path)] for n, path in shipped(group).items()]
    return table([f"`{group}=`", "What it is"], rows)


def methods_page():
    yield from (overview("optimizer"), "## Methods", introduction("optimizers"))
    for name in shipped("optimizer"):
        yield from choice("optimizer", name, f"### {name}")
        ranges = sections_of("optimizer", name)["optimizer"].get("search") or {}
        if ranges:
            yield "A search tries these [ranges](../how-to/tune.md#choose-the-ranges):"
            yield fenced("\n".join(f"{key}={text}" for key, text in ranges.items()))
    yield from ("## Schedules", introduction("schedules"))
    for name in shipped("schedule"):
        yield from choice("schedule", name, f"### schedule={name}")
    methods = {
        n: kind for n, kind in named_classes("saddlelab.optimizers").items() if kind.stepsizes
    }
    by_reach = {}
    for name, kind in sorted(methods.items()):
        by_reach.setdefault(kind.reach, []).append(f"`{name}`")
    usual = saddlelab.Optimizer.reach
    rows = [[c, ", ".join(names)] for c, names in sorted(by_reach.items()) if c != usual]
    yield table(["`c`", "Is the default of"], [*rows, [usual, "every other method"]])
    yield "### Default stepsizes"
    yield (
        "This is what `schedule=auto` would give each method on the paper's game, `bilinear`. A "
        "method reads only the stepsizes in its equation."
    )
    game = saddlelab.problems.Bilinear()
    yield stepsize_table({f"`{n}`": Auto().resolve(game, methods[n]()) for n in sorted(methods)})


def problems_page():
    yield from (overview("problem"), "## What they share", introduction("problems"))
    yield "## The problems"
    for name in shipped("problem"):
        yield from choice("problem", name, f"### {name}")
        made = None if name in ("custom", "affine") else find_class("problem", name)()
        if made and (own := made.stepsizes()):
            yield "With these defaults, it has stepsizes of its own:"
            yield stepsize_table({f"`{method}`": sizes for method, sizes in own.items()})


def keys_page():
    config, sweeper = ROOT / "conf/config.yaml", ROOT / "conf/hydra/sweeper"
    yield (
        "A command takes any key as `KEY=VALUE`. `problem=`, `optimizer=` and `schedule=` each "
        "choose a group of further keys, which are listed with the [problems](problems.md) and "
        "the [methods](methods.md). Six more [state a file's layout](files.md#overrule-a-guess)."
    )
    for section in ("run", "problem", "constraints", "tracking"):
        yield from (f"## {section}", keys_in(config, section))
    for title, name in (
        ("Grids", "basic"),
        ("Searches", "optuna"),
        ("Leaderboards", "leaderboard"),
    ):
        yield from (f"## {title}", keys_in(sweeper / f"{name}.yaml", "hydra.sweeper"))
        if name == "optuna":
            tpe = read_yaml(sweeper / "sampler/tpe.yaml")
            own = {k: v for k, v in tpe.items() if v is not None and k != "_target_"}
            yield (
                "`hydra/sweeper/sampler=` may be `tpe`, `cmaes`, `random`, `qmc`, `gp`, `nsgaii` "
                "or `grid`. Its keys are Optuna's, under `hydra.sweeper.sampler`. The default is "
                f"`tpe`, with {listed(own)}."
            )
    yield "## Suites"
    (quick, rivals), (full, _) = (suite_named("", name) for name in ("quick", "full"))
    yield (
        f"`--suite quick` has the games down to `{quick[-1]}`, and `--suite full` those down to "
        f"`{full[-1]}`. The others are not stored, and run only if you name them. A "
        f"trial has {SEEDS} seeds, unless its game says otherwise."
    )
    yield (
        "Both suites have every method. If the stored results do not apply, the quick one computes "
        f"only {', '.join(f'`{name}`' for name in rivals)}."
    )
    rows = [
        [f"`{title}`", game.trials or TRIALS, listed({"problem": game.problem} | game.keys)]
        for title, game in GAMES.items()
    ]
    yield table(["Game", "Trials in a search", "Its keys"], rows)


def commands_page():
    os.environ["COLUMNS"] = "80"
    program, commands = parsers()
    yield fenced(program.format_help())
    hydras = read_yaml(ROOT / "conf/config.yaml")["hydra"]["help"]["header"]
    for name, parser in commands.items():
        text = hydras if name == "run" else parser.format_help()
        yield from (f"## saddlelab {name}", fenced(text))
        if name == "sweep":
            rows = [[f"`{sweep}`", summary_of(path)] for sweep, path in shipped("sweep").items()]
            yield table(["Sweep", "What it runs"], rows)


def gallery_page():
    yield (
        "Each of these programs is in `examples/`. Run one as `python examples/NAME.py`. It checks "
        "its own result, and draws its picture in the current folder."
    )
    for path in EXAMPLES:
        about = ast.get_docstring(ast.parse(code := path.read_text()))
        yield from (f"## {path.name}", as_markdown(about))
        yield f"![What {path.name} draws](figures/gallery/{path.stem}.png)"
        yield from ("<details><summary>The program</summary>", fenced(code, "python"), "</details>")


PAGES = {
    "reference/python.md": ("Python interface", python_page),
    "reference/methods.md": ("Methods and schedules", methods_page),
    "reference/problems.md": ("Problems", problems_page),
    "reference/keys.md": ("Config keys", keys_page),
    "reference/commands.md": ("Commands", commands_page),
    "gallery.md": ("Gallery", gallery_page),
}


def text_of(page):
    title, parts = PAGES[page]
    mark = "<!-- Written by docs/generate.py. To change it, edit the code and run `make docs`. -->"
    return "\n\n".join(filter(None, [f"# {title}", mark, *parts()])) + "\n"


if __name__ == "__main__":
    for example in EXAMPLES if "--pictures" in sys.argv else ():
        subprocess.run(
            [sys.executable, example.absolute()], cwd=DOCS / "figures/gallery", check=True
        )
    for page in PAGES:
        (DOCS / page).write_text(text_of(page))
