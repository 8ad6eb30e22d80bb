"""The root's desk: it hands out blocks, reduces and checkpoints between its own steps."""

import itertools
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from mpi4py import MPI

from ergoflow.errors import RunError
from ergoflow.job.schema import Case
from ergoflow.parallel.clock import Clock
from ergoflow.parallel.desk import Order
from ergoflow.parallel.failure import RankError
from ergoflow.parallel.mailbox import ROOT, Mailbox, Word, rest
from ergoflow.parallel.options import Options, Progress
from ergoflow.sampling.block import TWIN, Block, Flight
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.stepper import Simulation
from ergoflow.sampling.tally import Tally


class Root:
    def __init__(
        self,
        comm: MPI.Comm,
        ledger: Ledger,
        simulation: Simulation,
        options: Options,
        clock: Clock,
        checkpoint: Callable[[], None],
    ) -> None:
        self._mailbox, self._ledger, self._options = Mailbox(comm), ledger, options
        self._clock, self._checkpoint = clock, checkpoint
        self.fault: RunError | None = None

        self._simulation = simulation
        batches = ledger.batches()
        widths = {batch: min(map(simulation.width, batch.cases)) for batch in batches}
        fresh = (Flight(block, 0, {}) for b in batches for block in b.blocks(widths[b]))
        self._queue = itertools.chain(list(ledger.flights.values()), fresh)
        self._left = len(ledger.flights) + sum(
            math.ceil(len(b.samples) / widths[b]) for b in batches
        )
        # Without the flights, which go first.
        self._cost_left = sum(
            math.ceil(len(b.samples) / widths[b]) * self._block_cost(b.cases) for b in batches
        )
        self._cost_taken = max((self._block_cost(batch.cases) for batch in batches), default=0.0)
        size = options.ranks_per_trajectory
        self._held = dict.fromkeys(range(size, comm.size, size), 0)  # blocks, by leader
        self._hungry = set(self._held)
        self._awaited: set[int] | None = None  # the leaders that a checkpoint waits for
        self._stopping = False
        self._reached: dict[Block, int] = {}
        self._saved_at, self._shown_at = time.monotonic(), -math.inf

    def _block_cost(self, cases: Iterable[Case]) -> float:
        simulation = self._simulation
        return sum(simulation.cost(case, simulation.width(case)) * case.steps for case in cases)

    def _take(self) -> Flight:
        self._left -= 1
        flight = next(self._queue)
        if not flight.step:
            self._cost_taken = self._block_cost(map(self._ledger.settings.case, flight.block.cases))
            self._cost_left -= self._cost_taken
        return flight

    def _hand_out(self) -> None:
        """Groups hold blocks in advance, except near the end, where that would idle the others."""
        for depth in range(3):
            for leader in sorted(self._hungry):
                # By cost, since many cheap blocks do not make up for a dear one that is held back.
                plenty = self._cost_left > 2 * depth * (len(self._held) + 1) * self._cost_taken
                if self._held[leader] == depth and self._left and (plenty or not depth):
                    self._mailbox.send(leader, Word.ASSIGN, self._take())
                    self._held[leader] += 1
        self._hungry.clear()

    def _receive(self, leader: int, word: Word, content: Any) -> None:
        match word:
            case Word.RESULT:
                self.deliver(*content)
                self._held[leader] -= 1
                self._hungry.add(leader)
            case Word.SAVED:
                self.saved(content, leader)
            case Word.REACHED:
                self._reached[content[0]] = content[1]
            case Word.SIGNALLED:
                self._stop_all()
            case Word.GONE:
                del self._held[leader]
            case Word.CRASHED:
                with suppress(RunError):
                    self._checkpoint()
                raise RankError(content)

    def _stop_all(self) -> None:
        if not self._stopping:
            self._stopping = True
            for leader in self._held:
                self._mailbox.send(leader, Word.STOP)

    def _serve(self) -> None:
        for letter in self._mailbox.poll():
            self._receive(*letter)
        if self._options.stop.requested:
            self._stop_all()
        if self._stopping:
            return
        self._hand_out()
        now = time.monotonic()
        if self._awaited is None and now > self._saved_at + self._options.checkpoint_every:
            self._awaited = {ROOT, *self._held}
            for leader in self._held:
                self._mailbox.send(leader, Word.SAVE)
        if self._awaited is not None and not self._awaited:
            try:
                self._checkpoint()
            except RunError as error:
                self.fault = error
                self._stop_all()
            self._awaited, self._saved_at = None, time.monotonic()
        if now > self._shown_at + 0.2:
            self._options.on_progress(self._progress())
            self._shown_at = now

    def _progress(self) -> Progress:
        done = total = spent = cost = 0.0
        for case in self._ledger.settings.cases:
            steps, wanted = self._ledger.steps(case, self._reached)
            weight = self._simulation.cost(case, self._simulation.width(case))
            done, total = done + steps, total + wanted
            spent, cost = spent + weight * steps, cost + weight * wanted
        return Progress(int(done), int(total), spent / cost)

    def next_flight(self) -> Flight | None:
        if self._left and not self._stopping:
            return self._take()
        with self._clock.during("waiting"):
            while any(self._held.values()) and not self._stopping:
                self._serve()
                self.saved(None)
                rest()
        return None

    def poll(self, block: Block, step: int) -> Order:
        self._reached[block] = step
        self._serve()
        return Order.STOP if self._stopping else Order(ROOT in (self._awaited or ()))

    def saved(self, flight: Flight | None, leader: int = ROOT) -> None:
        if flight and flight.step:
            self._ledger.flights[flight.block.key] = flight
        if self._awaited:
            self._awaited.discard(leader)

    def deliver(self, block: Block, tallies: Mapping[str, Tally]) -> None:
        with self._clock.during("reducing"):
            self._ledger.enter(block, tallies)
            self._reached.pop(block, None)
        for name, tally in tallies.items():
            lost = zip(tally.failed.samples, tally.failed.values, strict=True)
            for sample, step in lost:
                self._options.on_warning(f"{name}: sample {sample} is LOST: step {step} failed")
            if block.samples == (TWIN,) and tally.twin and tally.twin.failed:
                self._options.on_warning(f"{name}: the twin without noise is LOST: a step failed")

    def close(self) -> None:
        self._stop_all()
        with self._clock.during("waiting"):
            while self._held:
                self._serve()
                rest()
            self._mailbox.flush()
        self._options.on_progress(self._progress())
