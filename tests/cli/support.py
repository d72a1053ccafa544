"""The data and commands that the tests of the command line share."""

import gibbsmith as gs

QUICK = {"draws": 40, "tune": 20, "chains": 2, "thin": 2, "random_seed": 7}
SHORT = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in QUICK.items())
LIGHT = "fit hierarchical light.csv --value speed --group experiment"

# Rows are labelled with the numbers that they have in a file, below its header.
SPEEDS = gs.data.load("michelson").set_axis(range(2, 102))
RAIN = gs.data.load("colorado_rain").query("year < 1971").head(45).set_axis(range(2, 47))


def refusal(outcome, status=1):
    assert (outcome.status, outcome.out, len(outcome.err)) == (status, "", 1), outcome
    assert outcome.err[0].startswith("error: ")
    return outcome.err[0]
