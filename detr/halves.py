"""A backbone as two halves: the layers that no step changes, and the rest."""

from torch import Tensor, nn


class Backbone(nn.Module):
    """`learned(fixed(images))` gives its feature maps. By default all its layers are fixed."""

    has_learned_half = False

    def fixed(self, images: Tensor) -> list[Tensor]:
        """Return the output of the layers that do not train."""
        if any(parameter.requires_grad for parameter in self.parameters()):
            raise ValueError("its backbone is not frozen")
        return self(images)

    def learned(self, fixed: list[Tensor]) -> list[Tensor]:
        return fixed


class _Foreign(Backbone):
    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def forward(self, images: Tensor) -> list[Tensor]:
        return self.network(images)


def in_halves(network: nn.Module) -> Backbone:
    """Return any module that gives feature maps, such as a user's own, as a `Backbone`."""
    return network if isinstance(network, Backbone) else _Foreign(network)
