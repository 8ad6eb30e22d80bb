"""The leaders of the groups, and the messages that they exchange.

The `Root` is rank 0. It hands out blocks, merges their results, and writes the checkpoints. Every
other group's leader is a `Worker`, which takes blocks from the root and sends their results back.

The root also steps blocks of its own, so that no core is spent on waiting. It therefore serves the
other groups only between its steps, and never blocks on a message. For a checkpoint it asks each
group to save its block, and waits only so long for the answers, so that one stuck node cannot cost
the rest their work.
"""

import math
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

from ergoflow.ensemble.block import SavedBlock
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.errors import RunError
from ergoflow.parallel.backlog import Backlog, Forecast
from ergoflow.parallel.checkpoints import Checkpoints
from ergoflow.parallel.group import Instruction, Position
from ergoflow.parallel.launcher import Stop
from ergoflow.parallel.losses import LossWarnings
from ergoflow.parallel.mailbox import ROOT, Mailbox, MessageType, wait_until
from ergoflow.parallel.options import Options, Stopwatch
from ergoflow.parallel.world import AbortError, after_saving
from ergoflow.solvers.interfaces import Simulation

HELD = 3  # the most blocks that a group holds, with the one that it works on
MANY_GROUPS = 100  # from here on the root only serves, since its own block would lag
PATIENCE = 15.0  # seconds, besides ten steps, that a checkpoint waits for a group
STOP_PATIENCE = 10.0  # seconds after which a stopping run writes what it has so far
REPORTS_PER_SECOND = 100  # of progress, from all ranks together


