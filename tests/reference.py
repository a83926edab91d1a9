"""Slow, direct implementations of the estimators, which share no code with the package.

Each takes the sampling weights ``b`` as an argument, so it can be differentiated numerically.
"""

import numpy as np
from scipy import optimize, special


def build_design(data, names):
    return np.column_stack([np.ones(len(data)), data[list(names)].to_numpy(dtype=float)])


def solve_wls(x, y, b):
    return np.linalg.lstsq(x * np.sqrt(b)[:, None], (y.T * np.sqrt(b)).T, rcond=None)[0]


INVERSE_LINKS = {"logit": special.expit, "poisson": np.exp}
LINKS = {"difference": lambda m: m, "ratio": np.log, "odds_ratio": special.logit}


def fit_regression(x, y, b, method):
    """Return the fitted means at every row, by iteratively reweighted least squares."""
    if method == "linear":
        return x @ solve_wls(x, y, b)
    predictor = np.zeros(len(y))
    for _ in range(9):
        mean = INVERSE_LINKS[method](predictor)
        variance = mean * (1 - mean) if method == "logit" else mean
        predictor = x @ solve_wls(x, predictor + (y - mean) / variance, b * variance)
    return INVERSE_LINKS[method](predictor)


def get_target_indicator(data, estimand):
    a = data.a.to_numpy()
    return {"ate": np.ones(len(a)), "att": a, "atc": 1 - a}[estimand]


def predict_outcomes(data, sets, b, method="linear", estimand="ate"):
    """Return μ_ak: arms × rows × sets. The target arm uses its observed outcomes."""
    y, a = data.y.to_numpy(dtype=float), data.a.to_numpy()
    target_arm = {"att": 1, "atc": 0}.get(estimand)
    designs = [build_design(data, names) for names in sets]
    fits = [
        [y if arm == target_arm else fit_regression(x, y, b * (a == arm), method) for x in designs]
        for arm in (0, 1)
    ]
    return np.swapaxes(fits, 1, 2)


def compute_contrast(mu, weights, scale="difference"):
    """Return each set's effect on ``scale``, from the means of ``mu`` under ``weights``."""
    control, treated = LINKS[scale](weights @ mu / weights.sum())
    return treated - control


def linearize_effects(mu, weights, scale):
    """Return each row's effect on ``scale``, linearised at the means."""
    link, means = LINKS[scale], (weights @ mu / weights.sum())[:, None]
    slopes = {"difference": 1, "ratio": 1 / means, "odds_ratio": 1 / (means * (1 - means))}[scale]
    control, treated = link(means) + slopes * (mu - means)
    return treated - control


def predict_effects(data, sets, b, **model):
    """Return τ_k, with a column for each of ``sets``."""
    control, treated = predict_outcomes(data, sets, b, **model)
    return treated - control


def solve_tilt(g, b, penalty=0):
    """Return λ and the weights that give the columns of ``g`` mean 0, by a generic root finder."""
    log_b = np.log(np.maximum(b, 1e-300))

    def compute_gradient(multipliers):
        return special.softmax(g @ multipliers + log_b) @ g + penalty * multipliers

    start = optimize.minimize(
        lambda multipliers: (
            special.logsumexp(g @ multipliers, b=b) + np.sum(penalty * multipliers**2) / 2
        ),
        np.zeros(g.shape[1]),
        jac=compute_gradient,
    ).x
    multipliers = optimize.root(compute_gradient, start, tol=1e-14).x
    weights = np.exp(g @ multipliers)
    return multipliers, weights / np.average(weights, weights=b)


def project_effects(data, sets, shared, b):
    z = build_design(data, shared)
    return z @ solve_wls(z, predict_effects(data, sets, b), b)


def center_columns(data, names, b):
    f = data[list(names)].to_numpy(dtype=float)
    return f - b @ f / b.sum()


