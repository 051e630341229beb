"""Stores every format as the installed streampipe writes it, with the answers that it gives.

python -m tests.release.fixtures FOLDER
"""

import json
import sys
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile, ZipInfo

from tests.release import running, sketch_samples
from tests.release.layouts import envelopes

_PACKETS_BEFORE_THE_STOP = 200


def store(folder):
    folder.mkdir(parents=True)  # never over a record, since users have those bytes
    answers = {}
    for tag in sketch_samples.SKETCHES:
        _store_bytes(folder, data := sketch_samples.half_fed(tag).to_bytes())
        answers[tag] = sketch_samples.answers(tag, sketch_samples.load(tag, data))
    with running.in_new_folder():
        stopped = running.run(_PACKETS_BEFORE_THE_STOP)
        files = {str(path): path.read_bytes() for path in Path().rglob("*") if path.is_file()}
        finished = running.run()
        for name, node in finished["nodes"].items():
            if node["role"] == "source":
                assert 0 < stopped["nodes"][name]["out"] < node["out"], f"{name} is not midway"
        # The rows are many, so they are kept in the archive.
        expected = {"rows": running.written_rows(), "accounts": accounts(finished)}
        _store_archive(folder / "checkpoint.zip", files | {"expected.json": json.dumps(expected)})
        _store_bytes(folder, running.STATES.read_bytes())
        answers["WNDW"] = running.merge_states(running.STATES, "again.state")
    (folder / "answers.json").write_text(json.dumps(answers, indent=1) + "\n")


def accounts(report):
    counts = ("in", "out", "absorbed", "produced", "dropped", "held")
    return {name: {key: node[key] for key in counts} for name, node in report["nodes"].items()}


def _store_bytes(folder, data):
    first = next(envelopes(data))
    (folder / f"{first.tag}.v{first.version}").write_bytes(data)


def _store_archive(path, files):
    with ZipFile(path, "x") as archive:
        for name, data in sorted(files.items()):
            archive.writestr(ZipInfo(name), data, ZIP_DEFLATED)


if __name__ == "__main__":
    store(Path(sys.argv[1]).resolve())
