"""What the two models have in common: the layout of a fit, and how it is opened."""

from mtssm.fits.fitted import Fit, Fitted, Joint, StateDraws, check_fit, observed, term_draws
from mtssm.fits.model_frame import FEW_CLUSTERS, PLURALS, Influence, ModelFrame, Refit
