"""The original SSLM has local traps and its classic dual has a gap. CSSLM has neither.

Banana A to C with the cubic kernel (1 + x·z)³, ν = 0.001, μ = 0.05 and b = 1. Every value is on the paper's
scale h = ℓg.
"""

from collections.abc import Callable, Iterator

import casadi
import cvxpy as cp
import numpy as np
import pyscipopt
from matplotlib import pyplot

from csslm import CSSLM
from experiments import datasets
from experiments.run import Run

NU, MU = 0.001, 0.05
PAPER_STARTS = {"(0, 0, 0)": (0.0, 0.0, 0.0), "(0, 1, 0)": (0.0, 1.0, 0.0), "(1, 0, 1)": (1.0, 0.0, 1.0)}
#: Which of R and ρ a random start leaves at zero. The first two families are the paper's.
FAMILIES = {"R = ρ = 0": (0, 0), "R = 0": (0, 1), "all random": (1, 1)}


def cubic_features(X: np.ndarray) -> np.ndarray:
    u, v = X.T
    thrice = np.sqrt(3) * np.array([u, v, u * u, v * v, u * v * v, u * u * v])
    return np.column_stack([np.ones(len(X)), *thrice, np.sqrt(6) * u * v, u**3, v**3])


def fitted(rows: datasets.Labelled) -> CSSLM:
    return CSSLM(nu=NU, mu=MU, b=1, kernel="poly", gamma=1.0).fit(*rows)


