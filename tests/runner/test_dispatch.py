"""What the user is told when a task or the client fails."""

import pytest
from distributed import Client
from support import sobol

from reachstudy.clusters.pool import Pool
from reachstudy.errors import Incomplete, ReachstudyError
from reachstudy.runner.chunking import Chunker
from reachstudy.runner.dispatch import dispatching
from reachstudy.runner.tasks import Done
from reachstudy.study.plan import plan
from reachstudy.study.study import load_study
from reachstudy.usercode.terms import Terms


@pytest.fixture
def tasks():
    study = load_study({"problems": ["paper"], "schemes": ["powell"], "starts": sobol(64)})
    return Chunker(plan(study), Terms(study.time_limit), 1)


def dispatch(pool, tasks, work):
    with dispatching(pool, tasks.terms) as dispatcher:
        yield from dispatcher.map(tasks, work)


def test_a_tasks_own_connection_error_is_not_a_lost_scheduler(client, tasks):
    def work(task):
        raise BrokenPipeError("to the model")

    with pytest.raises(ReachstudyError, match="a task failed with BrokenPipeError") as caught:
        next(dispatch(Pool(client), tasks, work))
    assert caught.value.exit_code == 2


def test_a_failure_after_the_first_result_leaves_the_work_incomplete(client, tasks, tmp_path):
    def work(task):
        if (tmp_path / "full").exists():
            raise MemoryError
        return Done(len(task))

    finished = dispatch(Pool(client), tasks, work)
    next(finished)
    (tmp_path / "full").touch()
    with pytest.raises(Incomplete, match="a task failed with MemoryError"):
        list(finished)


def test_a_client_that_closes_just_before_a_task_is_sent(client, tasks, monkeypatch):
    with Client(client.scheduler.address, set_as_default=False) as own:
        next_task = tasks.next_task
        monkeypatch.setattr(tasks, "next_task", lambda room: (own.close(), next_task(room))[1])
        with pytest.raises(Incomplete, match="the scheduler was lost"):
            next(dispatch(Pool(own), tasks, len))
