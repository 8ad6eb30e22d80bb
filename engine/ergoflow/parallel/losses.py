"""The warnings of lost samples: when each was lost, the likely cause, and what to do."""

from collections.abc import Callable, Mapping

from ergoflow.job.case import Case
from ergoflow.parallel.group import Position
from ergoflow.sampling.block import TWIN
from ergoflow.sampling.ledger import Ledger
from ergoflow.sampling.tally import Tally

MOST_NAMED = 5  # a run can lose thousands of samples for one reason


class Losses:
    """Warns of the first few losses of a run. The results list all of them."""

    def __init__(self, ledger: Ledger, warn: Callable[[str], None]) -> None:
        self._ledger, self._warn, self._count = ledger, warn, 0

    def report(self, position: Position, tallies: Mapping[str, Tally]) -> None:
        """Warn of the losses in a block that has just been counted."""
        for name, tally in tallies.items():
            case = self._ledger.settings.case(name)
            lost = dict(zip(tally.failed.samples, tally.failed.values, strict=True))
            if tally.twin and tally.twin.failed:  # its block ends with the step that fails
                lost[TWIN] = case.first + position.step - 1
            for sample, step in lost.items():
                self._count += 1
                if self._count <= MOST_NAMED:
                    self._warn(self._message(case, sample, step))
                elif self._count == MOST_NAMED + 1:
                    self._warn("more samples are LOST; failures/ in the results lists them all")

    def _message(self, case: Case, sample: int, step: int) -> str:
        who = "the noise-free run" if sample == TWIN else f"sample {sample}"
        starts = self._ledger.starts.get(case.name)
        if starts is not None and sample not in starts.samples:
            return f"{case.name}: {who} was LOST in an earlier leg; run that with a smaller step"
        when = f"in the step from t = {step * case.step:g}"
        return f"{case.name}: {who} is LOST {when}. {self._advice(case, sample)}"

    def _advice(self, case: Case, sample: int) -> str:
        """The likely cause, as far as the job and the noise-free run show it, and its cure."""
        settings, noise_free = self._ledger.settings, self._ledger.tallies[case.name].twin
        smaller = f"Add a smaller step to time.step, such as {case.step / 4!r}"
        noisy = sample != TWIN and settings.flow.modes(self._ledger.dimension)
        # Until the noise-free run has ended, convection is the likelier cause.
        blame_noise = not noise_free.failed if noise_free else not settings.fluid.convection
        if noisy and blame_noise:
            if settings.ensemble.wiener_increments:
                cause = "this step's increment is too large"
                cure = "Check ensemble.wiener_increments, or weaken the noise"
            elif settings.flow.multiplicative_noise:
                cause = "the multiplicative noise has made the flow grow too fast"
                cure = f"{smaller}; if that loses samples too, weaken the noise"
            else:
                cause, cure = "the time step is too long for this noise", smaller
        elif settings.fluid.convection:
            cause = "the time step is too long for a flow this fast"
            cure = f"{smaller}; if the energy still blows up, refine the mesh"
        elif settings.observe.particles:
            cause, cure = "the particles cross too many cells in one step", smaller
        else:
            cause = "the viscosity changes too much within one step"
            cure = f"{smaller}, or keep the viscosity bounded, as a larger fluid.kappa does"
        return f"Most likely {cause}. {cure}"
