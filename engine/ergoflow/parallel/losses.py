"""Warns of lost samples, and says when each was lost, the likely cause, and what to do."""

from collections.abc import Callable, Mapping

from ergoflow.ensemble.block import NOISE_FREE
from ergoflow.ensemble.run_state import RunState
from ergoflow.ensemble.statistics import CaseStatistics
from ergoflow.job.schema import Case
from ergoflow.parallel.group import Position

MOST_NAMED = 5  # a run can lose thousands of samples for one reason


class LossWarnings:
    """Warns of the first few losses of a run. The results list all of them."""

    def __init__(self, run_state: RunState, warn: Callable[[str], None]) -> None:
        self._run_state, self._warn, self._count = run_state, warn, 0

    def report(self, position: Position, by_case: Mapping[str, CaseStatistics]) -> None:
        """Warn of the losses in a block that has just been counted."""
        if self._run_state.rounds and not self._run_state.rounds.given.step:
            return  # The next round drops the step, and says so.
        for name, statistics in by_case.items():
            case = self._run_state.settings.case(name)
            lost = dict(zip(statistics.failed.samples, statistics.failed.values, strict=True))
            if position.block.samples == (NOISE_FREE,) and statistics.noise_free_failed:
                # This run is alone in its block, which ends with the step that fails.
                lost[NOISE_FREE] = case.first + position.step - 1
            for sample, step in lost.items():
                self._count += 1
                if self._count <= MOST_NAMED:
                    self._warn(self._message(case, sample, step))
                elif self._count == MOST_NAMED + 1:
                    self._warn("more samples are LOST; failures/ in the results lists them all")

    def _message(self, case: Case, sample: int, step: int) -> str:
        who = "the noise-free run" if sample == NOISE_FREE else f"sample {sample}"
        starts = self._run_state.starts.get(case.name)
        if starts is not None and sample not in starts.samples:
            return f"{case.name}: {who} was LOST in the earlier run; give that a shorter step"
        when = f"in the step from t = {step * case.step:g}"
        return f"{case.name}: {who} is LOST {when}. {self._advice(case, sample)}"

    def _advice(self, case: Case, sample: int) -> str:
        """The likely cause, as far as the job and the noise-free run show it, and its cure."""
        settings = self._run_state.settings
        noise_free = self._run_state.by_case[case.name].noise_free
        smaller = f"Add a smaller step to time.step, such as {case.step / 4!r}"
        noisy = sample != NOISE_FREE and settings.flow.modes(self._run_state.dimension)
        # Until the noise-free run has ended, convection is the likelier cause.
        blame_noise = not noise_free.failed if noise_free else not settings.fluid.convection
        if noisy and blame_noise:
            if settings.ensemble.wiener_increments:
                cause = "this step's increment is too large"
                cure = "Check ensemble.wiener_increments, or weaken the noise"
            elif settings.flow.ito_noise or settings.wiener_modes:
                cause = "a formula in u or W is not finite on this path, or the noise is too strong"
                cure = f"Check that the formulas have a value for every u and W. {smaller}"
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
