"""The papers' methods in plain NumPy, to be read against them. Shares no code with torch_erp."""

import numpy as np
from scipy import linalg, stats


def shrunk(covariance, amount):
    size = len(covariance)
    return (1 - amount) * covariance + amount * np.trace(covariance) / size * np.eye(size)


def cosines(a, b):
    """The absolute cosine between matching rows: filters are defined up to sign and length."""
    a, b = np.asarray(a, float), np.asarray(b, float)
    return np.abs((a * b).sum(-1)) / np.linalg.norm(a, axis=-1) / np.linalg.norm(b, axis=-1)


def model_signals(X, y, model):
    """The (times, signals) model of a target epoch, and that of a non-target before negation."""
    if model == "impulse":
        signals = [np.eye(X.shape[-1])] * 2
    else:
        signals = [X[y == 1].mean(0).T, X[y == 0].mean(0).T]
    return [signal - signal.mean(0) for signal in signals]


def sequence(X, shown, signals, contrast):
    """Epochs and model signals laid end to end, and each sample's weight."""
    used = np.ones(len(X), bool) if contrast else shown
    weight = np.where(shown, 1 / shown.sum(), 1 / max(1, (~shown).sum()))[used]
    models = [signals[0] if is_shown else -signals[1] for is_shown in shown[used]]
    weight = np.repeat(weight, X.shape[-1])
    return np.vstack([epoch.T for epoch in X[used]]), np.vstack(models), weight / weight.sum()


def cca(X, y, n_components=3, model="impulse", contrast=False, shrinkage=0.0):
    """Concatenate and decompose: A and B with components in columns, and the correlations."""
    brain, models, weight = sequence(X, y == 1, model_signals(X, y, model), contrast)
    brain, models = ((m - weight @ m) * np.sqrt(weight)[:, None] for m in (brain, models))
    basis, lengths, directions = np.linalg.svd(models, full_matrices=False)
    kept = lengths > 1e-9 * lengths[0]
    whitening = linalg.inv(linalg.sqrtm(shrunk(brain.T @ brain, shrinkage)))
    left, correlations, right = np.linalg.svd(whitening @ brain.T @ basis[:, kept])
    A, B = whitening @ left, directions[kept].T / lengths[kept] @ right.T
    return A[:, :n_components], B[:, :n_components], correlations[:n_components]


def r_features(X, shown, A, B, signals, contrast):
    brain, models, weight = sequence(X, shown, signals, contrast)
    covariances = [
        np.cov(u, v, aweights=weight) for u, v in zip((brain @ A).T, (models @ B).T, strict=True)
    ]
    return np.array([c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]) for c in covariances])


def erpcca_rows(data, features, A, B, signals, contrast):
    """Features (trials, items, ...) of every item in every trial."""
    X, stimulus = data.X.numpy(), data.stimulus.reshape(len(data), -1)
    rows = []
    for trial in range(data.trial_index.max() + 1):
        inside = data.trial_index == trial
        for item in data.items:
            shown = (stimulus[inside] == item).any(1)
            if features == "R":
                rows.append(r_features(X[inside], shown, A, B, signals, contrast))
            else:
                rows.append((A.T @ X[inside][shown].mean(0)).ravel())
    return np.reshape(rows, (-1, len(data.items), len(rows[0])))


def bartlett_count(correlations, n_samples, p, q, level):
    for kept in range(len(correlations)):
        statistic = -(n_samples - 1 - (p + q + 1) / 2) * np.log(
            np.prod(1 - correlations[kept:] ** 2)
        )
        if stats.chi2.sf(statistic, (p - kept) * (q - kept)) >= level:
            return max(kept, 1)
    return len(correlations)


def residuals(X, y):
    return X - np.stack([X[y == 0].mean(0), X[y == 1].mean(0)])[y]


def discriminant(X, y, covariance):
    """The weights, and the intercept for equal priors."""
    nontarget, target = X[y == 0].mean(0), X[y == 1].mean(0)
    coef = np.linalg.solve(covariance, target - nontarget)
    return coef, -coef @ (target + nontarget) / 2


def ledoit_wolf(rows):
    covariance = rows.T @ rows / len(rows)
    distance = np.sum((covariance - shrunk(covariance, 1)) ** 2)
    noise = sum(np.sum((np.outer(row, row) - covariance) ** 2) for row in rows) / len(rows) ** 2
    return min(noise, distance) / distance


def lda(X, y, shrinkage="auto"):
    X = X.reshape(len(X), -1)
    rows = residuals(X, y)
    amount = ledoit_wolf(rows) if shrinkage == "auto" else shrinkage
    return discriminant(X, y, shrunk(rows.T @ rows / len(X), amount))


