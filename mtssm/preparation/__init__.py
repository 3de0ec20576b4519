"""From raw samples to movement angles, with a reason for every trial left out."""

from mtssm.preparation.normalise import exclusions, prepare

__all__ = ["exclusions", "prepare"]
