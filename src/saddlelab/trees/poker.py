"""Kuhn and Leduc poker from their rules, with OpenSpiel's methods and its order of moves.

Each player antes 1 and gets a card. In a round of betting, the first player speaks first. Leduc
poker then turns up a shared card, and has a second round. A pair wins, or else the higher rank.
"""

from __future__ import annotations

from typing import NamedTuple

_FOLD, _CALL, _RAISE = "fcr"


class Poker(NamedTuple):
    """The rules, and a state of play."""

    suits: int
    stakes: tuple[int, ...]  # of a raise, in each round
    raises: int  # the most in a round
    cards: tuple[int, ...] = ()
    rounds: tuple[str, ...] = ("",)

    def new_initial_state(self) -> Poker:
        return self

    def _round_is_over(self) -> bool:
        return len(self.rounds[-1]) > 1 and self.rounds[-1][-1] == _CALL

    def is_terminal(self) -> bool:
        last = len(self.rounds) == len(self.stakes)
        return self.rounds[-1].endswith(_FOLD) or (last and self._round_is_over())

    def is_chance_node(self) -> bool:
        return len(self.cards) < 2 or self._round_is_over()

    def current_player(self) -> int:
        return len(self.rounds[-1]) % 2

    def legal_actions(self) -> list:
        if self.is_chance_node():
            return [card for card in range(3 * self.suits) if card not in self.cards]
        made = self.rounds[-1].count(_RAISE)
        return [_FOLD] * (made > 0) + [_CALL] + [_RAISE] * (made < self.raises)

    def chance_outcomes(self) -> list[tuple[int, float]]:
        left = self.legal_actions()
        return [(card, 1 / len(left)) for card in left]

    def information_state_string(self) -> str:
        return str((self.cards[self.current_player()], self.cards[2:], self.rounds))

    def child(self, action: int | str) -> Poker:
        if isinstance(action, str):
            return self._replace(rounds=(*self.rounds[:-1], self.rounds[-1] + action))
        rounds = self.rounds + ("",) * self._round_is_over()
        return self._replace(cards=(*self.cards, action), rounds=rounds)

    def returns(self) -> tuple[int, int]:
        bets = zip(self.stakes, self.rounds, strict=False)
        pot = 1 + sum(stake * said.count(_RAISE) for stake, said in bets)
        if self.rounds[-1].endswith(_FOLD):
            won = (pot - self.stakes[len(self.rounds) - 1]) * (1 - 2 * self.current_player())
        else:
            ranks = [card // self.suits for card in self.cards]
            first, second = ((rank in ranks[2:], rank) for rank in ranks[:2])
            won = pot * ((first > second) - (first < second))
        return won, -won


POKERS = {"kuhn_poker": Poker(1, (1,), 1), "leduc_poker": Poker(2, (2, 4), 2)}