def toeplitz_lda(X, y, shrinkage="auto"):
    _, n_channels, n_times = X.shape
    flat = X.reshape(len(X), -1)
    rows = residuals(flat, y)
    covariance = rows.T @ rows / len(X)
    if shrinkage == "auto":
        amount = ledoit_wolf(rows / rows.std(0))
        covariance = (1 - amount) * covariance + amount * np.diag(np.diag(covariance))
    else:
        covariance = shrunk(covariance, shrinkage)
    blocks = covariance.reshape(n_channels, n_times, n_channels, n_times)
    toeplitz = np.zeros_like(blocks)
    for lag in range(1 - n_times, n_times):
        pairs = [(t + lag, t) for t in range(n_times) if 0 <= t + lag < n_times]
        mean = np.mean([blocks[:, i, :, j] for i, j in pairs], axis=0)
        for i, j in pairs:
            toeplitz[:, i, :, j] = mean * (1 - abs(lag) / n_times)
    return discriminant(flat, y, toeplitz.reshape(covariance.shape))


def blda(X, y):
    X = X.reshape(len(X), -1)
    X, t = X - X.mean(0), 2.0 * y - np.mean(2.0 * y)
    alpha, beta = X.var(), 1.0
    for _ in range(150):
        posterior = np.linalg.inv(beta * X.T @ X + alpha * np.eye(X.shape[1]))
        coef = beta * posterior @ X.T @ t
        determined = X.shape[1] - alpha * np.trace(posterior)
        alpha, beta = (
            determined / (coef @ coef),
            (len(X) - 1 - determined) / np.sum((t - X @ coef) ** 2),
        )
    return coef


def naive_bayes(X, y, new):
    densities = [stats.norm(X[y == c].mean(0), X[y == c].std(0)).logpdf(new) for c in (0, 1)]
    return (densities[1] - densities[0]).reshape(len(new), -1).sum(1)


def xdawn(X, y, n_components, shrinkage):
    signal = shrunk(np.cov(np.hstack(X), bias=True), shrinkage)
    vectors = [linalg.eigh(np.cov(X[y == c].mean(0), bias=True), signal)[1] for c in (0, 1)]
    return np.vstack([columns.T[::-1][:n_components] for columns in vectors])


def csp(X, y, n_components):
    """The filters and the targets' shares, by the WACSP paper's equations 1 to 6."""
    epochs = np.array([epoch @ epoch.T / np.trace(epoch @ epoch.T) for epoch in X])
    target, both = epochs[y == 1].mean(0), epochs[y == 1].mean(0) + epochs[y == 0].mean(0)
    values, vectors = np.linalg.eigh(both)
    whitening = np.diag(values**-0.5) @ vectors.T
    shares, rotation = np.linalg.eigh(whitening @ target @ whitening.T)
    ends = [*range(n_components // 2), *range(n_components // 2 - n_components, 0)]
    return rotation[:, ends].T @ whitening, shares[ends]


def signed_r2(X, y):
    r = np.apply_along_axis(lambda values: stats.pointbiserialr(y, values)[0], 0, X)
    return r * np.abs(r)


def wacsp_peaks(r2, length, gap):
    """Search, merge and select, with ``gap`` in samples. All the peaks, strongest first."""
    candidates = []
    for curve in r2:
        peaks = set()
        for start in range(0, len(curve), length):
            peak, previous = start + curve[start : start + length].argmax(), None
            while peak != previous:
                previous, start = peak, max(0, peak - length // 2)
                peak = start + curve[start : peak + length // 2 + 1].argmax()
            peaks.add(peak)
        for peak in peaks:
            if not any(abs(other - peak) < gap and curve[other] > curve[peak] for other in peaks):
                candidates.append((curve[peak], peak))
    taken = []
    for _, peak in sorted(candidates, reverse=True):
        if all(abs(other - peak) >= gap and other != peak for other in taken):
            taken.append(peak)
    return taken


def areas(X, width):
    half = width // 2
    per_position = [
        sum(np.trapezoid(X[..., centre - k : centre + k + 1]) for k in range(1, half + 1))
        for centre in range(half, X.shape[-1] - half)
    ]
    return np.stack(per_position, axis=-1)


def hit_vectors(X, contests, width, sign):
    """``contests`` lists (target epoch, rival epochs); ``sign`` is 1 for positive polarity."""
    area = sign * areas(X, width)
    return np.mean([area[target] > area[rivals].max(0) for target, rivals in contests], axis=0)


def template(X, y):
    """A function that scores each channel of some epochs, the template, and the thresholds."""
    X = X - X.mean(-1, keepdims=True)
    target, nontarget = X[y == 1].mean(0), X[y == 0].mean(0)

    def scores(epochs):
        return ((target - nontarget) * (epochs - epochs.mean(-1, keepdims=True))).mean(-1)

    return scores, target - nontarget, (scores(target) + scores(nontarget)) / 2


def tangent_vectors(covariances, new):
    """Tangent vectors of ``new`` at the Riemannian mean of ``covariances``."""

    def function(matrix, rule):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * rule(values)[..., None, :] @ np.swapaxes(vectors, -1, -2)

    mean = covariances.mean(0)
    for _ in range(200):
        half = function(mean, np.sqrt)
        whitening = np.linalg.inv(half)
        step = function(whitening @ covariances @ whitening, np.log).mean(0)
        mean = half @ function(step / 2, np.exp) @ half
    logs = function(whitening @ new @ whitening, np.log)
    rows, columns = np.triu_indices(len(mean))
    return logs[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))
