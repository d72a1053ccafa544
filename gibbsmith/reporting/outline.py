"""What a report opens with, and its table of contents."""

from collections.abc import Sequence
from typing import NamedTuple

from gibbsmith.reporting import trust
from gibbsmith.reporting.rendering import Image
from gibbsmith.reporting.sections import ModelSection, Part, Ranking
from gibbsmith.reporting.trust import Trust


class Headline(NamedTuple):
    """A finding, after the `alerts` that qualify it. `target` is the id of its section."""

    target: str
    name: str
    kind: str
    alerts: Sequence[Trust]
    sentence: str
    image: Image | None = None
    prominent: bool = True


class Chapter(NamedTuple):
    """A model's section, with its id and heading, and the headings of its `parts` by key."""

    target: str
    name: str
    kind: str
    alerts: Sequence[Trust]
    parts: dict[str, str]
    model: ModelSection


class Outline(NamedTuple):
    """The top of the page, and the models' sections."""

    headlines: Sequence[Headline]
    chapters: Sequence[Chapter]


def _chapter(place: int, model: ModelSection, named: bool) -> Chapter:
    parts = {"results": "Results", "checks": "Predictive checks"}
    if model.samplers.sentences:
        parts["algorithms"] = "The algorithms compared"
    parts |= {"convergence": "Convergence", "definition": "Model and priors"}
    title = model.description.title
    name, kind = (str(model.source.name), title) if named else (title, "")
    return Chapter(f"model-{place}", name, kind, _alerts(model), parts, model)


def _alerts(model: ModelSection) -> list[Trust]:
    """Any fit that is not to be trusted, and any doubt about the one that gives the findings."""
    alerts = [
        Trust(level, f"“{name}”: {sentence}" if len(model.convergence) > 1 else sentence)
        for name, (level, sentence), _ in model.convergence
        if level == trust.BAD or (level == trust.CAUTION and name == str(model.source.name))
    ]
    return alerts + [Trust(trust.CAUTION, doubt) for doubt in model.doubts]


def _of_model(chapter: Chapter) -> Headline:
    sentence = chapter.model.results.sentences[0]
    return Headline(chapter.target, chapter.name, chapter.kind, chapter.alerts, sentence)


def _of_ranking(ranking: Ranking) -> Headline:
    name, sentence = "Which model predicts best", ranking.detail.sentences[0]
    return Headline("comparison", name, "", ranking.alerts, sentence, None, ranking.size > 0)


def outline(models: Sequence[ModelSection], rankings: Sequence[Ranking], named: bool) -> Outline:
    """Arrange a report. Ids come from positions, and never from a user's text."""
    chapters = [_chapter(k, model, named) for k, model in enumerate(models, 1)]
    headlines = [_of_model(chapter) for chapter in chapters]
    if len(models) == 1:
        # The headline and its figure move to the top, so that the file holds the figure once.
        sentences, images, tables = models[0].results
        rest = models[0]._replace(results=Part(sentences[1:], images[1:], tables))
        return Outline([headlines[0]._replace(image=images[0])], [chapters[0]._replace(model=rest)])
    for ranking in rankings:
        # A ranking of all the models is the answer, and one of only some is an aside.
        place = 0 if ranking.size == len(models) else len(headlines)
        headlines.insert(place, _of_ranking(ranking))
    return Outline(headlines, chapters)
