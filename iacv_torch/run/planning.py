"""Settles the folds and the shadows of a run, with the engine that will follow them.

An engine plans as if every sample trained and every fold had a shadow. This module narrows the
settings to the samples that the loader draws, and then applies `max_shadows` to the engine's plan.
"""

import copy
from dataclasses import replace
from typing import Any

from torch import Tensor

from iacv_torch.data.folds import FEWEST_FOLDS, Plan, folds_among
from iacv_torch.data.samples import SampleSource
from iacv_torch.engines.protocol import Engine
from iacv_torch.settings import Settings
from iacv_torch.shadows.memory import ShadowMemory


def for_engines(settings: Settings, data: SampleSource) -> Settings:
    """Engines plan for the samples that train, as if there were no others."""
    settings = copy.copy(settings)
    settings.folds = folds_among(settings.folds, data.rows)
    if _is_auto(settings) and (settings.max_shadows or FEWEST_FOLDS) < FEWEST_FOLDS:
        settings.folds = min(FEWEST_FOLDS, len(data.rows))
    return settings


def fewest_shadows(settings: Settings, data: SampleSource) -> tuple[int, int]:
    """The shadows and the folds that the settings ask for, or the fewest that they allow."""
    folds, samples = for_engines(settings, data).folds, len(data.rows)
    if isinstance(folds, str):
        folds = samples if folds == "loo" else min(FEWEST_FOLDS, samples)
    count = int(folds.max()) + 1 if isinstance(folds, Tensor) else folds
    return min(count, settings.max_shadows or count), count


def make_plan(
    engine: Engine, readings: list[Any], memory: ShadowMemory, data: SampleSource
) -> Plan:
    settings, most = memory.settings, memory.settings.max_shadows
    plan = engine.propose(readings, memory)
    if _is_auto(settings) and most and plan.count > most:  # fewer folds leave no sample unscored
        settings = copy.copy(settings)
        settings.folds = most
        plan = engine.propose(readings, replace(memory, settings=settings))
    return plan.first(most, settings.audit).among(data.rows, data.size)


def _is_auto(settings: Settings) -> bool:
    return isinstance(settings.folds, str) and settings.folds == "auto"
