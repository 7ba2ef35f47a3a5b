"""A signal with its baselines, ready to be mapped."""

from dataclasses import dataclass, field

from madam.destripe.baselines import Amplitudes
from madam.maps.binning import Binned
from madam.products.outputs import Variant
from madam.products.record import Record
from madam.timelines.reader import Reader
from madam.timelines.timelines import Timelines


@dataclass(frozen=True)
class Solution:
    variant: Variant
    timelines: Timelines
    reader: Reader
    amplitudes: Amplitudes | None = None  # None where the TOD is only binned
    record: Record = field(default_factory=Record)  # of the solves behind them
    sums: Binned | None = None  # of all the data at nside_map, where solving gave them without another pass
    reuses_equation: bool = False  # of an earlier signal, whose hits and matrices are therefore this one's too
