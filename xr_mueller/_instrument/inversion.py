"""The least-squares solver of one instrument: a program for the engine, and the program's weights at each point.

With n frames, r unknowns and the residual sum of squares RSS, the solver also gives each pixel's noise:

    noise = inflation · sqrt(RSS / (n − r)) · sqrt(the largest diagonal element of (Aᵀ A)⁻¹) / |m00|

The n − r frames beyond the unknowns are the *spare frames*. The documentation and the attributes of the result call
the inflation "allowance"; see `noise_inflation`.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
from numpy.typing import DTypeLike

from xr_mueller._core.chunking import spread_indices
from xr_mueller._engine import runner
from xr_mueller._engine.program import NAN_SLOT, Program, pack_weights
from xr_mueller._errors import MuellerError, warn
from xr_mueller._instrument.lstsq_plans import MAX_CONDITION_NUMBER, GeneralPlan, choose_plan
from xr_mueller._instrument.states import MatrixShape, StateModel, States, format_point
from xr_mueller._math.coherency import LEXICOGRAPHIC_BASES, compute_element_weights
from xr_mueller._ops.tolerance import noise_tolerance

_MAX_CHECKED_POINTS = 1024  # at which the states of a new instrument are checked
_MAX_INFLATION_POINTS = 4  # at which the noise inflation is computed
_MAX_BATCH_DESIGN_VALUES = 2**20  # in all design matrices that are factorized together
_NOISE_FLOOR_EPSILONS = 4  # the noise of a frame is at least this many machine epsilons of its value

# The share of the measurements of the worst pure sample that may fail. `noise_tolerance` has the same by default.
_MAX_FAILURE_RATE = 0.001
_N_NOISE_DIRECTIONS = 384  # over which that share is averaged


class Inversion:
    """The solver for an instrument's states. It holds nothing that grows with the number of points.

    The constructor checks a sample of the points. It raises if the states determine too little at all of them, and
    warns if they do so at some.

    Attributes
    ----------
    model
        The `StateModel` of the instrument.
    n_frames, n_spare_frames
        The frames of one measurement, and how many more they are than the unknowns.
    shape
        The rows and columns of the Mueller matrix that the states determine.
    program
        The products that the engine runs for each pixel, with the weights from `compute_weights`.
    """

    def __init__(self, states: States) -> None:
        self.model = states.model
        self.n_frames = states.frame_numbers.size
        table = states.table.values.reshape(-1, states.table.shape[-1])
        finite_points = np.flatnonzero(np.isfinite(table).all(-1))
        if not finite_points.size:
            raise MuellerError(
                "The states hold NaN or an infinity, or are empty. Give numbers for every frame."
            )
        max_checked = min(_MAX_CHECKED_POINTS, 4 * self._batch_size)
        checked_points = finite_points[spread_indices(len(finite_points), max_checked)]
        rows = table[checked_points]

        self.shape = _find_measured_shape(self.model, rows)
        self.n_spare_frames = self.n_frames - self.shape[0] * self.shape[1]
        all_rows = rows if len(rows) == len(finite_points) else None
        self._plan = choose_plan(self.model, self.shape, all_rows)

        is_solvable = self._plan.factorize(rows).condition < MAX_CONDITION_NUMBER
        if not is_solvable.any():
            raise _make_rank_error(self.model.design_matrix(rows[0]))
        if not is_solvable.all():
            where = format_point(states.points, checked_points[is_solvable.argmin()])
            warn(
                f"The states determine too little{where}, as when a retardance is near 0° or 180°. "
                "Such points give no data."
            )
        self._inflation_rows = rows[is_solvable][
            spread_indices(int(is_solvable.sum()), _MAX_INFLATION_POINTS)
        ]
        self.program = self._write_program()

    def compute_weights(self, table: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Return the program's weights for each row of the table, along the last axis.

        They are NaN at a point where the states determine too little.
        """
        noise_scale = self.noise_inflation / np.sqrt(max(1, self.n_spare_frames))

        def compute_batch(rows: np.ndarray) -> np.ndarray:
            """Return the weights of some points: two numbers for the noise, and then the matrices of the plan."""
            matrices, variance, condition = self._plan.factorize(rows)
            states = self.model.distinct_states(rows)
            generator_intensity = abs(states.generator[..., 0]).max(-1)
            analyzer_intensity = abs(states.analyzer[..., 0]).max(-1)
            rounding = _NOISE_FLOOR_EPSILONS * np.finfo(dtype).eps * generator_intensity * analyzer_intensity
            noise_gain = np.sqrt(variance) * noise_scale  # multiplies sqrt(RSS) / |m00|
            noise_floor = np.sqrt(variance) * rounding
            weights = pack_weights(noise_gain, noise_floor, matrices)
            return np.where(condition[:, None] < MAX_CONDITION_NUMBER, weights, np.nan)

        return self._map_points(compute_batch, table, self.program.weight_count, dtype)

    def condition_number(self, table: np.ndarray) -> np.ndarray:
        """Return the condition number of the design matrix for each row of the table; NaN unless the row is finite."""

        def compute_batch(rows: np.ndarray) -> np.ndarray:
            finite_rows = np.nan_to_num(rows, nan=0, posinf=0, neginf=0)
            condition = np.linalg.cond(self.model.design_matrix(finite_rows, self.shape))
            return np.where(np.isfinite(rows).all(-1), condition, np.nan)

        return self._map_points(compute_batch, table, 1, float)[..., 0]

    def solve_in_numpy(self, rows: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return the measured part of a matrix for each row of the table, from that row's frames.

        It is NaN where the states determine too little. A calibration uses this to try out parameters.
        """
        return (self._pseudo_inverses(rows) @ frames[..., None]).reshape(-1, *self.shape)

    @cached_property
    def noise_inflation(self) -> float:
        """The largest `noise_inflation` of a few points. It serves all: it is slow to compute, and varies little."""
        largest = 1.0
        if not self.n_spare_frames:
            return largest
        n_rows, n_columns = self.shape
        measured = np.arange(16).reshape(4, 4)[:n_rows, :n_columns].ravel()
        for inverse in self._pseudo_inverses(self._inflation_rows):
            if np.isfinite(inverse).all():
                covariance = np.zeros((16, 16))
                covariance[np.ix_(measured, measured)] = inverse @ inverse.T
                largest = max(largest, noise_inflation(covariance / covariance.max(), self.n_spare_frames))
        return largest

    @property
    def _batch_size(self) -> int:
        """The number of points whose design matrices are factorized together."""
        return max(1, _MAX_BATCH_DESIGN_VALUES // (16 * self.n_frames))

    def _write_program(self) -> Program:
        """Return the program of the plan. It gives NaN for the elements that are not measured."""
        program = Program(self.n_frames)
        solution = self._plan.write_program(program)
        n_rows, n_columns = self.shape
        element_slots = np.full((4, 4), NAN_SLOT)
        element_slots[:n_rows, :n_columns] = np.reshape(solution.unknowns, self.shape)
        program.finish(element_slots.ravel().tolist(), solution.residuals)
        return program

    def _pseudo_inverses(self, rows: np.ndarray) -> np.ndarray:
        """Return the pseudo-inverse of the whole design matrix for each row of the table, or NaN if it is singular."""
        factors = GeneralPlan(self.model, self.shape).factorize(rows)
        return np.where(factors.condition[:, None, None] < MAX_CONDITION_NUMBER, factors.matrices[0], np.nan)

    def _map_points(
        self,
        compute_batch: Callable[[np.ndarray], np.ndarray],
        table: np.ndarray,
        n_outputs: int,
        dtype: DTypeLike,
    ) -> np.ndarray:
        """Compute `n_outputs` numbers from each row of the table, in batches that the threads share.

        The outputs lie along the last axis of the result. In memory, each output is a contiguous plane of all points.
        """
        rows = table.reshape(-1, table.shape[-1])
        batch_size = self._batch_size
        planes = np.empty((n_outputs, len(rows)), dtype)

        def fill_batch(start: int) -> None:
            batch = slice(start, start + batch_size)
            with np.errstate(all="ignore"):
                planes[:, batch] = compute_batch(rows[batch]).T

        runner.run_in_threads(fill_batch, range(0, max(1, len(rows)), batch_size), runner.available_threads())
        return np.moveaxis(planes.reshape(n_outputs, *table.shape[:-1]), 0, -1)


def noise_inflation(covariance: np.ndarray, n_spare_frames: int) -> float:
    """Return the least factor, from 1 up, on a pixel's noise at which pure samples pass often enough.

    An estimate of the noise from k spare frames scatters as χ_k / √k, so it is often too small. How often that makes
    a pure sample fail also depends on how the instrument spreads its noise over the elements. `covariance` is that of
    the sixteen elements, scaled to a largest variance of 1.
    """
    directions, null_space_blocks = _make_noise_trials()
    variances, eigenvectors = np.linalg.eigh(covariance)
    covariance_root = (eigenvectors * np.sqrt(np.maximum(variances, 0))) @ eigenvectors.T
    # To first order, the three zero eigenvalues of a pure sample become those of the noise on their subspace.
    # The axes are: d direction, e element, s sample, and a, b of that subspace.
    noise = np.einsum("de,seab->sdab", directions @ covariance_root, null_space_blocks, optimize=True)
    violations = np.maximum(-np.linalg.eigvalsh(noise)[..., 0], 0)

    low, high = 1.0, 1e4
    if _worst_failure_rate(violations, low, n_spare_frames) <= _MAX_FAILURE_RATE:
        return low
    while high > 1.002 * low:  # bisection on a logarithmic scale
        middle = (low * high) ** 0.5
        if _worst_failure_rate(violations, middle, n_spare_frames) > _MAX_FAILURE_RATE:
            low = middle
        else:
            high = middle
    return float(f"{high:.3g}")


def _worst_failure_rate(violations: np.ndarray, inflation: float, n_spare_frames: int) -> float:
    """Return the share of its measurements that the worst sample fails.

    `violations` is −λ_min for noise of unit length, of shape (samples, directions). The squared length of the noise
    over its estimate follows an F distribution with 16 and k = `n_spare_frames` degrees of freedom. Its tail is the
    incomplete beta function I_y(k/2, 8), which is a sum of eight terms.
    """
    k = n_spare_frames
    y = violations**2 / (violations**2 + noise_tolerance(inflation) ** 2 / k)
    term = y ** (k / 2)
    tail = term
    for j in range(1, 8):
        term = term * (1 - y) * (k / 2 + j - 1) / j
        tail = tail + term
    return float(tail.mean(1).max())


@cache
def _make_noise_trials() -> tuple[np.ndarray, np.ndarray]:
    """Return unit directions of the noise, and the effect of noise on each of the pure samples.

    The directions have the shape (directions, 16). The effect has the shape (samples, 16, 3, 3): what each element adds
    to the coherency matrix H, on the null space of the sample's H.
    """
    rng = np.random.RandomState(0)  # its stream is the same in every version of numpy
    bases = [np.linalg.qr(rng.normal(size=(16, 16))).Q for _ in range(_N_NOISE_DIRECTIONS // 16)]
    null_spaces = np.linalg.svd(_make_pure_samples().reshape(-1, 4, 1)).U[..., 1:]
    outer_products = np.einsum("sib,sja->sabij", null_spaces, null_spaces.conj())
    weights = compute_element_weights(LEXICOGRAPHIC_BASES[4])
    blocks = np.einsum("sabij,jik->skab", outer_products, weights) / 2
    return np.concatenate(bases), blocks


def _make_pure_samples() -> np.ndarray:
    """Return the Jones matrices of sixty pure samples that are evenly spread.

    They are the 36 polarizers from one of the six basic states to another, and the 24 retarders that map those states
    onto each other. Air, mirrors and wave plates are among them, and are often the worst.
    """
    states = np.array([[2**0.5, 0], [0, 2**0.5], [1, 1], [1, -1], [1, 1j], [1, -1j]])
    polarizers = [np.outer(outgoing, incoming) for outgoing in states for incoming in states]
    retarders = []
    for state in states:
        orthogonal_state = np.conj([-state[1], state[0]])
        retarders += [[state, 1j**quarter_waves * orthogonal_state] for quarter_waves in range(4)]
    return np.array([*polarizers, *retarders])


def _find_measured_shape(model: StateModel, rows: np.ndarray) -> MatrixShape:
    """Return the measured rows and columns.

    The last row needs a circular state of the analyzer, and the last column needs one of the generator.
    """
    states = model.distinct_states(rows)
    n_rows = 4 if _has_circular_part(states.analyzer) else 3
    n_columns = 4 if _has_circular_part(states.generator) else 3
    return n_rows, n_columns


def _has_circular_part(vectors: np.ndarray) -> bool:
    """Return True if any of the Stokes vectors has a circular part that is not negligible."""
    return bool(abs(vectors[..., 3]).max() * MAX_CONDITION_NUMBER > abs(vectors).max())


def _make_rank_error(design: np.ndarray) -> MuellerError:
    """Return the error for states that determine too little, with the rank of their design matrix."""
    singular_values = np.linalg.svd(design, compute_uv=False)
    # The bound in `Factorization.condition` may be up to 16 times the true condition number.
    rank = int((singular_values * MAX_CONDITION_NUMBER > 16 * singular_values[0]).sum())
    return MuellerError(
        f"The states determine too little: {len(design)} frames of rank {rank}. A whole matrix takes rank 16; with "
        "only linear states on one side it takes 12, and on both 9. Give each side four independent states, and "
        "combine them all. Retarders that turn at 1 : 5 need 25 even steps over half a turn."
    )
