"""All that leans on what is not public in CVXPY. It is tested with CVXPY 1.9.0 and 1.10.0."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy import settings
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import SOC, ExpCone, PowCone3D, SvecPSD
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities import scopes
from cvxpy.utilities.psd_utils import TriangleKind

from jaxgp.cvxpy.parametric import CONSTANT, Parametric, selection
from jaxgp.cvxpy.program import Layout, Program, lay_out, triangle_places


class Numbers(NamedTuple):
    """A `Program` whose parameters have values, with bounds. `P` is None for a linear objective."""

    P: sp.sparray | None
    q: np.ndarray
    A: sp.sparray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    layout: Layout


class Answer(NamedTuple):
    """One of CVXPY's statuses, with the point and one dual value for each row."""

    status: str
    x: Any = None
    duals: Any = None
    value: float = np.nan
    steps: int = 0
    seconds: float = 0.0
    details: Any = None


class Interface(ConicSolver):
    """What CVXPY asks of a solver. A subclass writes `answer`."""

    SUPPORTED_CONSTRAINTS = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, SvecPSD, ExpCone, PowCone3D]
    BOUNDED_VARIABLES = True
    EXP_CONE_ORDER = [0, 1, 2]
    # The columns of the lower triangle are the rows of the upper.
    PSD_TRIANGLE_KIND, PSD_SQRT2_SCALING = TriangleKind.LOWER, True

    def name(self) -> str:
        return _Name()

    def lower(self) -> str:
        """Only under `nlp=True` does CVXPY take a solver for its name."""
        raise ValueError(
            "jaxgp's Solver does not take nlp=True. For a nonconvex model, call jaxgp.minimize."
        )

    def import_solver(self) -> None:
        """It is imported already."""

    def supports_quad_obj(self) -> bool:
        return True

    def cite(self, data: Any) -> str:
        return "@misc{jaxgp, title = {jaxgp: constrained optimization in JAX}}"

    def answer(self, numbers: Numbers, verbose: bool, options: dict[str, Any]) -> Answer:
        raise NotImplementedError

    def apply(self, problem: Any) -> tuple[Any, Any]:
        data, inverse = super().apply(problem)
        # CVXPY's tests of a QP solver read the count of inequalities by this name.
        return data | {"n_ineq": data[self.DIMS].nonneg}, inverse

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Answer:
        q = data[settings.C]
        lb, ub = (
            np.full(len(q), none) if data[key] is None else data[key]
            for key, none in ((settings.LOWER_BOUNDS, -np.inf), (settings.UPPER_BOUNDS, np.inf))
        )
        rows = -sp.csr_array(data[settings.A]), data[settings.B]
        numbers = Numbers(data.get(settings.P), q, *rows, lb, ub, _layout(data[self.DIMS]))
        options = {k: v for k, v in (solver_opts or {}).items() if k != "use_quad_obj"}
        return self.answer(numbers, verbose, options)

    def invert(self, solution: Answer, inverse_data: Any) -> Solution:
        statistics = {
            settings.NUM_ITERS: solution.steps,
            settings.SOLVE_TIME: solution.seconds,
            settings.EXTRA_STATS: solution.details,
        }
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = {}
        if solution.duals is not None:
            duals = get_dual_values(solution.duals, extract_dual_value, constraints)
        if solution.status not in settings.SOLUTION_PRESENT:
            return failure_solution(solution.status, statistics, duals)
        value = solution.value + inverse_data[settings.OFFSET]
        point = {inverse_data[self.VAR_ID]: solution.x}
        return Solution(solution.status, value, point, duals, statistics)


class _Reader(Interface):
    """Takes the program with its parameters left open."""

    # Offered bounds, CVXPY derives more for its own variables, which makes solutions degenerate.
    BOUNDED_VARIABLES = False

    def apply(self, problem: Any) -> tuple[Any, Any]:
        _, data, inverse = self._prepare_data_and_inv_data(problem)
        return data, inverse