def estimate_exact_alignment(data, sets, shared, b, protect=(), method="linear", estimand="ate"):
    """Return the estimate of exact alignment, with the projections on the columns ``shared``."""
    target_weights, z = b * get_target_indicator(data, estimand), build_design(data, shared)
    m = z @ solve_wls(
        z, predict_effects(data, sets, b, method=method, estimand=estimand), target_weights
    )
    g = np.column_stack([m[:, :1] - m[:, 1:], center_columns(data, protect, target_weights)])
    _, w = solve_tilt(
        g[target_weights > 0], target_weights[target_weights > 0] / target_weights.sum()
    )
    return np.average(m[target_weights > 0, 0], weights=target_weights[target_weights > 0] * w)


def solve_partial_tilt(m, f, b, rho):
    """Return η, the multiplier of each set's projection, and the weights, at ``rho``."""
    d = m - m.mean(axis=1, keepdims=True)
    s = np.sqrt(np.sum(b @ (d - b @ d) ** 2))
    penalty = np.r_[np.full(d.shape[1], np.linalg.norm(b @ d) / (s * rho)), np.zeros(f.shape[1])]
    multipliers, weights = solve_tilt(np.column_stack([d / s, f]), b, penalty)
    return multipliers[: d.shape[1]] / s, weights


def compute_partial_weights(m, f, b, rho):
    return solve_partial_tilt(m, f, b, rho)[1]


def compute_delta_covariance(estimator, b, clusters=None):
    """Return the covariance from numerical derivatives in the log weight of each row or cluster."""
    units = np.arange(len(b)) if clusters is None else np.asarray(clusters)
    step = 1e-4
    slopes = np.array(
        [
            np.atleast_1d(
                estimator(b * (1 + step * (units == unit)))
                - estimator(b * (1 - step * (units == unit)))
            )
            / (2 * step)
            for unit in np.unique(units)
        ]
    )
    return slopes.T @ slopes * (1 if clusters is None else len(slopes) / (len(slopes) - 1))


def compute_jackknife_correction(
    data, sets, shared, b, rho, protect=(), clusters=None, scale="difference", **model
):
    """Return each set's bias at the frontier point ``rho``, its corrected estimate, and its error.

    For each unit, numerical derivatives give its effect on γ, and how that changes its influence.
    """
    h, z = get_target_indicator(data, model.get("estimand", "ate")), build_design(data, shared)
    f, target_weights = center_columns(data, protect, b * h), b * h / (b @ h)

    def fit_projection(b):
        mu = predict_outcomes(data, sets, b, **model)
        return b * h, mu, solve_wls(z, linearize_effects(mu, b * h, scale), b * h)

    def compute_weights(gamma):
        w = np.exp(z @ gamma)
        return w * solve_tilt(f, target_weights * w / (target_weights @ w))[1] if protect else w

    _, mu, beta = fit_projection(b)
    eta, w = solve_partial_tilt(z @ beta, f, target_weights, rho)
    units, step, influence, bias_terms = (
        np.arange(len(b)) if clusters is None else clusters,
        1e-3,
        [],
        [],
    )
    for unit in np.unique(units):
        upper_fit, lower_fit = (
            fit_projection(b * (1 + sign * step * (units == unit))) for sign in (1, -1)
        )
        gamma_derivative = (upper_fit[2] - lower_fit[2]) @ eta / (2 * step)

        def compute_influence(w, upper_fit=upper_fit, lower_fit=lower_fit):
            return (
                compute_contrast(upper_fit[1], upper_fit[0] * w, scale)
                - compute_contrast(lower_fit[1], lower_fit[0] * w, scale)
            ) / (2 * step)

        influence.append(compute_influence(w))
        bias_terms.append(
            (
                compute_influence(compute_weights(beta @ eta + 0.01 * gamma_derivative))
                - compute_influence(compute_weights(beta @ eta - 0.01 * gamma_derivative))
            )
            / 0.02
        )
    factor = 1 if clusters is None else len(bias_terms) / (len(bias_terms) - 1)
    bias_terms = factor * np.array(bias_terms)
    errors = np.sqrt(factor * ((influence - bias_terms) ** 2).sum(axis=0))
    return (
        bias_terms.sum(axis=0),
        compute_contrast(mu, target_weights * w, scale) - bias_terms.sum(axis=0),
        errors,
    )


