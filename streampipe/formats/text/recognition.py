"""Tells which log some lines are from, by trying each format's own scanner on them."""

import numpy as np

from streampipe.component.parser import Messages


def recognise_log(lines: list[str]) -> str | None:
    """The format that most of the lines fit, if any."""
    from streampipe.formats import combined

    if not lines:
        return None
    sample = Messages.of([line.encode(errors="replace") for line in lines])
    spans = np.zeros((len(lines), 4), np.int64)
    spans[:, 0], spans[:, 1] = sample.starts, sample.starts + sample.lengths
    fits = combined.TEMPLATES.scan(sample.data, spans, lambda _: False).verdicts == 0
    return "combined" if fits.mean() >= 0.5 else None
