"""The marriage market's equations as plain loops over types, written from the paper alone."""

import itertools
import math
from functools import cache

import numpy as np
from scipy import integrate, optimize, stats


def at_age(value, t, education=None):
    if education is None:
        return float(value[t] if np.ndim(value) else value)
    return float(value[t][education] if np.ndim(value) == 2 else value[education])


@cache
def bin_transition(rank_correlation, bins):
    r, edges = 2 * math.sin(math.pi * rank_correlation / 6), stats.norm.ppf(np.linspace(0, 1, bins + 1))
    below = lambda edge, z: math.erfc((r * z - edge) / math.sqrt(2 - 2 * r * r)) / 2
    density = lambda z, b: math.exp(-z * z / 2) * (below(edges[b + 1], z) - below(edges[b], z))
    cell = lambda a, b: integrate.quad(density, edges[a], edges[a + 1], args=(b,), epsabs=1e-13)[0]
    return np.array([[cell(a, b) for b in range(bins)] for a in range(bins)]) * bins / math.sqrt(2 * math.pi)


class Side:
    """One sex: its types, their wages and masses, and where each goes next period."""

    def __init__(self, model, sex):
        get, bins = lambda name: getattr(model, f"{name}_{sex}"), model.grids["wage"]
        edges = stats.norm.ppf(np.linspace(0, 1, bins + 1))
        z = stats.truncnorm.mean(edges[:-1], edges[1:])
        self.types = list(itertools.product(range(model.T), range(2), range(bins)))
        self.search = [at_age(get("search"), t) for t in range(model.T)]
        self.wage, self.moves, self.mass = {}, {}, dict.fromkeys(self.types, 0.0)
        for i in self.types:
            t, h, k = i
            self.wage[i] = math.exp(at_age(get("mu"), t, h) + at_age(get("sigma"), t, h) * z[k] / z.std())
            row = at_age(get("psi"), t) * bin_transition(at_age(get("rho"), t, h), bins)[k]
            self.moves[i] = [((t + 1, h, b), p) for b, p in enumerate(row) if t + 1 < model.T]
            if t == 0:
                entrants = (model.sex_ratio if sex == "m" else 1) / model.T
                self.mass[i] = entrants * (get("college") if h else 1 - get("college")) / bins
            for later, p in self.moves[i]:
                self.mass[later] += p * self.mass[i]

    def searchers(self, singles):
        found = {i: self.mass[i] if i[0] == 0 else 0.0 for i in self.types}
        for i in self.types:
            for later, p in self.moves[i]:
                found[later] += p * singles[i]
        return found

    def expect(self, values, i):
        return sum(p * values[later] for later, p in self.moves[i])


def logistic(x):
    return 1 / (1 + math.exp(-x))


def option_value(surplus, scale, cost=0.0):
    return scale * math.log1p(math.exp(surplus / scale - cost))


def meeting_rates(model, men, women, searching_m, searching_w):
    pairs = list(itertools.product(men.types, women.types))
    near = {
        (i, j): math.exp(-model.lambda_1 * abs(i[0] - j[0])) * men.search[i[0]] * women.search[j[0]]
        for i, j in pairs
    }
    chi = sum(near[i, j] * searching_m[i] * searching_w[j] for i, j in pairs)
    chi /= sum(searching_m.values()) * sum(searching_w.values())
    return {pair: model.lambda_0 / chi * x for pair, x in near.items()}


def at_risk(men, women, couples):
    found = np.zeros(couples.shape)
    for i, j in itertools.product(men.types, women.types):
        for (a, p), (b, q) in itertools.product(men.moves[i], women.moves[j]):
            found[a + b] += p * q * couples[i + j]
    return found


def bargain(model, i, j, wage_m, wage_w, l, later_m, later_w):
    """Both gains and (q_m, q_w, Q) under (3.12), given what each gains apart from this period's utility."""
    pair, (a, b) = 2 * i[1] + j[1], (i[0] + 1, j[0] + 1)
    weight = (model.gamma_1, model.gamma_2, model.gamma_3, model.gamma_4)[pair]
    gamma_0 = model.gamma_0 + (0, model.gamma_5, model.gamma_6, model.gamma_7)[pair]
    gamma_0 += model.gamma_8 * a + model.gamma_9 * a * a + model.gamma_10 * b + model.gamma_11 * b * b
    # The constant of (5.7) that makes (5.13) hold.
    constant = gamma_0 / 2 - weight * math.log(weight) + (1 + weight) * math.log(1 + weight)
    income = wage_m + wage_w * l
    Q = income * weight / (1 + weight)
    shared = constant + weight * math.log(Q) + model.gamma_home * (1 - l)
    goods = lambda y: ((income - Q) * logistic(-y), (income - Q) * logistic(y))

    def gains(y):
        q_m, q_w = goods(y)
        return shared + math.log(q_m) + later_m, shared + math.log(q_w) + model.gamma_leisure * (
            1 - l
        ) + later_w

    y = optimize.brentq(lambda y: gains(y)[1] - model.theta * sum(gains(y)), -300, 300, xtol=1e-13)
    return gains(y), (*goods(y), Q)


def live_on(men, women, rate, marry, stay, entrants, periods, rng):
    """A finite population in which real singles are paired at random. Yields each period's couples.

    `rate`, `marry` and `stay` are matrices over the types in order. Masses are counts over `entrants` * T.
    """
    sides, unit = (men, women), entrants * (men.types[-1][0] + 1)
    steps, arrivals = [], []
    for side in sides:
        number = {i: k for k, i in enumerate(side.types)}
        step = np.zeros((len(number), len(number)))
        for i in side.types:
            for later, p in side.moves[i]:
                step[number[i], number[later]] = p
        steps.append(step.cumsum(axis=1))
        arrivals.append(
            np.repeat(list(number.values()), [round(side.mass[i] * unit) * (i[0] == 0) for i in number])
        )
    gone = len(men.types)
    age = lambda sex, people: (steps[sex][people] <= rng.random((len(people), 1))).sum(axis=1)
    singles, couples = [np.zeros(0, int)] * 2, np.zeros((2, 0), int)
    for _ in range(periods):
        couples = np.array([age(sex, couples[sex]) for sex in range(2)])
        both = (couples < gone).all(axis=0)
        stays = both & (rng.random(len(both)) < stay[tuple(couples % gone)])
        searchers = [np.append(age(sex, singles[sex]), arrivals[sex]) for sex in range(2)]
        searchers = [rng.permutation(people[people < gone]) for people in searchers]
        fewer, more = sorted(map(len, searchers))
        paired = np.array([people[:fewer] for people in searchers])
        # A given man and woman are paired with probability 1 / more, and should meet with rate / unit.
        chance = (rate * marry)[tuple(paired)] * more / unit
        assert chance.max() <= 1
        weds = rng.random(fewer) < chance
        singles = [
            np.concatenate([paired[sex, ~weds], searchers[sex][fewer:], couples[sex, ~stays]])
            for sex in range(2)
        ]
        singles = [people[people < gone] for people in singles]
        couples = np.hstack([couples[:, stays], paired[:, weds]])
        yield np.bincount(couples[0] * gone + couples[1], minlength=gone**2).reshape(gone, gone) / unit
