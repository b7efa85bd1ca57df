"""The released path of `lsketch.experiment.comparison`."""

from lsketch.experiment.comparison import *  # noqa: F403
