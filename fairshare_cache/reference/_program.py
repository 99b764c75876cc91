"""A sparse linear program, solved by SciPy's HiGHS. SciPy is imported only to solve."""

from collections.abc import Mapping


class LinearProgram:
    """Minimizes a linear cost. A variable is an int, and a row maps variables to coefficients."""

    def __init__(self) -> None:
        self._costs: list[float] = []
        self._bounds: list[tuple[float, float | None]] = []
        self._rows: list[int] = []
        self._columns: list[int] = []
        self._coefficients: list[float] = []
        self._limits: list[float] = []

    def variable(self, low: float = 0, high: float | None = None, cost: float = 0) -> int:
        self._costs.append(cost)
        self._bounds.append((low, high))
        return len(self._costs) - 1

    def at_most(self, row: Mapping[int, float], limit: float) -> None:
        self._rows += [len(self._limits)] * len(row)
        self._columns += row.keys()
        self._coefficients += row.values()
        self._limits.append(limit)

    def at_least(self, row: Mapping[int, float], limit: float) -> None:
        self.at_most({variable: -coefficient for variable, coefficient in row.items()}, -limit)

    def minimum(self) -> float:
        try:
            from scipy.optimize import linprog
            from scipy.sparse import csr_array
        except ImportError as error:
            raise ImportError(
                'the offline optimum needs SciPy. Install the lp extra: in a clone, run pip install ".[lp]"'
            ) from error

        shape = len(self._limits), len(self._costs)
        matrix = csr_array((self._coefficients, (self._rows, self._columns)), shape=shape, dtype=float)
        result = linprog(self._costs, A_ub=matrix, b_ub=self._limits, bounds=self._bounds, method="highs")
        if not result.success:
            raise RuntimeError(f"HiGHS did not solve the linear program: {result.message}")
        return round(float(result.fun), 7) + 0.0  # the solver's tolerance; adding 0.0 turns -0.0 into 0.0
