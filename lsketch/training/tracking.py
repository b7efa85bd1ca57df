"""The released path of `lsketch.experiment.tracking`."""

from lsketch.experiment.tracking import *  # noqa: F403
