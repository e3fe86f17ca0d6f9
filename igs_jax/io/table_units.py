"""The units that a table's header may name."""

import math
import re
from typing import NamedTuple

from ..geometry.units import METRES, unit_named

POUND_FORCE = 4.4482216152605
PSI = POUND_FORCE / METRES["in"] ** 2
# By kind, each symbol's size in SI units. Case is ignored, except between mPa and MPa.
SIZES: dict[str, dict[str, float]] = {
    "pressure": {
        "pa": 1, "pascal": 1, "n/m2": 1, "hpa": 100, "kpa": 1e3, "kn/m2": 1e3, "mpa": 1e6,
        "n/mm2": 1e6, "gpa": 1e9, "dapa": 10, "bar": 1e5, "mbar": 100,
        "atm": 101_325, "torr": 101_325 / 760, "mmhg": 133.322387, "inhg": 3386.389,
        "mmh2o": 9.80665, "cmh2o": 98.0665, "inh2o": 249.0889, "ksi": 1e3 * PSI,
        **dict.fromkeys(("psi", "lbf/in2", "lb/in2"), PSI),
        **dict.fromkeys(("psf", "lbf/ft2", "lb/ft2"), PSI / 144),
    },
    "angle": {
        **dict.fromkeys(("rad", "rads", "radian", "radians"), 1),
        **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "º"), math.pi / 180),
        "mrad": 1e-3, "gon": math.pi / 200,
    },
    "force": {"n": 1, "dan": 10, "kn": 1e3, "lbf": POUND_FORCE, "kgf": 9.80665},
    "moment": {
        "nmm": 1e-3, "knm": 1e3, "lbfft": POUND_FORCE * METRES["ft"],
        "lbfin": POUND_FORCE * METRES["in"],
    },
    "length": {"yd": 0.9144},
    "time": {"s": 1, "ms": 1e-3, "min": 60, "h": 3600, "day": 86_400},
    "ratio": {"-": 1, "1": 1, "–": 1, "dimensionless": 1, "%": 0.01},
    # Scales with another zero are no multiples of each other.
    "temperature in K": {"k": 1},
    "temperature in °C": {"°c": 1, "degc": 1},
    "temperature in °F": {"°f": 1, "degf": 1},
}  # fmt: skip
# Without brackets, as in p_kPa, only a word that is unlikely to mean anything else is a unit.
BARE_UNIT = re.compile(
    r"(?i)\w(?:_|\s+|\s*/\s*)((?:(?:[hkm]?pa|mbar|ps[if])[agd]?(?<!_pad)|bar[ag]|rad(?:ians)?|deg(?:rees)?))$"
)


class Measure(NamedTuple):
    kind: str
    size: float  # in SI units


def parse_unit(text: str) -> Measure | None:
    """Read a unit, or give None, since brackets also hold remarks, as in Cp (upper)."""
    symbol = re.sub(r"[\s^·*.]", "", text.replace("²", "2"))
    cased = {
        "mPa": Measure("pressure", 1e-3),
        "Nm": Measure("moment", 1),
        "nm": Measure("length", 1e-9),
    }
    if symbol in cased:
        return cased[symbol]
    if length := unit_named(text):
        return Measure("length", METRES[length])
    symbol = re.sub(r"^(degrees?|deg|°)_?(east|north|e|n)$", r"\1", symbol.lower())
    # Gauge, absolute and differential pressures differ only in their zero.
    if (bare := re.sub(r"[-_,]?\(?(g|gauge|gage|a|abs|d|diff)\)?$", "", symbol)) in SIZES[
        "pressure"
    ]:
        return (
            cased["mPa"]
            if text.strip().startswith("mPa")
            else Measure("pressure", SIZES["pressure"][bare])
        )
    return next((Measure(k, each[symbol]) for k, each in SIZES.items() if symbol in each), None)


def conversion(given: str, wanted: str) -> float | None:
    """The factor from one unit to another, or None if there is none."""
    first, second = parse_unit(given), parse_unit(wanted)
    if first is None or second is None or first.kind != second.kind:
        return 1.0 if given == wanted else None
    return first.size / second.size