def local_solver(F: np.ndarray, y: np.ndarray) -> Callable[[np.ndarray], float]:
    """Set up Ipopt on Wu and Ye's problem in (a, R, ρ, ξ). The result maps a start (a, R, ρ) to its end's h."""
    total, norms = len(y), (F**2).sum(axis=1)
    a, R, rho, xi = (casadi.SX.sym(name, size) for name, size in (("a", 10), ("R", 1), ("rho", 1), ("xi", total)))
    beyond = (1 - 2 * y) * (norms - 2 * casadi.mtimes(F, a) + casadi.sumsqr(a) - R**2 - y * rho**2)
    h = (total * (NU * R**2 - MU * rho**2) + casadi.sum1(xi)) / 2
    point = casadi.vertcat(a, R, rho)
    options = {"print_time": False, "error_on_fail": True, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("sslm", "ipopt", {"x": casadi.vertcat(point, xi), "f": h, "g": beyond - xi}, options)
    slacks = casadi.Function("slacks", [point], [casadi.fmax(beyond, 0)])
    value = casadi.Function("h", [point, xi], [h])

    def solve(start: np.ndarray) -> float:
        lower, upper = np.append(np.full(12, -np.inf), np.zeros(total)), np.full(12 + total, np.inf)
        # At R = 0 or ρ = 0 every derivative in that variable vanishes, so no step can move it. Saying so spares
        # Ipopt thousands of tiny steps along the saddle.
        stuck = 10 + np.flatnonzero(start[10:] == 0)
        lower[stuck] = upper[stuck] = 0.0
        end = solver(x0=casadi.vertcat(start, slacks(start)), lbx=lower, ubx=upper, ubg=0)["x"][:12]
        return float(value(end, slacks(end)))

    return solve


def global_optimum(F: np.ndarray, y: np.ndarray) -> float:
    """Solve the same nonconvex problem by SCIP's spatial branch and bound, within a generous box."""
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": 1e-6, "limits/time": 120})
    a = [model.addVar(lb=-1e4, ub=1e4) for _ in range(10)]
    R, rho, h = model.addVar(ub=1e5), model.addVar(ub=1e5), model.addVar(lb=None)
    xi = [model.addVar() for _ in y]
    for row, anomalous, slack in zip(F, y.tolist(), xi, strict=True):
        d2 = pyscipopt.quicksum((float(value) - centre) ** 2 for value, centre in zip(row, a, strict=True))
        model.addCons((1 - 2 * anomalous) * (d2 - R**2 - anomalous * rho**2) <= slack)
    model.addCons(len(y) * (NU * R**2 - MU * rho**2) + pyscipopt.quicksum(xi) <= 2 * h)
    model.setObjective(h)
    model.optimize()
    if model.getStatus() not in ("optimal", "gaplimit"):
        raise RuntimeError(f"SCIP ended with status {model.getStatus()}")
    return float(model.getObjVal())


def classic_dual(F: np.ndarray, y: np.ndarray) -> float:
    """Solve (D) with Σ_anomaly α = ℓμ forced, by Clarabel."""
    total, sign, alpha = len(y), 1 - 2 * y, cp.Variable(len(y), bounds=[0, 1])
    value = (sign * (F**2).sum(axis=1)) @ alpha / 2 - cp.sum_squares((F.T * sign) @ alpha) / (2 * total * NU)
    return cp.Problem(cp.Maximize(value), [sign @ alpha == total * NU, y @ alpha == total * MU]).solve("CLARABEL")


def convex_primal(F: np.ndarray, y: np.ndarray) -> float:
    """Solve (P) by Clarabel."""
    a, s, t = cp.Variable(10), cp.Variable(), cp.Variable(nonneg=True)
    losses = cp.pos(cp.multiply(1 - 2 * y, ((F**2).sum(axis=1) + s) / 2 - F @ a) + y * t / 2)
    return cp.Problem(cp.Minimize(len(y) / 2 * (NU * (cp.sum_squares(a) - s) - MU * t) + cp.sum(losses))).solve(
        "CLARABEL"
    )


def main(run: Run) -> None:
    train, _ = datasets.banana(run.data)
    names, starts, draws = ("AB", 6, 2) if run.quick else ("ABC", 100, 12)
    scenarios = {name: train.draw(*datasets.BANANA_SCENARIOS[name], seed=0) for name in names}
    optima = {name: len(rows.y) * fitted(rows).certificate_.dual for name, rows in scenarios.items()}
    figure, axes = pyplot.subplots(1, len(names), figsize=(4 * len(names), 3.6), layout="constrained")

    def local_rows() -> Iterator[list[str]]:
        for (name, (X, y)), ax in zip(scenarios.items(), axes, strict=True):
            solve, rng, best = local_solver(cubic_features(X), y), np.random.default_rng(0), optima[name]
            row = [name, f"{best:.4f}"]
            row += [f"{solve(np.array([a] * 10 + [R, rho])):.4f}" for a, R, rho in PAPER_STARTS.values()]
            for offset, (family, mask) in enumerate(FAMILIES.items()):
                numbers = np.arange(offset, starts, len(FAMILIES))
                ends = np.array([solve(rng.normal(size=12) * [*[1] * 10, *mask]) for _ in numbers])
                row.append(f"{(ends <= best + 1e-4 * abs(best)).sum()} of {len(ends)}")
                ax.plot(numbers, ends, ".", label=family)
            ax.axhline(best, color="k", linestyle="--", label="global optimum")
            ax.set(title=f"Scenario {name}", xlabel="random start", ylabel="h at the end")
            yield row

    header = [*(f"Ipopt from {start}" for start in PAPER_STARTS), *(f"Optimal from {family}" for family in FAMILIES)]
    run.table(["Scenario", "Optimum", *header], local_rows())
    axes[0].legend(fontsize="small")
    run.figure(figure, "nonconvexity")

    def dual_rows() -> Iterator[list[str]]:
        for name, (X, y) in scenarios.items():
            F, short = cubic_features(X), 0
            for seed in range(draws):
                rows = train.draw(*datasets.BANANA_SCENARIOS[name], seed=seed)
                best = len(y) * fitted(rows).objective_
                short += classic_dual(cubic_features(rows.X), rows.y) < best - 1e-5 * abs(best)
            values = (classic_dual(F, y), convex_primal(F, y), optima[name])
            confirmed = f"{global_optimum(F, y):.4f}" if name == "A" else ""
            yield [name, *(f"{value:.4f}" for value in values), confirmed, f"{short} of {draws}"]

    header = ["Classic dual", "CSSLM primal (Clarabel)", "CSSLM dual (csslm)", "SCIP", "Draws with a classic gap"]
    run.table(["Scenario", *header], dual_rows())
