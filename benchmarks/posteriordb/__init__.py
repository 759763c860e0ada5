"""Forty posteriors of posteriordb, written from their mathematics. Names match its references."""

from collections.abc import Callable
from functools import partial

import pymc as pm

from benchmarks import applied, targets
from benchmarks.posteriordb import hierarchies, latent, regressions

_crossed = partial(regressions.scores_with_interaction, "kidiq_with_mom_work")
_SUMMED = {
    "Mh_data-Mh_model": latent.captures,
    "bball_drive_event_0-hmm_drive_0": partial(latent.drives, 0),
    "bball_drive_event_1-hmm_drive_1": partial(latent.drives, 1),
    "butterfly-multi_occupancy": latent.butterflies,
    "hmm_example-hmm_example": latent.two_states,
    "low_dim_gauss_mix-low_dim_gauss_mix": latent.mixture,
}
POSTERIORS: dict[str, Callable[[], pm.Model]] = {
    **_SUMMED,
    "GLMM_data-GLMM1_model": hierarchies.bird_counts,
    "arK-arK": targets.autoregression,
    "arma-arma11": latent.arma,
    "bones_data-bones_model": hierarchies.bones,
    "diamonds-diamonds": targets.diamonds,
    "dogs-dogs_hierarchical": regressions.dogs,
    "eight_schools-eight_schools_noncentered": targets.eight_schools,
    "gp_pois_regr-gp_pois_regr": targets.gp_poisson,
    "hudson_lynx_hare-lotka_volterra": applied.lynx_hare,
    "kidiq-kidscore_interaction": partial(
        regressions.scores_with_interaction, "kidiq", lambda x, _: x, cauchy=True
    ),
    "kidiq-kidscore_momhs": partial(regressions.scores_on, "mom_hs"),
    "kidiq-kidscore_momhsiq": targets.kidiq,
    "kidiq-kidscore_momiq": partial(regressions.scores_on, "mom_iq"),
    "kidiq_with_mom_work-kidscore_interaction_c": partial(_crossed, lambda x, _: x - x.mean()),
    "kidiq_with_mom_work-kidscore_interaction_c2": partial(_crossed, lambda x, centre: x - centre),
    "kidiq_with_mom_work-kidscore_interaction_z": partial(
        _crossed, lambda x, _: (x - x.mean()) / (2 * x.std(ddof=1))
    ),
    "kidiq_with_mom_work-kidscore_mom_work": regressions.scores_on_work,
    "loss_curves-losscurve_sislob": hierarchies.losses,
    "lsat_data-lsat_model": hierarchies.law_school,
    "mcycle_gp-accel_gp": applied.motorcycle,
    **{f"nes{year}-nes": partial(regressions.party, year) for year in range(1972, 2001, 4)},
    "nes_logit_data-nes_logit_model": regressions.votes,
    "ovarian-logistic_regression_rhs": regressions.ovarian,
    "rstan_downloads-prophet": regressions.downloads,
    "sat-hier_2pl": hierarchies.aptitude,
    "sblri-blr": regressions.simulated,
    "science_irt-grsm_latent_reg_irt": hierarchies.attitudes,
}
# The same posteriors, with the discrete variables that posteriordb's programs sum out.
NATURAL = {f"{name}+discrete": partial(build, natural=True) for name, build in _SUMMED.items()}


def data_set(name: str) -> str:
    """Posteriors on the same children, survey or play count as one in a mean."""
    data = name.partition("-")[0]
    return next((each for each in ("kidiq", "nes", "bball") if data.startswith(each)), data)
