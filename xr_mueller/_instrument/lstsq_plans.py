"""Three plans to solve A m = I by least squares. All give the same result; the states decide which is cheapest.

A plan has two halves that must agree. `write_program` adds matrix-vector products to a `Program` of the engine, and
reserves room for their matrices. `factorize` computes those matrices at each point, in the order of the reservations.
"""

from collections.abc import Sequence
from math import prod, sqrt
from typing import NamedTuple, Protocol

import numpy as np

from xr_mueller._engine.program import Program, Slots
from xr_mueller._instrument.states import MatrixShape, StateModel

MAX_CONDITION_NUMBER = 1e6  # above this, a design matrix counts as singular

# The sign that each of the sixteen elements gets when left and right circular light are swapped.
_MIRROR_SIGNS = np.outer([1, 1, 1, -1], [1, 1, 1, -1]).ravel()
_EVEN_ELEMENTS = np.flatnonzero(_MIRROR_SIGNS > 0)  # ten
_ODD_ELEMENTS = np.flatnonzero(_MIRROR_SIGNS < 0)  # six
_MIN_MIRROR_FRAMES = 2 * len(_EVEN_ELEMENTS)
_SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]]) / sqrt(2)  # orthogonal, so it keeps the sum of squares


class Factorization(NamedTuple):
    """The factors of one design matrix A, or of a whole plan, at each point."""

    # The matrices in the order in which the program takes them. For one design matrix, its pseudo-inverse is first.
    matrices: list[np.ndarray]
    # The largest diagonal element of (Aᵀ A)⁻¹.
    variance: np.ndarray
    # An upper bound on the condition number. It is infinite where A is singular or not finite.
    condition: np.ndarray


class SolutionSlots(NamedTuple):
    """Where a program puts the solution of a least-squares problem."""

    # The unknowns. Those of a whole plan are the measured elements, row by row.
    unknowns: Slots
    # Numbers whose squares add up to the residual sum of squares.
    residuals: Slots


class LstsqPlan(Protocol):
    def write_program(self, program: Program) -> SolutionSlots:
        """Add the products that solve for the elements, starting from the frames in `program.value_slots`."""

    def factorize(self, table: np.ndarray) -> Factorization:
        """Return the matrices of those products for each row of `States.table`."""


def choose_plan(model: StateModel, shape: MatrixShape, all_rows: np.ndarray | None) -> LstsqPlan:
    """Return the cheapest plan that the states allow.

    `all_rows` are the finite rows of `States.table`, or None if they are too many to check one by one.
    """
    frame_grid = _find_frame_grid(model)
    if frame_grid is not None:
        return GridPlan(model, shape, frame_grid)
    if all_rows is not None and shape == (4, 4):
        mirror_plan = _find_mirror_plan(model, all_rows)
        if mirror_plan is not None:
            return mirror_plan
    return GeneralPlan(model, shape)


class GeneralPlan(NamedTuple):
    """For any states: multiply the frames by the pseudo-inverse of the whole design matrix."""

    model: StateModel
    shape: MatrixShape

    def write_program(self, program: Program) -> SolutionSlots:
        return _LinearSolver(program, len(program.value_slots), prod(self.shape)).solve(program.value_slots)

    def factorize(self, table: np.ndarray) -> Factorization:
        factorization, _ = _factorize_design(self.model.design_matrix(table, self.shape))
        return factorization


