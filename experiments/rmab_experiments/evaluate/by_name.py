"""What the results of `compare` and `regret` have in common."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from rmab_env import Instance
from rmab_env.support.result import Result
from rmab_experiments.evaluate import drawing
from rmab_experiments.evaluate.estimates import Estimate
from rmab_experiments.evaluate.spans import objective_of

Each = TypeVar("Each", bound=Estimate)


class ByName(Result, Mapping[str, Each]):
    """Results that read like a dict."""

    instance: Instance
    rewards: str
    results: dict[str, Each]

    def __getitem__(self, name: str) -> Each:
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __len__(self) -> int:
        return len(self.results)

    def difference(self, first: str, second: str) -> Estimate:
        """The first's result minus the second's, paired by episode or by run."""
        return Estimate.of(self[first].samples - self[second].samples)

    def plot(self, ax: "drawing.Axes | None" = None) -> Any:
        """Draw each policy's gap or reward, or each learner's regret over time, with 95% intervals.

        Args:
            ax: The Matplotlib axes to draw on. The default is a new figure.

        Returns:
            The Matplotlib figure.

        >>> from rmab_experiments import compare
        >>> figure = compare("six-arm", ["myopic", "random"], episodes=100).plot()
        """
        if ax is None:
            return drawing.in_pyplot(drawing.panels(lambda new, _: self._draw(new), [self]))
        self._draw(ax)
        return ax.figure

    def _draw(self, ax: "drawing.Axes") -> None:
        drawing.draw_policies(ax, self.rows(), objective_of(self.instance))