class Root:
    """The root leads the first group, and serves the leaders of all others, which are workers.

    `hosts` has the name of each rank's host, for the messages about ranks that do not answer.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        hosts: Sequence[str],
        checkpoints: Checkpoints,
        simulation: Simulation,
        options: Options,
        stopwatch: Stopwatch,
    ) -> None:
        self._mailbox, self._hosts, self._options = Mailbox(comm), hosts, options
        self._checkpoints, self._run_state = checkpoints, checkpoints.run_state
        self._stopwatch = stopwatch
        size = options.ranks_per_trajectory
        self._held = dict.fromkeys(range(size, comm.size, size), 0)  # blocks of each worker
        self._may_take = set(self._held)  # the workers that may have room for a block
        self._solves = len(self._held) < MANY_GROUPS
        self._backlog = Backlog(self._run_state, simulation)
        self._forecast = Forecast(self._run_state, self._backlog, len(self._held) + self._solves)

        step = max(simulation.cost(c, simulation.width(c)) for c in self._run_state.settings.cases)
        self._patience = PATIENCE + 10 * step
        self._asked_at: dict[int, float] = {}  # for each leader that owes an answer
        self._awaited: set[int] = set()  # the leaders that the next checkpoint waits for
        self._warned_of: set[int] = set()  # the silent leaders that a warning has named
        self._ask_at = min(time.monotonic() + options.checkpoint_every, checkpoints.due_at)
        self._write_by, self._show_at = math.inf, 0.0
        self._stopping = False
        self._crashes: dict[int, str] = {}  # the error's text, by the leader of its group
        self._losses = LossWarnings(self._run_state, options.on_warning)
        self.write_error: RunError | None = None  # if a failed checkpoint has stopped the run

    def _hand_out(self) -> None:
        """Send blocks to the workers: a few in advance, unless that would leave others idle."""
        for depth in range(HELD):
            for leader in sorted(self._may_take):
                plenty = self._backlog.outweighs(2 * depth * (len(self._held) + 1))
                if self._held[leader] == depth and self._backlog and (plenty or not depth):
                    start = self._backlog.take()
                    self._mailbox.send(leader, MessageType.ASSIGN, start, urgent=not depth)
                    self._held[leader] += 1
        self._may_take.clear()

    def _receive(self, leader: int, kind: MessageType, content: Any) -> None:
        match kind:
            case MessageType.RESULT:
                self.deliver(*content)
                self._held[leader] -= 1
                self._may_take.add(leader)
            case MessageType.SAVED:
                self.save(content, leader)
            case MessageType.POSITION:
                self._forecast.note(content)
            case MessageType.REQUEST_STOP:
                self._stop_all()
            case MessageType.STOPPED:
                del self._held[leader]
                self._asked_at.pop(leader, None)
            case MessageType.CRASHED:
                self._note_crash(leader, content)

    def _note_crash(self, rank: int, text: str) -> None:
        """Stop the run after one rank has failed. Its group cannot save, but the others can."""
        leader = rank - rank % self._options.ranks_per_trajectory
        self._crashes.setdefault(leader, text)
        if leader == ROOT:  # our own next step would wait for that rank for ever
            self._end_after_crash()
        self._stop_all()
        self._asked_at.pop(leader, None)

    def _end_after_crash(self) -> None:
        self._checkpoints.write()
        first = RunError(next(iter(self._crashes.values())))
        raise AbortError(str(after_saving(first, self._options)))

    def _ask(self, kind: MessageType, leaders: set[int], patience: float) -> None:
        """Ask leaders to save. The checkpoint waits up to `patience` seconds for their answers."""
        now = time.monotonic()
        for leader in leaders:
            self._mailbox.send(leader, kind)
            self._asked_at.setdefault(leader, now)
        self._awaited = {ROOT, *leaders}
        self._ask_at, self._write_by = math.inf, now + patience

    def _stop_all(self) -> None:
        if not self._stopping:
            self._stopping = True
            self._ask(MessageType.STOP, set(self._held), STOP_PATIENCE)

    def _silent(self, seconds: float) -> dict[int, str]:
        """For each group that has owed an answer for so many seconds, a sentence that names it."""
        size, now, sentences = self._options.ranks_per_trajectory, time.monotonic(), {}
        for leader, since in self._asked_at.items():
            if now - since < seconds:
                break  # the oldest come first
            group = f"the group of ranks {leader}-{leader + size - 1}"
            ranks = f"rank {leader}" if size == 1 else group
            hosts = ", ".join(sorted(set(self._hosts[leader : leader + size])))
            sentences[leader] = f"{ranks} on {hosts} has not answered for {now - since:.0f} s"
        return sentences

    def _write_checkpoint(self) -> None:
        silent = self._silent(self._patience)
        for leader in silent.keys() - self._warned_of:
            self._options.on_warning(f"{silent[leader]}; the checkpoints go on without it")
        self._warned_of = set(silent)
        try:
            self._checkpoints.write()
        except RunError as error:
            self.write_error = error
            self._stop_all()
        self._awaited, self._write_by = set(), math.inf
        self._ask_at = time.monotonic() + self._options.checkpoint_every

    def _exchange(self) -> None:
        """Take in the messages that have come, and hand out blocks unless the run is stopping."""
        for message in self._mailbox.poll():
            self._receive(*message)
        if self._options.stop.requested:
            self._stop_all()
        if not self._stopping:
            self._hand_out()

    def _serve(self) -> None:
        """Do whatever is due, without waiting: messages, blocks, a checkpoint, the progress."""
        self._exchange()
        if self._stopping:
            return
        now = time.monotonic()
        if now > self._ask_at:
            self._ask(MessageType.SAVE, self._held.keys() - self._asked_at, self._patience)
        elif self._ask_at == math.inf and (not self._awaited or now > self._write_by):
            self._write_checkpoint()
        if now > self._show_at:
            self._options.on_progress(self._forecast.progress())
            self._show_at = now + 0.2

    def _serve_until_idle_groups_have_work(self) -> bool:
        """Exchange messages, and tell whether the blocks for the idle groups have arrived."""
        self._exchange()
        return self._stopping or not self._mailbox.is_delivering()

    def _serve_while_work_is_left(self) -> bool:
        """Serve once while our own group is idle, and tell whether the run is over."""
        self._serve()
        self.save(None)
        return self._stopping or not (self._backlog or any(self._held.values()))

    def _serve_until_all_have_stopped(self) -> bool:
        """Serve once, and tell whether all workers have stopped. Abort if one never will."""
        self._serve()
        if self._held and time.monotonic() > self._write_by:
            self._write_checkpoint()
        silent = self._silent(2 * self._patience)
        if self._crashes and (silent or self._held.keys() <= self._crashes.keys()):
            self._end_after_crash()
        if silent:
            self._checkpoints.write()
            saved = "all else is saved, and the same command continues"
            raise AbortError(f"{next(iter(silent.values()))}; {saved}", status=75)
        return not self._held

    def next_block(self) -> SavedBlock | None:
        # Our own block may need another mesh, and nobody is served while that is set up.
        with self._stopwatch.during("waiting"):
            wait_until(self._serve_until_idle_groups_have_work)
        if self._solves and self._backlog and not self._stopping:
            return self._backlog.take()
        with self._stopwatch.during("waiting"):
            wait_until(self._serve_while_work_is_left)
        return None

    def poll(self, position: Position) -> Instruction:
        self._forecast.note(position)
        self._serve()
        while self._mailbox.is_transferring(self._patience) and not self._stopping:
            self._serve()
        if self._stopping:
            return Instruction.STOP
        return Instruction.SAVE if ROOT in self._awaited else Instruction.GO

    def save(self, saved: SavedBlock | None, leader: int = ROOT) -> None:
        if saved:
            self._checkpoints.keep(saved)
        self._awaited.discard(leader)
        if not self._stopping:
            self._asked_at.pop(leader, None)

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None:
        with self._stopwatch.during("reducing"):
            self._run_state.enter(position.block, statistics)
            self._forecast.note(position, finished=True)
        self._losses.report(position, statistics)

    def close(self) -> None:
        self._stop_all()
        with self._stopwatch.during("waiting"):
            wait_until(self._serve_until_all_have_stopped)
            self._mailbox.flush()
        self._options.on_progress(self._forecast.progress())


class Worker:
    """A worker gets blocks from the root, and holds a few in advance so that it never waits."""

    def __init__(self, comm: MPI.Intracomm, stop: Stop, stopwatch: Stopwatch) -> None:
        self._mailbox, self._stop, self._stopwatch = Mailbox(comm), stop, stopwatch
        self._held: deque[SavedBlock] = deque()
        self._must_save = self._stopped = False
        self._interval = max(0.5, comm.size / REPORTS_PER_SECOND)
        self._report_at = time.monotonic() + self._interval * comm.rank / comm.size

    def _receive(self) -> None:
        for _, kind, content in self._mailbox.poll():
            if kind == MessageType.ASSIGN:
                self._held.append(content)
            self._must_save |= kind == MessageType.SAVE
            self._stopped |= kind == MessageType.STOP

    def _is_ready(self) -> bool:
        """Answer the root while the group is idle, and tell whether there is a block or a stop."""
        self._receive()
        if self._must_save and not self._held:
            self.save(None)
        return bool(self._held) or self._stopped

    def next_block(self) -> SavedBlock | None:
        with self._stopwatch.during("waiting"):
            wait_until(lambda: self._is_ready() or self._stop.signals)
        return None if self._stopped or self._stop.signals else self._held.popleft()

    def poll(self, position: Position) -> Instruction:
        self._receive()
        while self._mailbox.is_transferring():
            self._receive()
        if time.monotonic() > self._report_at:
            self._mailbox.send(ROOT, MessageType.POSITION, position)
            self._report_at = time.monotonic() + self._interval
        if self._stopped:
            return Instruction.STOP
        return Instruction.SAVE if self._must_save else Instruction.GO

    def save(self, saved: SavedBlock | None) -> None:
        self._mailbox.send(ROOT, MessageType.SAVED, saved)
        self._must_save = False

    def deliver(self, position: Position, statistics: Mapping[str, CaseStatistics]) -> None:
        with self._stopwatch.during("reducing"):
            self._mailbox.send(ROOT, MessageType.RESULT, (position, statistics))

    def close(self) -> None:
        with self._stopwatch.during("waiting"):
            if not self._stopped:
                self._mailbox.send(ROOT, MessageType.REQUEST_STOP)
            wait_until(lambda: self._is_ready() and self._stopped)
            self._mailbox.send(ROOT, MessageType.STOPPED)
            self._mailbox.flush()
