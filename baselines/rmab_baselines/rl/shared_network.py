"""The network that all arms share. Importing this needs the rl extra."""

import torch
from stable_baselines3.common.torch_layers import create_mlp
from torch import Tensor, nn

UNITS = 64

_UNUSUAL = 8.0  # spreads. A sample spans at most 8, so none of its own rows is unusual


class Standardise(nn.Module):  # type: ignore[misc]  # mypy skips torch
    """Centre and scale each column as in a sample. One that was constant there is ignored."""

    mean: Tensor
    spread: Tensor

    def __init__(self, width: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    def fit(self, sample: Tensor) -> None:
        spread, mean = torch.std_mean(sample.double(), dim=0, correction=0)
        span = sample.amax(dim=0) - sample.amin(dim=0)
        self.mean.copy_(mean)
        # The floor keeps a column that is seldom set from becoming huge when it is.
        self.spread.copy_(torch.maximum(spread, span / 8) * (span > 1e-6 * mean.abs()))

    def unusual(self, rows: Tensor) -> Tensor:
        """Which rows have an entry far from the sample's."""
        allowed = _UNUSUAL * self.spread + 1e-5 * self.mean.abs()
        return ((rows - self.mean).abs() > allowed).any(dim=1)

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.mean) * torch.where(self.spread > 0, 1 / self.spread, 0.0)


class ArmNetwork(nn.Module):  # type: ignore[misc]  # mypy skips torch
    """A dueling network: an arm's value if it rests, and the advantage of each other action.

    The first layer is a sum of two parts, so an arm's fixed part is worked out once for all its
    slots and episodes.

    Args:
        identities: How many arms get a learnt vector of their own: all of them, or none.
    """

    def __init__(self, slot_width: int, feature_width: int, identities: int, actions: int) -> None:
        super().__init__()
        self.slot_scale, self.feature_scale = Standardise(slot_width), Standardise(feature_width)
        self.slot_layer = nn.Linear(slot_width, UNITS)
        # From zero, so that a feature has only the effect that experience gives it.
        self.feature_weights = nn.Parameter(torch.zeros(feature_width, UNITS))
        self.identities = nn.Parameter(torch.zeros(identities, UNITS))
        self.layers = nn.Sequential(nn.SiLU(), *create_mlp(UNITS, actions, [UNITS], nn.SiLU))
        # A straight path to the outputs, as what is linear in the inputs carries over to new arms.
        self.direct = nn.Parameter(torch.zeros(slot_width, actions))

    def embed(self, features: Tensor) -> Tensor:
        """(arms, UNITS) the fixed part of the first layer."""
        embedded: Tensor = self.feature_scale(features) @ self.feature_weights
        return embedded + self.identities if len(self.identities) else embedded

    def forward(self, inputs: Tensor, embedded: Tensor) -> Tensor:
        """(..., actions) the value of resting, and then the advantages."""
        inputs = self.slot_scale(inputs)
        outputs: Tensor = self.layers(self.slot_layer(inputs) + embedded)
        return outputs + inputs @ self.direct