class _Name(str, _Reader):
    """A name that is a solver too. `perspective` reduces its function for the solver of that name.

    CVXPY would look a plain string up among its own solvers. That reduction reads no bounds.
    """

    def __new__(cls, text: str = "JAXGP") -> "_Name":
        return super().__new__(cls, text)


class Source(NamedTuple):
    """One vector that the program reads: a ravelled parameter, or its logarithm."""

    parameter: int
    is_logarithm: bool


class Output(NamedTuple):
    """A variable, ravelled: `reader` times the program's `x`, or times its duals."""

    reader: sp.sparray
    shape: tuple[int, ...]
    is_dual: bool


class Model(NamedTuple):
    """A program, with the ways into it and out of it."""

    program: Program
    sources: list[Source]
    outputs: list[Output]


def is_dpp(part: Any, gp: bool, *, in_objective: bool) -> bool:
    """Whether an expression or a constraint follows the rules for parameters."""
    if gp:
        return part.is_dgp(dpp=True)
    if not in_objective:
        return part.is_dcp(dpp=True)
    # The matrix of a quadratic form may be a parameter only in the objective.
    definitions: list[Any] = []
    part = _with_plain_forms(part, definitions)
    with scopes.quad_form_dpp_scope():
        follows = part.is_dcp(dpp=True)
    return follows and all(definition.is_dcp(dpp=True) for definition in definitions)


def _with_plain_forms(part: Any, definitions: list[Any]) -> Any:
    """Give each `quad_form(x - parameter, P)` a variable for its argument, and define that.

    For a solver that takes a quadratic objective, CVXPY does not count the original as DPP.
    """
    if not part.args or not part.parameters():
        return part
    args = [_with_plain_forms(arg, definitions) for arg in part.args]
    if isinstance(part, QuadForm) and args[0].parameters() and args[0].is_affine():
        definitions.append(args[0] == (plain := cp.Variable(args[0].shape)))
        args[0] = plain
    return part if all(map(operator.is_, args, part.args)) else part.copy(args)


