"""The reader of risk profiles and limits profiles."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from tailsum.core.checks import brief, finite_number
from tailsum.core.progress import watched
from tailsum.distributions.combinators.layer import Layer
from tailsum.distributions.combinators.mapped import Scaled
from tailsum.distributions.severities.mbbefd import MBBEFD
from tailsum.distributions.severity import Severity
from tailsum.models.compound import Compound
from tailsum.models.profiles import exposure_model
from tailsum_backends import Array

if TYPE_CHECKING:
    from tailsum.io.listings.sheets import Sheet

_ROLES = {
    "sum_insured": "averagesuminsured avgsuminsured averagesi avgsi meansuminsured averagetiv "
    "avgtiv | suminsured si tiv insuredvalue pml mpl eml",
    "total_sum_insured": "| totalsuminsured totalsi tsi aggregatesuminsured totaltiv",
    "risks": "| risks numberofrisks noofrisks riskcount count policies numberofpolicies number",
    "lower": "| from lower min low bandfrom lowerbound sifrom suminsuredfrom",
    "upper": "| to upper max high bandto upperbound sito suminsuredto",
    "premium": "| premium premiums subjectpremium grosspremium earnedpremium writtenpremium gwp "
    "gnpi epi totalpremium",
    "loss_ratio": "| lossratio lr elr expectedlossratio",
    "expected_loss": "| expectedloss expectedlosses losscost riskpremium",
    "curve": "| c curve swissrec exposurecurve",
    "limit": "| limit policylimit limits",
    "deductible": "| deductible attachment excess sir retention",
}
_SWISS = {"y1": 1.5, "y2": 2.0, "y3": 3.0, "y4": 4.0, "lloyds": 5.0, "lloyd's": 5.0}
# A loss ratio above this was surely meant in percent.
_HIGHEST_RATIO = 5


@watched("reading the profile")
def read_profile(
    path: str | os.PathLike[str],
    *,
    loss_ratio: float | None = None,
    curve: float | Severity | None = None,
    severity: Severity | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Compound:
    r"""Read a profile with one row for each band, and give its `exposure_model`.

    A property profile has sums insured, and needs a `curve`. A casualty one has limits, and needs
    a `severity`. Each band also has a premium or an expected loss, and may have a deductible.

    Parameters
    ----------
    path : str or path
        Any file that `read_claims` takes.
    loss_ratio : float, optional
        The expected loss as a share of the premium, unless the file has a column for it.
    curve : float or Severity, optional
        Swiss Re's c, or the law of a loss as a share of the sum insured, unless the file has a
        column of c.
    severity : Severity, optional
        For casualty, the claims from the ground up.
    columns : dict, optional
        The titles of columns that are not found by themselves. The keys are "sum_insured",
        "total_sum_insured", "risks", "lower", "upper", "premium", "loss_ratio", "expected_loss",
        "curve", "limit" and "deductible".
    where, decimal, delimiter, encoding, sheet : optional
        As for `read_claims`.

    Returns
    -------
    Compound
        The model of a year, with the bands in the file's order.

    Examples
    --------
    >>> with open("profile.csv", "w") as file:
    ...     print("sum insured,premium", "2.5m,25m", "6m,5m", sep="\n", file=file)
    >>> print(ts.read_profile("profile.csv", loss_ratio=0.4, curve=4).mean().round())
    12000000.0
    """
    from tailsum.io.listings.sheets import opened  # Arrow is slow to import

    if curve is not None and severity is not None:
        raise ValueError("curve is for property, and severity for casualty; give one")
    style = {"delimiter": delimiter, "encoding": encoding, "sheet": sheet}
    with opened(path, _ROLES, columns, where, decimal, **style) as table:
        losses, size = _expected_losses(table, loss_ratio), table.lines.size
        limits = table.amounts("limit", math.inf) if "limit" in table else np.full(size, math.inf)
        floors = table.amounts("deductible", 0.0) if "deductible" in table else np.zeros(size)
        table.refuse(limits == 0, "the limit is zero; leave it blank for none")
        if severity is None:
            laws = _property_claims(table, curve)
        else:
            table.require("limit", "the policies' limits")
            laws = [Severity.adopt(severity)] * size
        for i in np.flatnonzero((limits < math.inf) | (floors > 0)):
            laws[i] = Layer(laws[i], floors[i], limits[i] if limits[i] < math.inf else None)
        means = np.array([law.mean() for law in laws])
        table.refuse(~(means > 0), "no claim can exceed the deductible")
        table.refuse(means == math.inf, "the mean claim is infinite; give the band a limit")
        return exposure_model(laws, losses)


def _expected_losses(table: Sheet, ratio: float | None) -> Array:
    role = "expected_loss" if "expected_loss" in table else "premium"
    table.require(role, "the premiums")
    if ratio is not None and (own := {"expected_loss", "loss_ratio"} & table.places.keys()):
        raise ValueError(f"it has the column {table.title(min(own))}, so leave loss_ratio out")
    found, what = table.amounts(role, 0.0), role.replace("_", " ")
    table.refuse(found == 0, f"the band has no {what}; fill it in, or delete the row")
    if role == "expected_loss":
        return found
    if ratio is not None:
        if not 0 < finite_number("loss_ratio", ratio) <= _HIGHEST_RATIO:
            raise ValueError(f"loss_ratio must be a share, such as 0.6, got {ratio:g}")
        return found * ratio
    if "loss_ratio" not in table:
        raise ValueError("it has premiums but no loss ratios; give loss_ratio, such as 0.6")
    ratios = table.amounts("loss_ratio")
    table.refuse(ratios > _HIGHEST_RATIO, "the loss ratio must be written as 0.6 or as 60%")
    return found * ratios


def _sums_insured(table: Sheet) -> Array:
    if "total_sum_insured" in table and "risks" in table and "sum_insured" not in table:
        table.refuse((risks := table.amounts("risks")) == 0, "the band has no risks")
        sums = table.amounts("total_sum_insured") / risks
    elif "sum_insured" not in table and "lower" in table and "upper" in table:
        table.notes.append("it has no average sums insured, so took the middle of each band")
        return (table.amounts("lower") + table.amounts("upper")) / 2
    else:
        table.require("sum_insured", "the sums insured (for casualty, give severity)")
        sums = table.amounts("sum_insured")
    if "upper" in table:
        fault = "the sum insured is above its band; if it is a total, name it so with columns"
        table.refuse(sums > table.amounts("upper", math.inf) * (1 + 1e-6), fault)
    if "risks" in table and "sum_insured" in table and "upper" not in table:
        table.notes.append(
            f"took {table.title('sum_insured')} to be that of one risk; if it is a band's total, "
            'name it with columns={"total_sum_insured": ...}'
        )
    return sums


def _property_claims(table: Sheet, curve: float | Severity | None) -> list[Severity]:
    sums = _sums_insured(table)
    table.refuse(sums == 0, "the sum insured is zero")
    if (curve is None) != ("curve" in table):
        raise ValueError(
            "it has no column of exposure curves; give curve, such as 3 for Swiss Re's Y3"
            if curve is None
            else f"it has the column {table.title('curve')}, so leave curve out"
        )
    if isinstance(law := Severity.adopt(curve), Severity):
        if not 0 < float(law.quantile(1)) <= 1:
            raise ValueError(f"curve must be the law of a share from 0 to 1, got {brief(law)}")
        if type(law) is MBBEFD:
            return [MBBEFD(law.b, law.g, law.scale * own) for own in sums]
        return [Scaled(law, own) for own in sums]
    if curve is not None:
        return [MBBEFD.swiss_re(finite_number("curve", curve), own) for own in sums]
    names, places = table.labels("curve")
    each = np.array([_SWISS.get(name.lower()) or _number(name) for name in names])[places]
    table.refuse(~((each >= 0) & (each <= 60)), "the curve must be Y1 to Y4, or a c from 0 to 60")
    return list(map(MBBEFD.swiss_re, each, sums))


def _number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return math.nan
