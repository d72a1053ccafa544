"""The sentences of a report's findings. All text here is plain, never markup."""

from collections.abc import Iterable, Sequence

from gibbsmith.core.checks import counted
from gibbsmith.models.shared.findings import (
    FEWEST_LEVELS,
    Bend,
    Comparison,
    Dependence,
    Effect,
    Estimate,
    Fact,
    Finding,
    Groups,
    Leader,
    Misfit,
    Quantity,
    Shares,
    Spread,
)
from gibbsmith.models.shared.narrative import number, with_interval

#: A list in a sentence names at most so many.
MOST_LISTED = 6


def statement(finding: Finding) -> str:
    """The finding itself, with whatever continues it."""
    return " ".join([_words(finding), *map(statement, finding.more)])


def remarks(finding: Finding) -> str:
    """The details and caveats that stand beside a finding."""
    own = _details(finding) if isinstance(finding, Effect) else []
    if isinstance(finding, Spread) and finding.levels < FEWEST_LEVELS:
        own = [f"With only {finding.levels} to go by, the prior sets the upper bound."]
    notes = (note if isinstance(note, str) else sentence(note) for note in finding.notes)
    return " ".join(filter(None, [*own, *map(remarks, finding.more), *notes]))


def sentence(finding: Finding) -> str:
    """A finding in full."""
    return f"{statement(finding)} {remarks(finding)}".rstrip()


def joined(items: Iterable[str], last: str = "and") -> str:
    """A list in a sentence: "a, b and c"."""
    items = list(items)
    if len(items) > MOST_LISTED:
        items = [*items[: MOST_LISTED - 1], f"{len(items) - MOST_LISTED + 1:,} others"]
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _interval(estimate: Estimate, unit: str = "") -> str:
    return with_interval(*estimate, f"{unit} (95% interval ")


def _words(finding: Finding) -> str:
    match finding:
        case Fact(text):
            return text
        case Quantity(subject, estimate, unit):
            return f"{subject} {_interval(estimate, unit)}."
        case Shares(whole, parts):
            texts = (
                f"{centre:.0%} {'from' if k else 'comes from'} {name} "
                f"({'95% interval ' * (not k)}{lower:.0%} to {upper:.0%})"
                for k, (name, (centre, lower, upper)) in enumerate(parts.items())
            )
            return f"Of {whole}, {joined(texts)}."
        case Spread(subject, factor, estimate) if finding.apparent:
            verb = "varies" if finding.clear else "seems to vary"
            return (
                f"From one {factor} to another, {subject} {verb} with a standard deviation of "
                f"{_interval(estimate)}."
            )
        case Spread(subject, factor, estimate):
            return (
                f"From one {factor} to another, there is no clear variation in {subject}: its "
                f"standard deviation is at most {number(estimate.upper)}."
            )
        case Bend(subject, focus, plain, by, sds):
            where = f" where {by} is {joined(finding.bent, 'or')}" if by and finding.bent else ""
            verb = "departs" if finding.clear else "shows no clear departure"
            rest = ", and not clearly elsewhere" * (0 < len(finding.bent) < len(sds))
            return f"Along {focus}, {subject} {verb} from {plain}{where}{rest}."
        case Effect():
            text = _slope(finding) if finding.step else _difference(finding)
            text = f"{finding.scope}, {text}" if finding.scope else text
            return text[0].upper() + text[1:]
        case Dependence(subject, relation):
            return f"{subject} shows {'a' if finding.clear else 'no'} clear {relation}."
        case Leader(subject, labels, quantity, estimate) if finding.clear:
            return f"{subject} is {labels[0]}, with a {quantity} of {_interval(estimate)}."
        case Leader(subject, labels):
            return f"{subject} is not clear: it may be {joined(labels, 'or')}."
        case Groups(subject, noun, count, strays):
            return f"{subject} best summarised as {counted(count, noun)}{strays}."
        case Misfit(subject, consequence, remedy):
            return (
                f"The model fails its predictive check: it misjudges {subject}. "
                f"{consequence}{' ' * bool(consequence)}If that matters, try {remedy}."
            )
    raise TypeError(f"There are no words for a {type(finding).__name__}.")


