"""The group of a result that holds its chains' state, and the checks before they go on."""

import json
import logging
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_hug.core.arrays import Array
from pymc_hug.core.checks import agree
from pymc_hug.engine.run import ChainContext, Run
from pymc_hug.engine.snapshot import Snapshot
from pymc_hug.model.outputs import OutputReader
from pymc_hug.model.target import ModelTarget
from pymc_hug.storage import encoding, format3, probes
from pymc_hug.storage.fingerprint import Fingerprint, differences, redefined
from pymc_hug.storage.snapshots import as_arrays, from_arrays
from pymc_hug.storage.unfinished import Unfinished

GROUP = "hug_state"
FORMAT = 4
_LATER = "A later version of pymc-hug made this result. Upgrade to extend it."
_log = logging.getLogger("pymc")


class State(NamedTuple):
    """What a result keeps so that its chains can go on: their snapshots, and the model's marks.

    `variables` has the name and size of each, in the order of the flat vector.

    `probes` has the model's values around each chain: ℓ, and then the deterministics `probed`.
    `unfinished` is the warm-up, if max_time cut it short before these chains were frozen.
    """

    snapshots: Sequence[Snapshot]
    variables: list[tuple[str, int]]
    fingerprint: Fingerprint
    probed: Sequence[str] = ()
    probes: Array | None = None
    unfinished: Unfinished | None = None
    version: int = FORMAT  # of the format that it was read from

    @property
    def is_thin(self) -> bool:
        return any(each.frozen.projection.rank for each in self.snapshots)

    def at(
        self, snapshots: Sequence[Snapshot], target: ModelTarget, reader: OutputReader
    ) -> "State":
        """The state of the same model, for chains at these snapshots."""
        # A user's Op may hang at points that the chains would never try.
        is_safe = target.facts.bounded_time and target.is_native and reader.is_native
        values = probes.probe(snapshots, target, reader, self.probed) if is_safe else None
        return self._replace(snapshots=snapshots, probes=values)

    def as_dataset(self, chains: Sequence[object]) -> xr.Dataset:
        """The group `GROUP`, for chains with these labels."""
        arrays: dict[str, np.ndarray] = {**as_arrays(self.snapshots)}
        if self.probes is not None:
            arrays["probes"] = self.probes.reshape(len(self.probes), -1)
        model = {
            "variables": self.variables,
            "fingerprint": self.fingerprint,
            "probed": self.probed,
        }
        # With labels, xarray can join chains whose rows differ in length.
        entries = {f"{n}_entry": np.arange(a.shape[1], dtype=np.uint32) for n, a in arrays.items()}
        dataset = xr.Dataset(
            {name: (("chain", f"{name}_entry"), array) for name, array in arrays.items()},
            {"chain": chains} | entries,
            {"format": FORMAT, "model": json.dumps(model)},
        )
        if self.unfinished:
            dataset["warm_up"] = "warm_up_byte", self.unfinished.chains
            dataset.attrs["warm_up"] = f"{self.unfinished.source} {_checksum(dataset.data_vars)}"
        return dataset

    @staticmethod
    def read(arrays: Mapping[str, np.ndarray], attrs: Mapping) -> "State":
        """The state in a group's variables and attributes, of this format or an earlier one."""
        if (version := int(attrs.get("format", FORMAT))) > FORMAT:
            raise ValueError(_LATER)
        try:
            snapshots = format3.snapshots(arrays) if version == 3 else from_arrays(arrays)
        except encoding.UnknownRecordError as error:
            raise ValueError(_LATER) from error
        if not (snapshots and all(snapshots) and "model" in attrs):
            raise ValueError(
                f"The group {GROUP} is not as it was written. Save it whole, with its attributes, "
                "and with no loss of precision."
            )
        model = json.loads(attrs["model"])
        variables = [(name, size) for name, size in model["variables"]]
        found = State(
            list(filter(None, snapshots)), variables, model["fingerprint"], version=version
        )
        if "probes" in arrays and "probed" in model:
            values = arrays["probes"].reshape(len(snapshots), -1, 1 + len(model["probed"]))
            found = found._replace(probed=model["probed"], probes=values)
        source, _, checksum = attrs.get("warm_up", "").partition(" ")
        if "warm_up" in arrays and checksum == _checksum(arrays):
            found = found._replace(unfinished=Unfinished(arrays["warm_up"], source))
        return found

    def _is_rerouted(self, target: ModelTarget) -> bool:
        """Whether more may be summed out than was then, which changes ℓ but not the posterior.

        The joint log-density at the last draws still shows whether the model is the same.
        """
        if self.version > 3 or not target.sweeper or target.sweeper.swept.all():
            return False
        twin = target.twin()
        assert twin.sweeper
        first = self.snapshots[0]
        twin.sweeper.load(first.position)
        bound = twin.bind(bijector=first.frozen.bijector)
        with twin.guard():
            return not first.position.agrees_with(bound.evaluate(first.position.x))

    def require_same_values(self, target: ModelTarget, reader: OutputReader, refusal: str) -> None:
        """Compare the model's values around the chains with those that were stored."""
        if self.probes is None or self._is_rerouted(target):
            return
        names = [name for name in self.probed if name in reader.dtypes]
        then = self.probes[
            ..., [0, *(1 + i for i, n in enumerate(self.probed) if n in reader.dtypes)]
        ]
        now = probes.probe(self.snapshots, target, reader, names)
        if found := list(probes.differences(then, now, self.snapshots, names)):
            raise ValueError(f"{refusal}: {'; '.join(found)}.")

    def contexts(
        self, sizes: list[tuple[str, int]], target: ModelTarget, refusal: str
    ) -> list[ChainContext]:
        """The chains, ready to go on, if the density is as it was where each stands.

        `refusal` begins the error if it is not.
        """
        if sizes != self.variables:
            raise ValueError(f"{refusal}: its variables were {self.variables}, and are {sizes}.")
        contexts = [each.context(target.twin()) for each in self.snapshots]
        is_rerouted = self._is_rerouted(target)
        for context, (frozen, _, position, *_) in zip(contexts, self.snapshots, strict=True):
            bound = context.target.bind(bijector=frozen.bijector)
            seeds = frozen.projection.seeds
            with context.target.guard():
                now = bound.evaluate(position.x)
                if is_rerouted:
                    context.chain.reload(context.target, None)
                elif not position.agrees_with(now):
                    raise ValueError(
                        f"{refusal}: where a chain stands, the log-density or its gradient has "
                        f"changed. The first was {position.values[0]:.10g}, and is {now[0]:.10g}."
                    )
                if frozen.projection.rank and not (
                    seeds.shape[1] == target.n_constraints
                    and agree(
                        context.chain.bound(context.target).evaluate(position.x), position.values
                    )
                ):
                    raise ValueError(
                        f"{refusal}: the chains followed other constraints. Pass the same ones, "
                        "with step=ManifoldHug(constraints=...)."
                    )
            context.target.counters[:] = 0
        return contexts

    def check_draws(
        self,
        contexts: Sequence[ChainContext],
        reader: OutputReader,
        draws: Mapping[str, np.ndarray],
    ) -> None:
        """Whether the chains are where `draws` end. These have the log-density under no name."""
        for chain, (context, each) in enumerate(zip(contexts, self.snapshots, strict=True)):
            x, lp = context.chain.where(context.target)
            for name, value in ({"": lp} | reader(x)).items():
                last = draws[name][chain, -1 - each.behind :][:1]
                if last.shape != value.shape or not agree(value.astype(last.dtype), last):
                    raise ValueError(
                        f"The last draw of '{name}' is not what the model gives where the chain "
                        "stands. Its definition or its draws have changed: drop it, or pass the "
                        "result and the model as they were."
                        if name
                        else "The draws do not end where the chains stand. Pass the result before "
                        "it is thinned or cut at the end."
                    )

    def catch_up(self, contexts: Sequence[ChainContext], threads: int, largest_call: int) -> None:
        """Repeat the draws that followed the snapshots."""
        most = max(each.behind for each in self.snapshots)
        for context, each in zip(contexts, self.snapshots, strict=True):
            context.count = most - each.behind
        Run(contexts, lambda chain, tune, draws: None, threads, largest_call).advance(most, False)


def require_same(
    then: Fingerprint, now: Fingerprint, recorded: Sequence[str], refusal: str
) -> None:
    """Raise if the model has changed. `recorded` names the variables in the result."""
    if found := list(differences(then, now, recorded)):
        raise ValueError(f"{refusal}: {'; '.join(found)}.")
    if names := redefined(then, now, recorded):
        _log.warning(
            f"The graphs of {names} differ from those that PyMC {then['versions']['pymc']} built "
            "for the earlier draws. That may be the version alone, so they are compared by their "
            "values near those draws."
        )


def _checksum(arrays: Mapping) -> str:
    """A checksum that ties an unfinished warm-up to these very chains, in this order."""
    parts = (np.ascontiguousarray(arrays[name]).data for name in ("warm_up", "checksum"))
    return " ".join(str(zlib.crc32(part)) for part in parts)
