"""Flows as origin-destination matrices in one Open Matrix file (OMX 0.2, which is HDF5)."""

import io
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from scipy.sparse import csr_array

from ditras_spark.applications.flows.counting import FLOW_IDS, all_flows
from ditras_spark.applications.options import Grouping
from ditras_spark.base.errors import DataError
from ditras_spark.base.extras import extra_module
from ditras_spark.base.geometry import axes_of
from ditras_spark.engines.operations import totals, with_columns
from ditras_spark.engines.users import EngineUsers
from ditras_spark.storage.paths import StoragePath

MATRICES = "matrices.omx"

# Above this, only locations with a trip are zones. A reader holds a whole matrix in memory.
_MOST_ZONES_TO_LIST_ALL, _MOST_ZONES = 5_000, 30_000
_MOST_FLOWS, _MOST_MATRICES = 20_000_000, 2_000
_BLOCK = 128
_TOO_MUCH = (
    "too much for OMX. Choose a coarser --by, prepare on larger zones, or use `ditras flows`, "
    "whose table is sparse."
)


def write_omx(dataset: EngineUsers, by: Grouping, folder: StoragePath) -> pd.DataFrame:
    """Returns the zones in the order of the rows: `zone` from 1, `location_id` and coordinates."""
    h5py = extra_module("h5py", "omx", "--format omx")
    flows = _flows_that_fit(dataset, by)
    zones = dataset.locations[["location_id", *axes_of(dataset.locations.columns)]]
    if len(zones) > _MOST_ZONES_TO_LIST_ALL and len(flows):
        zones = zones[zones["location_id"].isin(flows[list(FLOW_IDS)].to_numpy().ravel())]
    names, periods = _periods(flows, by)
    if len(zones) > _MOST_ZONES or len(periods) > _MOST_MATRICES:
        raise DataError(f"{len(periods):,} matrices of {len(zones):,} zones are {_TOO_MUCH}")
    index, size, content = pd.Index(zones["location_id"]), len(zones), io.BytesIO()
    rows, columns = (index.get_indexer(flows[name]) for name in FLOW_IDS)
    of_period = flows.groupby(names).indices
    with h5py.File(content, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([size, size], np.int32)
        data, lookup = file.create_group("data"), file.create_group("lookup")
        for name in periods:
            own = of_period.get(name, np.zeros(0, np.int64))
            trips = flows["trips"].to_numpy(np.float64)[own]
            _write_matrix(data, name, csr_array((trips, (rows[own], columns[own])), (size, size)))
        lookup["zone"] = np.arange(1, size + 1, dtype=np.int32)
        if pd.api.types.is_integer_dtype(index):
            lookup["location_id"] = index.to_numpy()
    (folder / MATRICES).write_bytes(content.getvalue())
    return zones.assign(zone=np.arange(1, size + 1))[["zone", *zones.columns]]


def _flows_that_fit(dataset: EngineUsers, by: Grouping) -> pd.DataFrame:
    with all_flows(dataset, by).kept() as flows:
        sizes = with_columns(flows, lambda b: {"rows": [len(b)]}, pa.schema({"rows": pa.int64()}))
        if (rows := totals(sizes)["rows"]) > _MOST_FLOWS:
            raise DataError(f"{rows:,} cells with trips are {_TOO_MUCH}")
        return flows.collected().drop_columns("users").to_pandas()


def _periods(flows: pd.DataFrame, by: Grouping) -> tuple[np.ndarray, list[str]]:
    """The matrix of each flow, and all matrices."""
    if by == "all":
        return np.full(len(flows), "trips"), ["trips"]
    if by == "hour-of-day":
        hours = np.array([f"trips_{hour:02}" for hour in range(24)])
        return hours[flows["hour"].to_numpy(np.int64)], hours.tolist()
    codes, starts = pd.factorize(flows["start_time"], sort=True)
    names = pd.DatetimeIndex(starts).strftime("trips_%Y%m%d" + "_%H" * (by == "hour"))
    return names.to_numpy()[codes], names.tolist()


def _write_matrix(group: Any, name: str, trips: csr_array) -> None:
    """Block by block. HDF5 stores none that is left empty."""
    size = trips.shape[0]
    chunks = (min(size, _BLOCK),) * 2
    matrix = group.create_dataset(
        name, trips.shape, "f8", chunks=chunks, compression=1, shuffle=True
    )
    for top in range(0, size, _BLOCK):
        band = trips[top : top + _BLOCK]
        for left in np.unique(band.indices // _BLOCK) * _BLOCK:
            matrix[top : top + _BLOCK, left : left + _BLOCK] = band[
                :, left : left + _BLOCK
            ].toarray()
