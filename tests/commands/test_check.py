"""`saddlelab check`, and `saddlelab.check`."""

import re

import pytest
import torch

from saddlelab import Game, InputError, Optimizer, State, check

CODE = """
import torch
from saddlelab import Game, Optimizer, State

class Damped(Optimizer):
    damping: float = 0.5

    def step(self, state, oracle, sizes):
        return State(state.x - self.damping * sizes.eta * oracle(state.x))

class Idle(Optimizer):
    def step(self, state, oracle, sizes):
        return State(0.9 * state.x)

class Faulty(Optimizer):
    def step(self, state, oracle, sizes):
        return State(state.x - sizes.rate)

def make():
    return Game(torch.ones(2), torch.ones(2), loss=lambda x, y, batch: x @ y, sigma=0.1)
"""


class Extragradient(Optimizer):
    def step(self, state, oracle, sizes):
        leading = state.x - sizes.gamma * oracle(state.x)
        return State(state.x - sizes.eta * oracle(leading))


class NormOverAllAxes(Optimizer):
    def step(self, state, oracle, sizes):
        field = oracle(state.x)
        return State(state.x - sizes.eta * field / (1 + field.norm()))


class StateOnSelf(Optimizer):
    before = 0

    def step(self, state, oracle, sizes):
        before, self.before = self.before, oracle(state.x)
        return State(state.x - sizes.eta * (2 * self.before - before))


def denied(text):
    return re.findall(r"^  (\w[\w ]*?) +NO ", str(text), re.M)


def test_a_good_rule_passes_and_its_calls_are_counted():
    findings = check(Extragradient())
    assert findings.ok
    assert denied(findings) == []
    assert "80 of a budget of 80, in 40 steps" in str(findings)


def test_a_norm_over_all_axes_does_not_batch_and_is_named():
    findings = check(NormOverAllAxes)
    assert not findings.ok
    assert denied(findings) == ["batches", "compiles"]
    assert "`norm`" in str(findings)


def test_state_kept_on_self_does_not_resume():
    findings = check(StateOnSelf())
    assert not findings.ok
    assert denied(findings) == ["batches", "compiles", "resumes"]


def test_a_rule_that_only_fails_to_compile_is_ok_on_a_problem_that_suits_it():
    findings = check("svre")
    assert findings.ok
    assert str(findings).startswith("svre on finite_sum")


@pytest.mark.integration
def test_a_game_of_networks_passes_and_keeps_its_weights():
    maker, critic = torch.nn.Linear(2, 2), torch.nn.Linear(2, 1)
    before = maker.weight.clone()

    def loss(maker, critic, batch):
        return critic(maker(batch)).tanh().mean() - critic(batch).mean()

    findings = check(Game(maker, critic, loss=loss, data=torch.randn(64, 2), batch_size=8))
    assert findings.ok
    assert denied(findings) == []
    assert torch.equal(maker.weight, before)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["dsge"], "Did you mean dseg"),
        (["bilinaer"], "Did you mean bilinear"),
        (["og", "eg"], "one of each"),
        (["planar", "quartic"], "one of each"),
        (["svre", "planar"], "needs a finite sum"),
        ([3], "not int"),
    ],
)
def test_a_mistake_is_named(given, words):
    with pytest.raises(InputError, match=words):
        check(*given)


@pytest.mark.integration
def test_the_command_tries_a_method_on_a_game_and_exits_by_what_it_finds(bare_lab):
    (bare_lab.home / "mine.py").write_text(CODE)
    text = bare_lab("check mine.py:make mine.py:Damped")
    assert (text.count(" yes "), denied(text)) == (4, [])
    assert denied(bare_lab.refusal("check mine.py:Idle")) == ["counts its calls"]
    assert "mine.py, line 17: AttributeError" in bare_lab.refusal("check mine.py:Faulty")
    assert [path.name for path in bare_lab.home.iterdir()] == ["mine.py"]
