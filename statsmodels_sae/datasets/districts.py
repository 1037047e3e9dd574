"""Real area-level data, derived from a data set that statsmodels ships."""

import numpy as np
import pandas as pd
from statsmodels.datasets import star98


def load_districts() -> pd.DataFrame:
    """Return the mathematics results of 303 Californian school districts in 1998.

    The data are those of the state's Standardized Testing and Reporting programme, as collected
    by Jeff Gill and shipped in ``statsmodels.datasets.star98``. A district's share of ninth
    graders above the national median is taken as a binomial estimate of its underlying rate.

    Returns
    -------
    DataFrame
        ``district``, numbered from 1; ``pupils`` tested; ``pass_rate`` with its binomial
        variance ``var``; and the shares of pupils from ``low_income`` families and in
        ``college_prep`` courses.
    """
    source = star98.load_pandas().data
    pupils = source["NABOVE"] + source["NBELOW"]
    rate = source["NABOVE"] / pupils
    return pd.DataFrame(
        {
            "district": np.arange(1, len(source) + 1),
            "pupils": pupils.astype(int),
            "pass_rate": rate,
            "var": rate * (1 - rate) / pupils,
            "low_income": source["LOWINC"] / 100,
            "college_prep": source["PCTAF"] / 100,
        }
    )