def _where(comparisons: Sequence[Comparison], word: str = "where") -> str:
    """The cells of some comparisons: " where week is 4, 8 or 12"."""
    names = list(comparisons[0].where)
    if len(names) == 1:
        return f" {word} {names[0]} is {joined((c.where[names[0]] for c in comparisons), 'or')}"
    cells = (" and ".join(f"{k} is {v}" for k, v in each.where.items()) for each in comparisons)
    return f" {word} {', or '.join(cells)}" * bool(names)


def _each(comparisons: Sequence[Comparison], estimates: Sequence[Estimate]) -> str:
    """Estimates with their cells. Only the first spells out what its interval is."""
    texts = [
        with_interval(*estimate, " (" if k else " (95% interval ") + _where([each])
        for k, (each, estimate) in enumerate(zip(comparisons, estimates, strict=True))
    ]
    return "; ".join([*texts[:-1], "and " * (len(texts) > 1) + texts[-1]])


def _directions(effect: Effect, word: str) -> list[tuple[int, str]]:
    """Each sign that is clear somewhere, and where, unless that is everywhere."""
    signs, found = effect.signs, []
    for sign in dict.fromkeys(sign for sign in signs if sign):
        own = [each for each, its in zip(effect.comparisons, signs, strict=True) if its == sign]
        everywhere = len(own) * effect.pairs == effect.among
        found.append((sign, "" if everywhere else _where(own, word)))
    return found


def _slope(effect: Effect) -> str:
    measure, focus, comparisons = effect.measure, effect.focus, effect.comparisons
    verdict = f"there is no clear change in the {measure} with {focus}"
    if found := _directions(effect, "where"):
        verbs = ("rises", "falls") if effect.clear else ("seems to rise", "seems to fall")
        (sign, where), *others = found
        verdict = f"the {measure} {verbs[sign < 0]} with {focus}{where}"
        verdict += "".join(f", and {verbs[sign < 0]}{where}" for sign, where in others)
    figures = _each(comparisons, [each.estimate for each in comparisons])
    return f"{verdict}. For each {effect.step}, the {effect.ratio or 'change'} is {figures}."


def _difference(effect: Effect) -> str:
    measure, focus, comparisons = effect.measure, effect.focus, effect.comparisons
    level, reference = comparisons[0][:2]
    figures = _each(comparisons, [each.estimate for each in comparisons])
    figures = f"the {effect.ratio or 'difference'} is {figures}."
    if not (found := _directions(effect, "if")):
        widest = ", the widest gap" * (effect.pairs > 1)
        return (
            f"there is no clear difference in the {measure} by {focus}. For {level} against "
            f"{reference}{widest}, {figures}"
        )
    (sign, where), *others = found
    words = "higher", "lower"
    verb = ("is clearly" if where else "is") if effect.clear else "seems"
    verdict = (
        f"the {measure} {verb} {words[sign < 0]} where {focus} is "
        f"{level} than where it is {reference}{',' * bool(where)}{where}"
    )
    verdict += "".join(f", and {words[sign < 0]}{where}" for sign, where in others)
    return f"{verdict}. {figures[0].upper()}{figures[1:]}"


def _details(effect: Effect) -> list[str]:
    comparisons, details = effect.comparisons, []
    if len(comparisons) == 1 and (means := comparisons[0].means):
        first, second = (number(mean, means[0] - means[1]) for mean in means)
        details.append(f"The two estimates are {first} and {second}.")
    if odds := [each.odds for each in comparisons if each.odds]:
        step = f" for each {effect.step}" * bool(effect.step)
        details.append(f"The odds ratio{step} is {_each(comparisons, odds)}.")
    if effect.among > len(comparisons):
        subject = "The intervals are" if len(comparisons) > 1 else "The interval is"
        details.append(f"{subject} widened, since this was picked from several comparisons.")
    elif effect.among > 1:
        details.append("The intervals are widened so that they hold together.")
    return details
