"""What is stored does not depend on the names of classes, or on settings that are added later."""

import dataclasses
import json

import pytest

from skde import strategies
from skde.engine import stored
from skde.engine._plain import _STORED, from_plain, revive, to_plain
from skde.persistence._identity import differences, strategy_identity
from skde.persistence.migrations._identities import released_repr


def test_a_named_class_can_be_renamed():
    old = stored(name="test.step")(dataclasses.make_dataclass("Step", ["length"]))
    text = json.dumps(to_plain(old(2.0), []))
    with pytest.raises(ValueError, match="Step is already stored"):
        stored(name="test.step")(dataclasses.make_dataclass("Stride", ["length"]))
    del _STORED["test.step"]  # as in another process
    new = stored(name="test.step")(dataclasses.make_dataclass("Stride", ["length"]))
    assert revive(from_plain(json.loads(text), [])) == new(2.0)


def later_jade():
    """Return JADE as a later release might define it."""
    kind = dataclasses.make_dataclass(
        "JADE", [("patience", int, 3)], bases=(strategies.JADE,), frozen=True, kw_only=True
    )
    kind.__module__ = strategies.JADE.__module__
    return kind


@pytest.mark.parametrize("identity", [strategy_identity, released_repr])
def test_a_new_setting_counts_only_when_it_is_set(identity):
    later, known = later_jade(), identity(strategies.JADE(elite=0.2))
    assert identity(later(elite=0.2)) == known
    assert len({known, identity(later()), identity(later(elite=0.2, patience=4))}) == 3


def test_a_users_subclass_does_not_show_a_new_setting():
    mine = dataclasses.make_dataclass(
        "Mine", [("pull", int, 1)], bases=(later_jade(),), frozen=True, kw_only=True
    )
    assert released_repr(mine()).endswith("learning_rate=0.1, pull=1)")
    assert "patience=4" in released_repr(mine(patience=4))


def test_identities_never_change():
    assert strategy_identity(strategies.EDE()) == "ede"
    assert strategy_identity(strategies.Classic(scheme="rand1exp")) == "rand1exp"
    assert strategy_identity(strategies.JADE(archive=2)) == 'jade{"archive": 2.0}'
    assert released_repr(strategies.CoDE()) == (
        "CoDE(mutations=(1.0, 1.0, 0.8), recombinations=(0.1, 0.9, 0.2))"
    )


def test_a_fact_that_one_side_lacks_is_a_difference():
    assert differences({}, {"residuals": True}) == ["residuals was the default and is now True"]
    assert differences({"noisy": True}, {}) == ["noisy was True and is now the default"]
