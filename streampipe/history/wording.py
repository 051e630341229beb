"""A finding of `explain`, as text for people."""

from typing import Any

from streampipe.output.display import bounded_text, label_text, number_text
from streampipe.sketches.ranks.convention import percentile_name

NO_FINDING = "Nothing differs from the time before by more than its usual variation."


def sentence(finding: dict[str, Any]) -> str:
    before, after = (finding[part]["value"] for part in ("before", "after"))
    if finding["kind"] == "gap":
        return (
            f"Only {after:.0%} of this range has windows, against {before:.0%} of the time before. "
            "Either no records came, or the run was down."
        )
    subject = "Overall" if finding["key"] is None else f"For {_key(finding)}"
    moved = f"{'rose' if after > before else 'fell'} from {number_text(before)}"
    unit = " a second" if finding["kind"] == "rate" else ""
    return f"{subject}, {_metric(finding)} {moved} to {number_text(after)}{unit}."


def cells(finding: dict[str, Any]) -> dict[str, str]:
    unit = " /s" if finding["kind"] == "rate" else ""
    figures = {part: bounded_text(finding[part]) for part in ("before", "after", "change")}
    return {"metric": _metric(finding) + unit, "key": _key(finding) or "(all)", **figures}


def _metric(finding: dict[str, Any]) -> str:
    part = f" {percentile_name(finding['q'])}" if "q" in finding else ""
    return label_text(finding["metric"]) + part


def _key(finding: dict[str, Any]) -> str:
    key = finding["key"]
    if isinstance(key, dict):
        return " ".join(
            label_text(f"{name}={'(missing)' if value is None else value}")
            for name, value in key.items()
        )
    return label_text(key)
