"""Seeded streams for the quantile benchmarks and tests. Each takes a generator and a length."""

import numpy as np

from streampipe.sketches.quantiles.sketch import Quantiles, report

HELD = 100  # the t of the t-bounded adversary


def lognormal(rng, n):
    return rng.lognormal(size=n)


def clusters(rng, n):
    """300 clusters, each about a millionth as wide as the whole."""
    return rng.uniform(0, 1000, 300)[rng.integers(0, 300, n)] + rng.normal(0, 0.001, n)


def held_back(draw):
    """`draw`, reordered by an adversary who holds at most HELD records at once.

    It keeps the HELD / 2 values just under the median until the end, and sorts the others in
    runs of HELD / 2.
    """

    def stream(rng, n):
        values, half = draw(rng, n), HELD // 2
        kept = np.argpartition(values, [n // 2 - half, n // 2])[n // 2 - half : n // 2]
        others = np.sort(np.delete(values, kept).reshape(-1, half), axis=1)
        return np.concatenate([others.ravel(), values[kept]])

    return stream


def drift(rng, n):
    """The scale doubles gradually."""
    return rng.lognormal(size=n) * np.linspace(1, 2, n)


def bursts(rng, n):
    """The scale changes every 1,000 values."""
    return rng.lognormal(size=n) * np.repeat(rng.lognormal(size=n // 1000), 1000)


def congestion(rng, n):
    """Twenty episodes, each 0.5% of the stream, in which values are 2 to 20 times larger."""
    values = rng.lognormal(sigma=0.5, size=n)
    for start in rng.integers(0, n, 20):
        values[start : start + n // 200] *= rng.uniform(2, 20)
    return values


def shift(rng, n):
    """The scale triples, somewhere in the middle."""
    values = rng.lognormal(size=n)
    values[int(n * rng.uniform(0.3, 0.7)) :] *= 3
    return values


def jump(rng, n):
    """The mean moves by ten standard deviations, somewhere in the middle."""
    values = rng.normal(size=n)
    values[int(n * rng.uniform(0.3, 0.7)) :] += 10
    return values


def ascending(rng, n):
    return np.sort(rng.lognormal(size=n))


def descending(rng, n):
    return ascending(rng, n)[::-1].copy()


def _from_both_ends(rows):
    """Each sorted row as its least, its greatest, its second least, and so on."""
    half = rows.shape[-1] // 2
    result = np.empty_like(rows)
    result[..., 0::2], result[..., 1::2] = rows[..., :half], rows[..., half:][..., ::-1]
    return result


def zoom_in(rng, n):
    return _from_both_ends(ascending(rng, n))


def zoom_out(rng, n):
    return zoom_in(rng, n)[::-1].copy()


def sawtooth(rng, n):
    """100 rising sweeps over the whole range."""
    return np.sort(rng.lognormal(size=(100, n // 100)), axis=1).ravel()


def many_zooms(rng, n):
    """Zooms in on 50 places at once."""
    return _from_both_ends(ascending(rng, n).reshape(50, -1)).T.ravel()


def nested_zooms(rng, n):
    """Zooms in by blocks, and in each block does the same again, five levels deep."""

    def order(rows, level):
        if level == 0 or rows.shape[1] % 20:
            return _from_both_ends(rows) if rows.shape[1] % 2 == 0 else rows
        blocks = rows.reshape(len(rows), 10, -1)[:, _from_both_ends(np.arange(10))]
        return order(blocks.reshape(10 * len(rows), -1), level - 1)

    return order(ascending(rng, n)[None], 5).ravel()


def chaser(rng, n, batch=10_000):
    """Watches a sketch, and always aims the next batch at the range that it knows least about."""
    sketch, values = Quantiles(), np.empty(n)
    grid = tuple(step / 200 for step in range(1, 200))
    start, end = 0.0, 1.0
    for at in range(0, n, batch):
        # Keeping to the edges of the range leaves nearly all of it for later batches.
        offsets = rng.random(batch // 2) * (end - start) / 50
        values[at : at + batch] = rng.permutation(np.concatenate([start + offsets, end - offsets]))
        sketch.update(values[at : at + batch])
        # A range only a few floats wide would give ties, which are easy.
        wide = [each for each in report([sketch], grid)[0] if each["upper"] - each["lower"] > 1e-10]
        if wide:
            worst = max(wide, key=lambda answer: answer["rank_error"])
            start, end = worst["lower"], worst["upper"]
    return values


SMOOTH = {
    "uniform": lambda rng, n: rng.random(n),
    "normal": lambda rng, n: rng.normal(size=n),
    "log-normal": lognormal,
    "log-normal, t = 100": held_back(lognormal),
}
CLUSTERED = {"narrow clusters": clusters, "narrow clusters, t = 100": held_back(clusters)}
CHANGING = {
    "drift": drift,
    "short bursts": bursts,
    "long bursts": congestion,
    "shift in scale": shift,
    "jump in level": jump,
}
HOSTILE = {
    "sorted": ascending,
    "reversed": descending,
    "zoom in": zoom_in,
    "zoom out": zoom_out,
    "sawtooth": sawtooth,
    "50 zooms at once": many_zooms,
    "nested zooms": nested_zooms,
    "chaser": chaser,
}
STREAMS = SMOOTH | CLUSTERED | CHANGING | HOSTILE
