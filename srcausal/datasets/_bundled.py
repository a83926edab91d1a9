"""The data that ships with the package. data/README.md gives sources and licences."""

from pathlib import Path

import pandas as pd

from ..errors import SRCausalError


def _read_bundled_csv(file_name: str) -> pd.DataFrame:
    package_directory = Path(__file__).parent
    # The data directory is inside an installed package, and at the root of a checkout.
    data_directory = (
        package_directory / "data"
        if (package_directory / "data").is_dir()
        else package_directory.parents[1] / "data"
    )
    return pd.read_csv(data_directory / file_name)


def load_401k() -> pd.DataFrame:
    """Load a survey of 401(k) eligibility and household savings.

    These are 9,275 households of the 1991 Survey of Income and Program Participation, as used by
    Abadie (2003).

    Returns
    -------
    pandas.DataFrame
        The outcome is ``nettfa`` (net financial assets, in thousands of dollars) and the treatment
        is ``e401k`` (eligible for a 401(k) plan). The other columns are ``inc`` (income, in
        thousands of dollars), ``age``, ``fsize`` (family size), ``marr``, ``male``, ``pira`` (has
        an individual retirement account), ``p401k`` (takes part in the plan, which is a
        consequence of eligibility) and the squares ``incsq`` and ``agesq``.

    Examples
    --------
    >>> from srcausal import datasets
    >>> datasets.load_401k().shape
    (9275, 11)
    """
    return _read_bundled_csv("401ksubs.csv")


def load_nhefs() -> pd.DataFrame:
    """Load a study of quitting smoking and gaining weight.

    These are 1,566 smokers of the NHANES I Epidemiologic Follow-up Study, as used by Hernán and
    Robins.

    Returns
    -------
    pandas.DataFrame
        The outcome is ``wt82_71`` (weight gained from 1971 to 1982, in kg) and the treatment is
        ``qsmk`` (quit smoking). The usual covariates are ``sex, race, age, education,
        smokeintensity, smokeyrs, exercise, active, wt71``, and have no missing values. Categories
        are coded as integers, so write ``C(education)`` in a formula.
    """
    return _read_bundled_csv("nhefs.csv")


def load_example(number: int) -> pd.DataFrame:
    """Load the simulated data set that the paper analyses in one of its two examples.

    Parameters
    ----------
    number : {1, 2}
        Example 1 is a draw from `two_confounders`, and Example 2 is a draw from `m_bias`.

    Returns
    -------
    pandas.DataFrame
        The outcome ``y``, the treatment ``a`` and the covariates ``x1, x2``, in 1,000 rows.
    """
    if number not in (1, 2):
        raise SRCausalError(f"number must be 1 or 2, not {number!r}.")
    return _read_bundled_csv(f"example{int(number)}.csv")


def load_lalonde() -> pd.DataFrame:
    """Load LaLonde's study of job training, with controls from a survey.

    This is the sample of Dehejia and Wahba (1999): 185 trainees from the experiment, and 2,490 men
    from the Panel Study of Income Dynamics. The experiment itself found an effect of 1.794 on the
    trainees. Most controls lie outside the trainees' common support, so use ``estimand="att"``.

    Returns
    -------
    pandas.DataFrame
        The outcome is ``re78`` (earnings in 1978, in thousands of 1982 dollars) and the treatment
        is ``train``. The usual covariates are ``age, educ, black, hisp, married``, the earlier
        earnings ``re74, re75``, and ``unem74, unem75`` (out of work all year).
    """
    return _read_bundled_csv("jtrain3.csv")


def load_castle() -> pd.DataFrame:
    """Load a panel of castle-doctrine laws and homicide in the United States.

    It covers the 50 states from 2000 to 2010, as in the study by Cheng and Hoekstra (2013).

    Returns
    -------
    pandas.DataFrame
        The outcome is ``homicide`` (per 100,000 residents). The treatment ``post`` is 1 once a
        state has such a law, which 21 states passed. ``sid`` is the state and ``popwt`` is its
        population weight. The other columns are ``year``, and ``unemployrt`` and ``poverty`` in
        per cent.
    """
    return _read_bundled_csv("castle.csv")


def load_recid() -> pd.DataFrame:
    """Load a study of a prison work programme and the time until a return to prison.

    These are 1,445 prisoners who were released in North Carolina and followed for 70 to 81
    months, as used by Chung, Schmidt and Witte (1991).

    Returns
    -------
    pandas.DataFrame
        The time is ``durat``, in months. ``cens`` is 1 if the time is right-censored, so the
        event is ``cens == 0``. The treatment is ``workprg`` (took part in the programme). The
        covariates are ``age`` (in months), ``educ, black, married, alcohol, drugs``, ``priors``
        (earlier convictions), the kind of offence ``felon, property, person``, ``tserved`` (months
        served), ``rules`` (rules broken in prison) and ``super`` (supervised release). ``follow``
        is the planned length of follow-up, and ``ldurat`` is the logarithm of ``durat``.
    """
    return _read_bundled_csv("recid.csv")
