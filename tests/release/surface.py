"""Prints the public surface of the installed streampipe as JSON, one fact to a line.

A fact has a path, such as `yaml > operators > reorder > t`, and what a program may rely on
there, such as a default. compatibility.py says which changes to a fact are allowed.
"""

import json

from tests.release.commands import command_facts
from tests.release.compatibility import SEPARATOR
from tests.release.outputs import output_facts
from tests.release.python_names import python_facts
from tests.release.running import in_new_folder
from tests.release.yaml_options import yaml_facts


def as_record(facts):
    return json.loads(json.dumps({SEPARATOR.join(path): about for path, about in facts}))


def declared_surface():
    return as_record([*python_facts(), *yaml_facts(), *command_facts()])


def observed_surface():
    with in_new_folder():
        return as_record(output_facts())


def main():
    facts = sorted((declared_surface() | observed_surface()).items())
    lines = (f"{json.dumps(path)}: {json.dumps(about)}" for path, about in facts)
    print("{", ",\n".join(lines), "}", sep="\n")


if __name__ == "__main__":
    main()