class GridPlan(NamedTuple):
    """For states in which each state of the generator meets each state of the analyzer exactly once.

    The frames then form the matrix B = A M W, with the analyzer's vectors as the rows of A and the generator's as the
    columns of W. Solving for one side after the other takes a third of the products.
    """

    model: StateModel
    shape: MatrixShape
    # The number of the frame for each pair of states, of shape (generator states, analyzer states).
    frame_grid: np.ndarray

    def write_program(self, program: Program) -> SolutionSlots:
        """Solve A (M W) = B for M W, and then each row of M W for that row of M."""
        n_rows, n_columns = self.shape
        n_generator_states, n_analyzer_states = self.frame_grid.shape
        analyzer_solver = _LinearSolver(program, n_analyzer_states, n_rows)
        generator_solver = _LinearSolver(program, n_generator_states, n_columns)

        # For each state of the generator, the Stokes vector that leaves the sample: a column of M W.
        frames_by_state = np.take(program.value_slots, self.frame_grid).tolist()
        outgoing = [analyzer_solver.solve(frames) for frames in frames_by_state]
        rows_of_mw = zip(*(column.unknowns for column in outgoing), strict=True)
        rows_of_m = [generator_solver.solve(row) for row in rows_of_mw]

        # The residuals of the second step are Stokes vectors. Multiplied by the R of A = Q R, they get the length
        # that they have as frames.
        r = program.add_matrix(n_rows, n_rows)
        stokes_residuals = zip(*(row.residuals for row in rows_of_m), strict=True)
        frame_residuals = [program.multiply(r, vector) for vector in stokes_residuals]
        return SolutionSlots(
            unknowns=_concatenate_slots([row.unknowns for row in rows_of_m]),
            residuals=_concatenate_slots([*(column.residuals for column in outgoing), *frame_residuals]),
        )

    def factorize(self, table: np.ndarray) -> Factorization:
        """Factorize each side. The design matrix is their Kronecker product, so their measures multiply."""
        n_rows, n_columns = self.shape
        states = self.model.distinct_states(table)
        analyzer, analyzer_r = _factorize_design(states.analyzer[..., :n_rows])
        generator, _ = _factorize_design(states.generator[..., :n_columns])
        return Factorization(
            matrices=[*analyzer.matrices, *generator.matrices, analyzer_r],
            variance=analyzer.variance * generator.variance,
            condition=analyzer.condition * generator.condition,
        )


class MirrorPlan(NamedTuple):
    """For frames in pairs that differ only in that left and right circular light are swapped.

    That happens when both retarders have turned by 90°. The sums of the pairs determine the ten even elements, and
    the differences the six odd ones. This takes half of the products.
    """

    model: StateModel
    # The numbers of the first frame of each pair, and of its mirror image.
    first_frames: np.ndarray
    second_frames: np.ndarray

    def write_program(self, program: Program) -> SolutionSlots:
        """Form the sum and the difference of each pair, and solve the two smaller systems."""
        sum_and_difference = program.add_matrix(2, 2)
        pairs = np.take(program.value_slots, [self.first_frames, self.second_frames]).T.tolist()
        sums, differences = zip(*[program.multiply(sum_and_difference, pair) for pair in pairs], strict=True)
        even = _LinearSolver(program, len(pairs), len(_EVEN_ELEMENTS)).solve(sums)
        odd = _LinearSolver(program, len(pairs), len(_ODD_ELEMENTS)).solve(differences)
        row_by_row = np.argsort(np.concatenate([_EVEN_ELEMENTS, _ODD_ELEMENTS]))
        return SolutionSlots(
            unknowns=np.take([*even.unknowns, *odd.unknowns], row_by_row).tolist(),
            residuals=[*even.residuals, *odd.residuals],
        )

    def factorize(self, table: np.ndarray) -> Factorization:
        """Factorize the design matrix of the sums, and that of the differences."""
        design = self.model.design_matrix(table)
        even, _ = _factorize_design(sqrt(2) * design[..., self.first_frames[:, None], _EVEN_ELEMENTS])
        odd, _ = _factorize_design(sqrt(2) * design[..., self.first_frames[:, None], _ODD_ELEMENTS])
        sum_and_difference = np.broadcast_to(_SUM_AND_DIFFERENCE, (*table.shape[:-1], 2, 2))
        variance = np.maximum(even.variance, odd.variance)
        # One half can be well conditioned by itself, and yet nearly zero compared with the other half.
        joint_condition = np.sqrt(variance * (design**2).sum((-1, -2)))
        condition = np.maximum.reduce([even.condition, odd.condition, joint_condition])
        return Factorization([sum_and_difference, *even.matrices, *odd.matrices], variance, condition)


def _find_frame_grid(model: StateModel) -> np.ndarray | None:
    """Return the `GridPlan.frame_grid`, or None unless each pair of states occurs exactly once."""
    generator_indices, analyzer_indices = model.state_indices
    n_frames = len(generator_indices)
    grid_shape = (generator_indices.max() + 1, analyzer_indices.max() + 1)
    if n_frames != prod(grid_shape):
        return None
    frame_grid = np.full(grid_shape, -1)
    frame_grid[generator_indices, analyzer_indices] = np.arange(n_frames)
    return frame_grid if frame_grid.min() >= 0 else None


