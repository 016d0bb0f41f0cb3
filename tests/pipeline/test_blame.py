from pipeline.execution.driver.blame import MAX_LOSSES, Blame
from pipeline.execution.messages import Death, Kind, Step
from pipeline.execution.worker.bench import Item
from pipeline.plan.recipes import Recipe
from pipeline.store import CellStatus

ITEM = Item(7, Recipe("name", "p1", {}), -1, (0, 1))


def test_a_signal_from_outside_is_blamed_only_when_it_recurs():
    blame, step = Blame(), Step(Kind.SOLVE, 7, 0, 1.0)
    # An expiring job sends first the one, then the other.
    assert not blame.verdict(Death(step, "SIGTERM", certain=False), ITEM)
    assert not blame.verdict(Death(step, "SIGKILL", certain=False), ITEM)
    (cell,) = blame.verdict(Death(step, "SIGKILL", certain=False), ITEM)
    assert cell[:3] == (7, 0, CellStatus.CRASHED)


def test_a_cell_that_is_always_lost_runs_alone_and_is_then_given_up():
    blame = Blame()
    assert blame.after_loss([ITEM]) == [ITEM]
    first, second = blame.after_loss([ITEM])
    assert (first.columns, second.columns) == ((0,), (1,))
    for _ in range(MAX_LOSSES - 3):
        assert blame.after_loss([first]) == [first]
    assert blame.after_loss([first]) == []
    assert blame.after_loss([second]) == [second]
