"""A reader copies one recipe, so each must give its output after the page's start alone."""

import doctest
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[2] / "docs" / "recipes.md"
START, *RECIPES = PAGE.read_text(encoding="utf-8").split("\n## ") if PAGE.exists() else [""]


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.splitlines()[0])
def test_a_recipe_needs_only_the_start(recipe):
    examples = doctest.DocTestParser().get_doctest(START + recipe, {}, "recipe", str(PAGE), 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted
    assert not outcome.failed