def is_symmetric(leaf: Any) -> bool:
    """Whether CVXPY keeps only one triangle of a variable or a parameter."""
    return any(leaf.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def read_model(
    problem: cp.Problem, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
) -> Model:
    """Run CVXPY's reductions on a model that has passed the checks."""
    definitions: list[Any] = []
    objective = problem.objective
    objective = objective if options["gp"] else _with_plain_forms(objective, definitions)
    plain = cp.Problem(objective, problem.constraints + definitions)
    data, chain, inverse = plain.get_problem_data(_Reader(), enforce_dpp=True, **options)
    cone = data[settings.PARAM_PROB]
    size, height = cone.x.size, cone.constr_size
    sources, *slots = _read_sources(cone, chain, parameters, options["gp"])
    rows, costs = (
        _tensor(cone.A, (height, size + 1), *slots),
        _tensor(cone.q, (size + 1, 1), *slots),
    )
    P = _tensor(sp.coo_array((0, 0)) if cone.P is None else cone.P, (size, size), *slots)

    renamed = chain.compose_var_id_map()
    own = {v.id: renamed.get(v.id, [v.id]) for v in problem.variables()}
    named = {new for ids in own.values() for new in ids}
    columns = {v.id: cone.var_id_to_col[v.id] + np.arange(v.size) for v in cone.variables}
    first, last = np.arange(size), np.array([size])
    program = Program(
        P=P,
        q=costs.part(first),
        offset=costs.part(last),
        A=rows.part(columns=first),
        b=rows.part(columns=last),
        layout=_layout(cone.cone_dims),
        extras=[at for key, at in columns.items() if key not in named],
    )

    def output(variable: Any) -> Output:
        if variable.id not in own:
            return _dual_output(variable, problem, chain, inverse, height)
        places, start = _stored_places(variable), cone.var_id_to_col.get(own[variable.id][0], 0)
        reader = selection(start + np.maximum(places, 0), size, 1.0 * (places >= 0))
        return Output(reader, variable.shape, is_dual=False)

    return Model(program, sources, [output(variable) for variable in variables])


def _layout(dims: Any) -> Layout:
    return lay_out(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


def _stored_places(leaf: Any) -> np.ndarray:
    """Where CVXPY keeps each entry of a leaf in its vector, or -1 for one that is always zero."""
    places = np.full(leaf.shape, -1)
    if is_symmetric(leaf):
        stack = _fortran_places(leaf.shape[:-2])
        return stack[..., None, None] + stack.size * triangle_places(leaf.shape[-1])
    if leaf.attributes["diag"]:
        np.fill_diagonal(places, np.arange(leaf.shape[0]))
    elif leaf.sparse_idx is not None:
        places[tuple(leaf.sparse_idx)] = np.arange(len(leaf.sparse_idx[0]))
    else:
        return _fortran_places(leaf.shape)
    return places


def _fortran_places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape, order="F")


def _read_sources(
    cone: Any, chain: Any, parameters: Sequence[Any], gp: bool
) -> tuple[list[Source], np.ndarray, np.ndarray]:
    """The sources, and for each slot of CVXPY's vector of parameters its source and entry."""
    renamed = chain.compose_param_id_map()
    origins = {p.id: Source(k, False) for k, p in enumerate(parameters)}
    for k, parameter in enumerate(parameters):
        origins |= {new: Source(k, gp) for new in renamed.get(parameter.id, [])}
    sources = [origins[inner.id] for inner in cone.parameters]
    source, entry = (
        np.full(cone.total_param_size + 1, CONSTANT),
        np.zeros(cone.total_param_size + 1, int),
    )
    for k, inner in enumerate(cone.parameters):
        places, first = np.unique(_stored_places(parameters[sources[k].parameter]), True)
        slots = cone.param_id_to_col[inner.id] + places[places >= 0]
        source[slots], entry[slots] = k, first[places >= 0]
    return sources, source, entry


def _tensor(
    tensor: sp.sparray, shape: tuple[int, int], source: np.ndarray, entry: np.ndarray
) -> Parametric:
    """Read a map from the vector of parameters to a matrix in Fortran order."""
    terms = sp.coo_array((0, 0) if tensor is None else tensor, copy=True)
    terms.sum_duplicates()
    terms.eliminate_zeros()
    columns, rows = np.divmod(terms.row.astype(np.int64), max(shape[0], 1))
    return Parametric(shape, rows, columns, source[terms.col], entry[terms.col], terms.data)


def _dual_output(variable: Any, problem: Any, chain: Any, inverse: Any, height: int) -> Output:
    """Find which duals make up a constraint's, by passing known ones back through CVXPY."""
    constraint, index = next(
        (constraint, index)
        for constraint in problem.constraints
        for index, dual in enumerate(constraint.dual_variables)
        if dual.id == variable.id
    )

    def probe(duals: np.ndarray) -> np.ndarray:
        # This status carries duals alone. A point would be clipped to the variables' attributes.
        found = chain.invert(Answer(cp.INFEASIBLE, duals=duals), inverse).dual_vars
        copy = constraint.copy()
        if constraint.id in found:
            copy.save_dual_value(found[constraint.id])
        value = copy.dual_variables[index].value
        return np.full(variable.size, np.nan) if value is None else np.ravel(value)

    def reader(is_probed: np.ndarray) -> sp.sparray:
        """The map from these rows, if no entry of the dual reads more than one of them."""
        weights, counted = (np.real(probe(is_probed * v)) for v in (1.0, np.arange(1.0 * height)))
        rows = np.nan_to_num(np.rint(counted / np.where(weights == 0, 1, weights))).astype(int)
        return selection(rows.clip(0, height - 1), height, weights)

    trial = np.random.default_rng(0).random(height)
    # An entry of a rotated cone's dual adds up two rows, which some stride takes apart.
    for stride in 1, 2, 3, 5, 7, 11:
        whole = sum(reader(np.arange(height) % stride == first) for first in range(stride))
        if np.allclose(whole @ trial, probe(trial)):
            return Output(whole, variable.shape, is_dual=True)
    raise ValueError(
        f"The dual variable of {constraint} cannot be an output, since CVXPY does not recover it "
        f"entry by entry for this {type(constraint).__name__}. Leave it out of variables."
    )
