"""The kinds of `Refusal` that change what happens next, or what is said."""

from saddlelab.core.errors import Refusal


class CannotCompile(Refusal):
    """The fault is the machine's, not the code's."""

    @property
    def because(self) -> str:
        return f"because {self}"


class TooLarge(Refusal):
    """Compiled code would be no quicker, so nothing is lost."""


class OnlyAlone(Refusal):
    """No fast route can take this code."""


class Disagreement(Refusal):
    """The guard saw a difference, so all since the last agreement is in doubt."""

    def __str__(self) -> str:
        return f"numbers that differ from one trajectory's alone, at step {self.args[0]}"
