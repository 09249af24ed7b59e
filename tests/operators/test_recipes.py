"""A reader copies one recipe, so each must give its output after its page's start alone."""

import doctest
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[2] / "docs"


def recipes():
    for page in [*DOCS.glob("recipes.md"), *sorted(DOCS.glob("recipes/*.md"))]:
        start, *sections = page.read_text(encoding="utf-8").split("\n## ")
        for section in sections:
            # Those of the fields compile some twenty kernels.
            marks = [] if page.stem == "recipes" else [pytest.mark.slow]
            name = f"{page.stem}: {section.splitlines()[0]}"
            yield pytest.param(page, start, section, id=name, marks=marks)


@pytest.mark.parametrize(("page", "start", "recipe"), list(recipes()))
def test_a_recipe_needs_only_the_start(page, start, recipe):
    parser = doctest.DocTestParser()
    assert any(example.want for example in parser.get_examples(recipe))
    examples = parser.get_doctest(start + recipe, {}, "recipe", str(page), 0)
    assert not doctest.DocTestRunner().run(examples).failed