def _find_mirror_plan(model: StateModel, all_rows: np.ndarray) -> MirrorPlan | None:
    """Return a `MirrorPlan` if the frames form mirror pairs at every point, and otherwise None.

    The frames may span one period of the states or two: half a turn or a full turn of the slower retarder. The second
    half of each period must be the mirror image of the first half.
    """
    design = model.design_matrix(all_rows)
    n_frames = design.shape[-2]
    if n_frames < _MIN_MIRROR_FRAMES:
        return None
    for n_periods in (1, 2):
        if n_frames % (2 * n_periods):
            continue
        first, second = np.arange(n_frames).reshape(n_periods, 2, -1).swapaxes(0, 1).reshape(2, -1)
        if abs(design[:, first] * _MIRROR_SIGNS - design[:, second]).max() < 1e-14 * abs(design).max():
            return MirrorPlan(model, first, second)
    return None


class _LinearSolver:
    """Writes the products that solve one system A x = b. It reserves the matrices that `_factorize_design` gives."""

    def __init__(self, program: Program, n_equations: int, n_unknowns: int) -> None:
        self._program = program
        self._pseudo_inverse = program.add_matrix(n_unknowns, n_equations)
        self._complement = None
        self._negated_design = None
        if n_equations == n_unknowns:  # there are no residuals
            return
        if _prefers_complement(n_equations, n_unknowns):
            self._complement = program.add_matrix(n_equations - n_unknowns, n_equations)
        else:
            self._negated_design = program.add_matrix(n_equations, n_unknowns)

    def solve(self, b: Slots) -> SolutionSlots:
        """Add the products for one right-hand side. Its slots may be overwritten with the residuals."""
        x = self._program.multiply(self._pseudo_inverse, b)
        if self._complement is not None:
            return SolutionSlots(x, self._program.multiply(self._complement, b))
        if self._negated_design is not None:
            return SolutionSlots(x, self._program.multiply(self._negated_design, x, b))  # b − A x
        return SolutionSlots(x, [])


def _factorize_design(design: np.ndarray) -> tuple[Factorization, np.ndarray]:
    """Return the factors that a `_LinearSolver` needs, and the R of A = Q R, for a stack of design matrices A."""
    n_equations, n_unknowns = design.shape[-2:]
    if n_equations < n_unknowns:  # Rows of zeros make A square, and leave it singular.
        stack_padding = [(0, 0)] * (design.ndim - 2)
        return _factorize_design(np.pad(design, [*stack_padding, (0, n_unknowns - n_equations), (0, 0)]))

    use_complement = _prefers_complement(n_equations, n_unknowns)
    is_finite = np.isfinite(design).all((-1, -2), keepdims=True)
    q, r = np.linalg.qr(np.where(is_finite, design, 0), "complete" if use_complement else "reduced")
    r = r[..., :n_unknowns, :]
    diagonal = abs(np.diagonal(r, axis1=-2, axis2=-1))
    is_regular = diagonal.min(-1) * MAX_CONDITION_NUMBER > diagonal.max(-1)
    r_inverse = np.linalg.inv(np.where(is_regular[..., None, None], r, np.eye(n_unknowns)))

    variances = (r_inverse**2).sum(-1)  # the diagonal of (Aᵀ A)⁻¹ = R⁻¹ R⁻ᵀ
    frobenius_condition = np.sqrt((r**2).sum((-1, -2)) * variances.sum(-1))
    condition = np.where(is_regular, frobenius_condition, np.inf)
    matrices = [r_inverse @ q[..., :n_unknowns].mT]
    if n_equations > n_unknowns:
        matrices.append(q[..., n_unknowns:].mT if use_complement else -design)
    return Factorization(matrices, variances.max(-1), condition), r


def _prefers_complement(n_equations: int, n_unknowns: int) -> bool:
    """Return True if projecting b on the orthogonal complement of A takes fewer products than b − A x.

    Both have the same sum of squares. The projection is cheaper if there are few spare equations.
    """
    return n_equations < 2 * n_unknowns


def _concatenate_slots(vectors: Sequence[Slots]) -> Slots:
    return [slot for vector in vectors for slot in vector]