def compute_implied_weights(data, names, b, estimand="ate", w=1.0):
    """Return the signed weights for which ω'y is the linear estimate."""
    x, a = build_design(data, names), data.a.to_numpy()
    target_weights = b * get_target_indicator(data, estimand) * w
    target_weights, omega = target_weights / target_weights.sum(), np.zeros(len(b))
    for arm, sign in ((0, -1), (1, 1)):
        arm_weights = b * (a == arm)
        regression_weights = arm_weights * (
            x @ np.linalg.solve((x.T * arm_weights) @ x, target_weights @ x)
        )
        omega += sign * (
            target_weights if {"att": 1, "atc": 0}.get(estimand) == arm else regression_weights
        )
    return omega


def compute_effective_df(omega, residuals, b, clusters=None):
    """Return the effective units, and the degrees of freedom that they and the skewness imply."""
    units = np.arange(len(b)) if clusters is None else clusters
    gamma = np.array([np.sum(omega[units == unit] ** 2) for unit in np.unique(units)])
    effective_units = gamma.sum() ** 2 / np.sum(gamma**2)
    centered = residuals - b @ residuals
    s = (b @ centered**3) / (b @ centered**2) ** 1.5 * np.sum(omega**3) / np.sum(omega**2) ** 1.5
    return effective_units, max(1 / (1 / (effective_units - 1) + min(s**2, 0.25)), 1)


def compute_matrix_power(matrix, power):
    """Return the ``power`` of a symmetric ``matrix``, with 0 on its null space."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return (
        eigenvectors * np.where(eigenvalues > 1e-8, np.abs(eigenvalues + 1e-300) ** power, 0)
    ) @ eigenvectors.T


def correct_cluster_residuals(x, residuals, b, variances, clusters, power):
    """Return ``residuals`` times (I - H_gg)^power, from the dense hat matrix under weights b V."""
    scaled, pearson = x * np.sqrt(b * variances)[:, None], residuals * np.sqrt(b / variances)
    annihilator = np.eye(len(x)) - scaled @ np.linalg.pinv(scaled)
    for g in np.unique(clusters):
        rows = clusters == g
        pearson[rows] = compute_matrix_power(annihilator[np.ix_(rows, rows)], power) @ pearson[rows]
    return pearson * np.sqrt(variances / b)


def compute_clustered_se(data, names, b, clusters, power, method="linear", estimand="ate"):
    """Return CR2 (``power`` -1/2) or CR3 (``power`` -1) of a difference of standardised means."""
    x, y, a = build_design(data, names), data.y.to_numpy(dtype=float), data.a.to_numpy()
    target_weights = (
        b * get_target_indicator(data, estimand) / (b @ get_target_indicator(data, estimand))
    )
    mu = predict_outcomes(data, [names], b, method, estimand)[..., 0]
    shares = np.array([target_weights[clusters == g].sum() for g in clusters])
    influence = (
        target_weights * (mu[1] - mu[0] - target_weights @ (mu[1] - mu[0])) * (1 - shares) ** power
    )
    for arm, sign in ((0, -1), (1, 1)):
        if {"att": 1, "atc": 0}.get(estimand) != arm:
            v = {"linear": np.ones(len(y)), "logit": mu[arm] * (1 - mu[arm]), "poisson": mu[arm]}[
                method
            ]
            rows = a == arm
            r = correct_cluster_residuals(
                x[rows], (y - mu[arm])[rows], b[rows], v[rows], clusters[rows], power
            )
            direction = np.linalg.solve((x.T * b * v * rows) @ x, (target_weights * v) @ x)
            influence[rows] += sign * b[rows] * r * (x[rows] @ direction)
    return np.sqrt(sum(influence[clusters == g].sum() ** 2 for g in np.unique(clusters)))
