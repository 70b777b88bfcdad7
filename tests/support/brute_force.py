"""A model's equations solved as one large linear system, from far in the past. No states and no filter."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg

BURN_IN = 50
DEEPEST = 8


@dataclass
class Equation:
    """sum(left[k] * series[t-k]) = the terms on the right."""

    series: str
    left: dict
    others: list = field(default_factory=list)  # (series, lag, weight, whether it is multiplied by the input too)
    shocks: list = field(default_factory=list)  # (shock, lag, weight)
    regressors: list = field(default_factory=list)  # (coef, "input" or "t" or "wave", lag)
    constant: float = 0.0
    initial: tuple | None = None  # (mean, variance)

    def text(self):
        def dated(name, lag):
            return f"{name}[t-{lag}]" if lag else name

        left = " + ".join(f"({weight!r})*{dated(self.series, lag)}" for lag, weight in self.left.items())
        right = [f"({w!r})*{'x*' * varies}{dated(name, lag)}" for name, lag, w, varies in self.others]
        right += [f"({weight!r})*L^{lag}*{shock}" for shock, lag, weight in self.shocks]
        written = {"input": "x", "t": "t", "wave": "sin(t)"}
        right += [f"L^{lag}*{coef}*{written[kind]}" for coef, kind, lag in self.regressors]
        lines = [f"{left} = {' + '.join([*right, f'({self.constant!r})'])}"]
        if self.initial:
            mean, variance = self.initial
            lines.append(f"initial {self.series} " + (f"~ normal({mean}, {variance})" if variance else f"= {mean}"))
        return lines


@dataclass
class Case:
    equations: list
    variances: dict
    noise: dict  # the observed series, with their measurement variances
    data: pd.DataFrame  # the input x may start before the sample
    history: int

    @property
    def coefs(self):
        return [coef for equation in self.equations for coef, _, _ in equation.regressors]

    def text(self):
        lines = ["input x", f"sample {self.history + 1} to {len(self.data)}"]
        lines += [f"coef {coef}" for coef in self.coefs]
        lines += [f"shock {name} ~ {variance}" for name, variance in self.variances.items()]
        lines += [line for equation in self.equations for line in equation.text()]
        lines += [f"observe seen_{name} = {name} + noise(var = {variance})" for name, variance in self.noise.items()]
        return "\n".join(lines)

    def _moments(self):
        """Each series over the sample as constant + starts + coefs + shocks."""
        x, length = self.data["x"].to_numpy(), len(self.data) - self.history
        periods = range(1 - BURN_IN, length + 1)
        names = [equation.series for equation in self.equations]
        shocks = [*self.variances, *names]
        size, starts = len(periods) * len(names), DEEPEST * len(names)
        first_shock = 1 + starts + len(self.coefs)
        left = np.zeros((size, size))
        right = np.zeros((size, first_shock + len(periods) * len(shocks)))

        def input_at(t):
            return x[max(t - 1 + self.history, 0)]

        def add(row, name, t, weight):
            if t >= periods[0]:
                left[row, (t - periods[0]) * len(names) + names.index(name)] += weight
            else:
                right[row, 1 + (periods[0] - t - 1) * len(names) + names.index(name)] -= weight

        def add_shock(row, name, t, weight):
            if t >= periods[0]:
                right[row, first_shock + (t - periods[0]) * len(shocks) + shocks.index(name)] += weight

        for row, (t, equation) in enumerate((t, equation) for t in periods for equation in self.equations):
            if t < 1 and equation.initial:
                add(row, equation.series, t, 1.0)
                right[row, 0] = equation.initial[0]
                add_shock(row, equation.series, t, equation.initial[1] ** 0.5)
                continue
            for lag, weight in equation.left.items():
                add(row, equation.series, t - lag, weight)
            for name, lag, weight, varies in equation.others:
                add(row, name, t - lag, -weight * (input_at(max(t, 1)) if varies else 1))
            for name, lag, weight in equation.shocks:
                add_shock(row, name, t - lag, weight * self.variances[name] ** 0.5)
            for coef, kind, lag in equation.regressors:
                value = {"input": input_at(t - lag), "t": t - lag, "wave": np.sin(max(t - lag, 1))}[kind]
                right[row, 1 + starts + self.coefs.index(coef)] += value
            right[row, 0] += equation.constant
        solution = linalg.solve(left, right)[-length * len(names) :]
        directions, sizes, _ = linalg.svd(solution[:, 1 : 1 + starts], full_matrices=False)
        unknown = np.hstack([directions[:, sizes > 1e-7], solution[:, 1 + starts : first_shock]])
        return names, solution[:, 0], unknown, solution[:, first_shock:]

    def solve(self):
        """The marginal likelihood, the coefs, and the smoothed means and variances; None if unidentified."""
        names, constant, unknown, shocks = self._moments()
        count = unknown.shape[1] - len(self.coefs)
        # What lies along the unknown starts changes no result, and would swamp the rest.
        shocks = shocks - unknown[:, :count] @ (unknown[:, :count].T @ shocks)
        sample = self.data.iloc[self.history :]
        values = np.column_stack([sample.get(f"seen_{name}", sample["x"] * np.nan) for name in names]).ravel()
        seen = ~np.isnan(values)
        noise = np.tile([self.noise.get(name, 0.0) for name in names], len(sample))[seen]
        design, errors = unknown[seen], values[seen] - constant[seen]
        scaled = design / (1e-9 + np.linalg.norm(unknown, axis=0))
        if design.shape[1] and linalg.svdvals(scaled).min() < 1e-6:
            return None
        prior = shocks @ shocks.T + unknown[:, :count] @ unknown[:, :count].T
        covariance = prior[np.ix_(seen, seen)] + np.diag(noise)
        contrasts = linalg.null_space(design.T) if design.shape[1] else np.eye(len(errors))
        reduced, contrasted = contrasts.T @ covariance @ contrasts, contrasts.T @ errors
        loglik = -0.5 * (np.linalg.slogdet(2 * np.pi * reduced)[1] + contrasted @ np.linalg.solve(reduced, contrasted))
        precision = np.linalg.inv(covariance)
        spread = np.linalg.inv(design.T @ precision @ design)
        estimates, gain = spread @ design.T @ precision @ errors, prior[:, seen] @ precision
        mean = constant + unknown @ estimates + gain @ (errors - design @ estimates)
        left = unknown - gain @ design
        variance = np.diag(prior - gain @ prior[seen] + left @ spread @ left.T)
        tables = [pd.DataFrame(values.reshape(-1, len(names)), columns=names) for values in (mean, variance)]
        return loglik, dict(zip(self.coefs, estimates[count:], strict=True)), *tables


def random_case(seed):
    rng = np.random.default_rng(seed)

    def weight(size=1.0):
        return round(float(rng.choice([-1, 1]) * rng.uniform(0.2, 1) * size), 3)

    names = ["a", "b", "c"][: rng.integers(1, 4)]
    has_feedback = len(names) > 1 and rng.random() < 0.3
    equations = []
    for position, name in enumerate(names):
        in_loop = has_feedback and position < 2
        units = [[1], [1], [1], [1, -1], [1, -1], [1, 1], [1, 0, -1], [1, 1, 1], [1, -1, 1]]
        unit = [1] if in_loop else units[rng.integers(len(units))]
        stable = [[1], [1, weight(0.3)], [1, weight(0.3), weight(0.1)]][rng.integers(3)]
        left = {lag: round(float(w), 9) for lag, w in enumerate(np.convolve(unit, stable)) if abs(w) > 1e-9}
        equation = Equation(name, left, constant=weight() * int(rng.random() < 0.4))
        equation.shocks = [(f"e_{name}", lag, weight()) for lag in range(4) if lag == 0 or rng.random() < 0.25]
        equation.shocks += [("shared", int(rng.integers(2)), weight())] * int(rng.random() < 0.4)
        for other in names[:2] if in_loop else names[:position]:
            if other != name and (in_loop or rng.random() < 0.7):
                size = 0.15 if in_loop else 1.0
                equation.others.append((other, int(rng.integers(3)), weight(size), rng.random() < 0.3 and not in_loop))
        for kind in ("input", "t", "wave"):
            if rng.random() < 0.3:
                equation.regressors.append((f"{name}_{kind}", kind, int(rng.integers(3))))
        if len(left) > 1 and not in_loop and rng.random() < 0.25:
            equation.initial = (weight(), abs(weight()) * int(rng.random() < 0.5))
        equations.append(equation)
    history, length = int(rng.choice([0, 0, 1, 5])), 22
    data = pd.DataFrame({"x": rng.uniform(0.5, 1.5, history + length)})
    noise = {name: abs(weight()) * int(rng.random() < 0.6) for name in names}
    for name in names:
        data[f"seen_{name}"] = np.where(rng.random(len(data)) < 0.15, np.nan, rng.normal(size=len(data)))
    variances = {name: abs(weight()) for name in ("shared", *(f"e_{name}" for name in names))}
    return Case(equations, variances, noise, data, history)
