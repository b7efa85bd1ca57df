"""The released path of `lsketch.experiment.methods`."""

from lsketch.experiment.methods import *  # noqa: F403
