import json

import pytest

from saddlelab.optimizers import DSEG

pytestmark = pytest.mark.integration

# Each of these rests on exploring further than updating.
NEED_TWO_STEPSIZES = {
    "proposition_1_prime",
    "assumption_4",
    "lemma_1",
    "theorem_1",
    "theorem_2",
    "theorem_4",
    "theorem_3a",
    "theorem_3b",
    "theorem_5a",
    "theorem_5b",
    "exploration_helps",
    "figure_5_order",
}


def claims(lab):
    return json.loads((lab.home / "the paper" / "claims.json").read_text())


def test_the_quick_reproduction_supports_every_claim_and_resumes(lab):
    lab.finish(lab.start("reproduce --quick --out 'the paper'"))
    first, runs = claims(lab), len(lab.runs())
    assert {tuple(claim) for claim in first} == {("id", "claim", "expected", "measured", "holds")}
    assert [claim for claim in first if claim["holds"] is not True] == []
    figures = {f"figure{n}.{suffix}" for n in range(1, 6) for suffix in ("png", "pdf")}
    assert figures <= {path.name for path in (lab.home / "the paper").iterdir()}
    lab("reproduce --quick --out 'the paper'")
    assert (claims(lab), len(lab.runs())) == (first, runs)


def test_the_verdicts_fail_for_a_dseg_with_one_stepsize(bare_lab, monkeypatch):
    step = DSEG.step
    monkeypatch.setattr(
        DSEG, "step", lambda self, x, v, s: step(self, x, v, s._replace(eta=s.gamma))
    )
    bare_lab("reproduce --quick --out 'the paper' tracking.enabled=false")
    failed = {claim["id"] for claim in claims(bare_lab) if not claim["holds"]}
    assert failed >= NEED_TWO_STEPSIZES
    assert not failed & {"proposition_1", "residual_iterates"}
